"""Influence functions, covariances and degrees of freedom."""
