"""The public import path of pooled results, which are defined in `results.pooled`."""

from drsurvey.results.pooled import PooledResults, pool

__all__ = ["PooledResults", "pool"]
