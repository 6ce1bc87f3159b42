"""Influence by row, covariances and degrees of freedom."""
