"""How much a row, or a group of rows, decides its own fitted value."""

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.matrices import HeldColumns, Slopes
from drsurvey.estimation.equations.problem import Problem

# Corrections divide by 1 - leverage, which a row that is fitted exactly would make zero.
MAX_LEVERAGE = 0.75


def leverages(problem: Problem, name: str, columns: Ints, slopes: Slopes, forms: Floats) -> Floats:
    """The rows' leverages. A group's rows act as one row at their weighted mean, and share its.

    For repeats of one row that is the sum of their own leverages. For a large, varied group it is
    near its share of the weight, by which fitting shrinks the sum of its residuals; the sum of its
    rows' leverages would be that share times the number of columns.
    """
    segment, groups = problem.segments[name], problem.groups_of(name)
    if groups is None:
        return segment.per_unit(segment.x.quadratic(columns, slopes, forms))
    labels, codes = np.unique(groups, return_inverse=True)
    mass = np.sum([np.abs(slope) for slope in slopes.values()], axis=0) + 1e-300
    shares = mass / np.bincount(codes, mass)[codes]
    centres = HeldColumns(segment.x.by_group(codes, len(labels), shares, columns).T)
    totals = {pair: np.bincount(codes, v).astype(float) for pair, v in slopes.items()}
    return centres.quadratic(centres.every, totals, forms)[codes]
