"""Data that a ridge would fit, but that hold no answer: one column separates, or an arm is tiny."""

import numpy as np
from scipy.special import gammaln

from drsurvey._typing import Floats
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.solving.failure import no_solution_error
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
    arms = [problem.segments[arm].x for arm in problem.arms]
    means = problem.segments[SURVEY].x @ d / d.sum()
    for arm, x in zip(problem.arms, arms, strict=True):
        if (exposure := problem.segments[arm].exposure) is not None and not exposure.all():
            x = x[:, exposure > 0]
        low, high = x.min(axis=1) - 1e-9, x.max(axis=1) + 1e-9
        for j in np.flatnonzero((means < low) | (means > high)):
            # The sample stands for the population in the columns that the survey lacks.
            shared = j < problem.n_shared
            values = problem.segments[SURVEY].x[j] if shared else np.hstack([a[j] for a in arms])
            share = np.average(
                (values < low[j]) | (values > high[j]), weights=d if shared else None
            )
            if share > max(_LARGE_SHARE, _EXPECTED_ROWS / x.shape[1]):
                shares[j] = max(shares[j], share)
    return shares


def _splitting(problem: Problem) -> Floats:
    """1 for each column in which some arm's events all lie to one side of its other rows."""
    found = np.zeros(len(problem.names))
    for arm in problem.arms:
        x, y = problem.segments[arm].x, problem.segments[arm].y
        assert y is not None
        event, n = y == 1, len(y)
        k = np.count_nonzero(event)
        orders = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        if orders > _NO_CHANCE and not y[~event].any():
            # A few rows of each kind clear nearly every column.
            suspects = np.arange(len(x))
            for limit in (50, n):
                a, b = (
                    x[np.ix_(suspects, np.flatnonzero(side)[:limit])] for side in (event, ~event)
                )
                suspects = suspects[
                    (a.min(axis=1) > b.max(axis=1)) | (b.min(axis=1) > a.max(axis=1))
                ]
            found[suspects] = 1
    return found


def check_answerable(stages: list[Stage], problem: Problem) -> None:
    for arm, rows in problem.positions.items():
        if len(rows) < _LEAST_ROWS:
            raise DataError(
                f"With {len(rows)} rows, {problem.describe(arm)} is too small to choose terms "
                f"on: that takes {_LEAST_ROWS}. Use penalty=None with few terms or none."
            )
    for stage in stages:
        role = stage.block.role
        if role == "weighting" or not stage.block.is_linear:
            blame = _beyond_arms(problem) if role == "weighting" else _splitting(problem)
            if (blame * np.isfinite(stage.factor)).any():
                raise no_solution_error(stage.block, problem, blame, "")
