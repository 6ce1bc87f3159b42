"""Summary statistics from one pass over a numeric column, with which most checks return early."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from drsurvey._typing import Floats

_CHUNK = 1 << 15  # values that stay in the processor's cache


class ColumnStatistics(NamedTuple):
    """The range of the observed values, in which `low` is above `high` if there are none."""

    low: float
    high: float
    has_missing: bool
    is_varied: bool  # the first rows already have more than two values


def column_statistics(values: Floats) -> ColumnStatistics:
    """Summarise a column in one pass."""
    low, high, has_missing = math.inf, -math.inf, False
    for chunk in chunks(values):
        lowest, highest = np.minimum.reduce(chunk), np.maximum.reduce(chunk)
        if lowest != lowest:
            lowest, highest, has_missing = np.fmin.reduce(chunk), np.fmax.reduce(chunk), True
        low, high = min(low, float(lowest)), max(high, float(highest))
    return ColumnStatistics(low, high, has_missing, is_varied(values))


def is_varied(values: Floats) -> bool:
    """Whether the first rows show that this is not a single binary column."""
    return values.ndim > 1 or len(set(values[:20].tolist())) > 2


def chunks(values: Floats) -> Iterable[Floats]:
    """Contiguous chunks of a column, since a strided column is slow to read more than once."""
    if 0 < len(values) <= _CHUNK:
        return [values]
    return (np.ascontiguousarray(values[k : k + _CHUNK]) for k in range(0, len(values), _CHUNK))
