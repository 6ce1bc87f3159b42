"""Fits to several imputations of the same data, pooled."""

from drsurvey.pooling.pooled import PooledResults, pool

__all__ = ["PooledResults", "pool"]
