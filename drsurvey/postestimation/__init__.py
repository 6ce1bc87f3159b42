"""Post-estimation: each topic's computation, result class, summary and plot, in one module.

Three modules are shared by the topics: `estimates` (Rubin's rules and confidence intervals), `wald`
(the base of the result classes) and `new_terms` (variables that are named after the fit).

Most topics take a list of fits, one for each imputation, and pool their estimates. The public
methods open the progress bar, so a bar here has ``progress=None`` and follows the outer one.
"""
