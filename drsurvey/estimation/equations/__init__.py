"""Estimating equations: their algebra, their values and Jacobians, and the data they sum over."""
