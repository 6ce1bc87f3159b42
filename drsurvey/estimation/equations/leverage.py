"""Leverage: how much a unit, or a group of rows, determines its own fitted value."""

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.matrices import DenseColumns, Slopes
from drsurvey.estimation.equations.problem import Problem

# Corrections divide by 1 - leverage, which a row that is fitted exactly would make zero.
MAX_LEVERAGE = 0.75


def leverages(problem: Problem, name: str, columns: Ints, slopes: Slopes, forms: Floats) -> Floats:
    """For each row of a segment, the leverage tr(J^-1 J_i) of one of its units, or of its group.

    `slopes` are the rows' weighted derivatives, and `forms` the blocks of the inverse Jacobian.

    A group counts as one row at its weighted mean. For copies of one row that gives the sum of
    their leverages. For a large, varied group it is close to the group's share of the weight, which
    is how much fitting shrinks the sum of its residuals. The sum of its rows' leverages would
    overstate that by the number of columns.
    """
    segment, groups = problem.segments[name], problem.groups_of(name)
    if groups is None:
        return segment.per_unit(segment.x.quadratic(columns, slopes, forms))
    labels, codes = np.unique(groups, return_inverse=True)
    mass = np.sum([np.abs(slope) for slope in slopes.values()], axis=0) + 1e-300
    shares = mass / np.bincount(codes, mass)[codes]
    centres = DenseColumns(segment.x.by_group(codes, len(labels), shares, columns).T)
    totals = {pair: np.bincount(codes, v).astype(float) for pair, v in slopes.items()}
    return centres.quadratic(centres.every, totals, forms)[codes]
