"""How much a row, or a group of rows, decides its own fitted value."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.blocks import slabs

# Corrections divide by 1 - leverage, which a row that is fitted exactly would make zero.
MAX_LEVERAGE = 0.75


def traces(
    x: Floats, columns: Ints, slopes: Mapping[tuple, Floats], forms: Floats, groups: Ints | None
) -> Floats:
    """The rows' leverages. A group's rows act as one row at their weighted mean, and share its.

    For repeats of one row that is the sum of their own leverages. For a large, varied group it is
    near its share of the weight, by which fitting shrinks the sum of its residuals; the sum of its
    rows' leverages would be that share times the number of columns.
    """
    if groups is not None:
        codes = np.unique(groups, return_inverse=True)[1]
        mass = np.sum([np.abs(slope) for slope in slopes.values()], axis=0) + 1e-300
        centres = np.array([np.bincount(codes, mass * x[j]) for j in columns], dtype=float)
        centres /= np.bincount(codes, mass)
        totals: dict[tuple, Any] = {pair: np.bincount(codes, v) for pair, v in slopes.items()}
        return traces(centres, np.arange(len(columns)), totals, forms, None)[codes]
    total = np.zeros(x.shape[1])
    for rows, slab in slabs(x, columns):
        for pair, slope in slopes.items():
            total[rows] += slope[rows] * np.einsum("an,an->n", forms[pair] @ slab, slab)
    return total
