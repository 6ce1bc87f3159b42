"""The numerics: estimating equations, their solver, tuning and variances, on arrays alone."""
