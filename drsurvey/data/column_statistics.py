"""What one pass over a numeric column shows, which clears most columns of most checks."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from drsurvey._typing import Floats

_PIECE = 1 << 15  # values that stay in the processor's cache


class Glance(NamedTuple):
    """The extremes are of the values that are not missing. Without any, `low` is above `high`."""

    low: float
    high: float
    has_gaps: bool
    varied: bool  # the first rows already have over two values


def glance_at(values: Floats) -> Glance:
    low, high, has_gaps = math.inf, -math.inf, False
    for piece in pieces(values):
        least, most = np.minimum.reduce(piece), np.maximum.reduce(piece)
        if least != least:
            least, most, has_gaps = np.fmin.reduce(piece), np.fmax.reduce(piece), True
        low, high = min(low, float(least)), max(high, float(most))
    return Glance(low, high, has_gaps, is_varied(values))


def is_varied(values: Floats) -> bool:
    """Whether the first rows rule out that this is a single column of two values."""
    return values.ndim > 1 or len(set(values[:20].tolist())) > 2


def pieces(values: Floats) -> Iterable[Floats]:
    """Contiguous parts of a column. That of a C-ordered matrix is slow to read more than once."""
    if 0 < len(values) <= _PIECE:
        return [values]
    return (np.ascontiguousarray(values[k : k + _PIECE]) for k in range(0, len(values), _PIECE))
