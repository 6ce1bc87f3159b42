"""Checks for complete separation, gross violations of positivity, and tiny arms.

The ridge gives the equations a root even then, so the solver would not notice.
"""

import numpy as np
from scipy.special import gammaln

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.solving.nonconvergence import no_solution_error
from drsurvey.estimation.solving.stages import Stage
from drsurvey.exceptions import DataError

_MIN_UNITS = 5
_LARGE_SHARE, _EXPECTED_UNITS = 0.1, 15
_MIN_LOG_ODDS = 20


def _positivity_violations(problem: Problem) -> Floats:
    """For columns whose target mean is outside an arm's range, the target's share outside it.

    A share counts if it exceeds `_LARGE_SHARE`, and the arm should have had `_EXPECTED_UNITS`
    there.
    """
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
            if share > max(_LARGE_SHARE, _EXPECTED_UNITS / arm.count(seen)):
                shares[j] = max(shares[j], share)
    return shares


def _are_disjoint(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> Bools:
    """Whether two ranges, each a minimum and a maximum, do not overlap."""
    return (first[0] > second[1]) | (second[0] > first[1])


def _separating_columns(problem: Problem) -> Floats:
    """1 for each column that completely separates some arm's events from its non-events.

    It counts only if the log odds against that happening by chance exceed `_MIN_LOG_ODDS`.
    """
    found = np.zeros(len(problem.names))
    for arm in map(problem.segments.__getitem__, problem.arms):
        assert arm.y is not None
        x, y, event = arm.x, arm.y, arm.y == 1
        n, k = arm.count(), arm.count(event)
        orders = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        if orders > _MIN_LOG_ODDS and not y[~event].any():
            # A few events and non-events nearly always suffice to rule out every column.
            few = (x.take(x.every, np.flatnonzero(side)[:50]) for side in (event, ~event))
            if _are_disjoint(*((part.min(axis=1), part.max(axis=1)) for part in few)).any():
                found[_are_disjoint(x.extremes(event), x.extremes(~event))] = 1
    return found


def check_estimable(stages: list[Stage], problem: Problem) -> None:
    """Raise if an arm is too small, or a column violates positivity or separates an outcome."""
    for arm, size in problem.arm_sizes.items():
        if size < _MIN_UNITS:
            raise DataError(
                f"With {size} rows, {problem.describe(arm)} is too small to choose terms "
                f"on: that takes {_MIN_UNITS}. Use penalty=None with few terms or none."
            )
    for stage in stages:
        role = stage.block.role
        if role == "weighting" or not stage.block.is_linear:
            check = _positivity_violations if role == "weighting" else _separating_columns
            scores = check(problem)
            if (scores * np.isfinite(stage.factor)).any():
                raise no_solution_error(stage.block, problem, scores, "")
