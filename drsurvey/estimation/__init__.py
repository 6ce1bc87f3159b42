"""Estimating equations, their solver and their variances. Everything here sees arrays only."""
