"""Data that a ridge would fit, but that hold no answer: one column separates, or an arm is tiny."""

import numpy as np
from scipy.special import gammaln

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.solving.nonconvergence import no_solution_error
from drsurvey.estimation.solving.stages import Stage
from drsurvey.exceptions import DataError

_LEAST_ROWS = 5
# A part of the population that an arm lacks counts when it is a tenth, and would have 15 rows.
_LARGE_SHARE, _EXPECTED_ROWS = 0.1, 15
# The log of the odds against a column's splitting the events by chance.
_NO_CHANCE = 20


def _beyond_arms(problem: Problem) -> Floats:
    """For columns whose population mean is outside an arm's range, the share that is outside."""
    shares, d = np.zeros(len(problem.names)), problem.weights[SURVEY]
    means = problem.segments[SURVEY].x.totals(d) / d.sum()
    for arm in map(problem.segments.__getitem__, problem.arms):
        seen = None if arm.exposure is None or arm.exposure.all() else arm.exposure > 0
        low, high = arm.x.extremes(seen)
        low, high = low - 1e-9, high + 1e-9
        for j in np.flatnonzero((means < low) | (means > high)):
            # The sample stands for the population in the columns that the survey lacks.
            parts = [SURVEY] if j < problem.n_shared else problem.arms
            values = np.hstack([problem.segments[part].x.column(j) for part in parts])
            weights = np.hstack([problem.weights[part] for part in parts])
            share = np.average((values < low[j]) | (values > high[j]), weights=weights)
            if share > max(_LARGE_SHARE, _EXPECTED_ROWS / arm.count(seen)):
                shares[j] = max(shares[j], share)
    return shares


def _apart(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> Bools:
    """Whether two ranges do not meet."""
    return (first[0] > second[1]) | (second[0] > first[1])


def _splitting(problem: Problem) -> Floats:
    """1 for each column in which some arm's events all lie to one side of its other rows."""
    found = np.zeros(len(problem.names))
    for arm in map(problem.segments.__getitem__, problem.arms):
        assert arm.y is not None
        x, y, event = arm.x, arm.y, arm.y == 1
        n, k = arm.count(), arm.count(event)
        orders = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        if orders > _NO_CHANCE and not y[~event].any():
            # A few rows of each kind nearly always clear every column.
            few = (x.take(x.every, np.flatnonzero(side)[:50]) for side in (event, ~event))
            if _apart(*((part.min(axis=1), part.max(axis=1)) for part in few)).any():
                found[_apart(x.extremes(event), x.extremes(~event))] = 1
    return found


def check_answerable(stages: list[Stage], problem: Problem) -> None:
    for arm, size in problem.arm_sizes.items():
        if size < _LEAST_ROWS:
            raise DataError(
                f"With {size} rows, {problem.describe(arm)} is too small to choose terms "
                f"on: that takes {_LEAST_ROWS}. Use penalty=None with few terms or none."
            )
    for stage in stages:
        role = stage.block.role
        if role == "weighting" or not stage.block.is_linear:
            blame = _beyond_arms(problem) if role == "weighting" else _splitting(problem)
            if (blame * np.isfinite(stage.factor)).any():
                raise no_solution_error(stage.block, problem, blame, "")
