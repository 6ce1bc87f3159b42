"""Diagnosing why estimating equations have no solution, and which columns are responsible."""

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.blocks import Block, System
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.solving.stages import Stage
from drsurvey.exceptions import ConvergenceError

_MAX_NAMED = 5
_CAUSES = {
    "weighting": (
        "positivity fails: part of the target population has almost no similar rows in the sample "
        "or in one of its arms, so that no weights can balance them (separation, poor overlap)"
    ),
    "outcome": (
        "in some arm the columns predict the outcome perfectly (separation), do not vary, or "
        "lead outside the range of the link"
    ),
}


class NoSolution(Exception):
    """A solver's failure, with the state in which it stopped.

    Tuning and the bootstrap catch it and continue. A fit turns it into a `ConvergenceError`.
    `direction` is that in which the coefficients diverge, if it is known.
    """

    def __init__(
        self, stage: Stage, system: System, theta: Floats, direction: Floats | None = None
    ) -> None:
        self.stage, self._system, self._theta, self._direction = stage, system, theta, direction

    def _outside_support(self, problem: Problem) -> Floats:
        """How far each column's mean in the target population lies outside some arm's range."""
        weights = problem.weights[SURVEY]
        target = problem.segments[SURVEY].x.totals(weights) / weights.sum()
        gap = np.zeros(len(target))
        for arm in problem.arms:
            low, high = problem.segments[arm].x.extremes()
            gap = np.maximum(gap, np.maximum(low - target, target - high))
        gap[problem.n_shared :] = 0
        return gap * (gap > 1e-12) * (gap >= self.stage.thresholds.min(axis=0))

    def _column_scores(self, problem: Problem) -> Floats:
        """Each column's part in the failure: divergence, positivity, collinearity or residual."""
        if self._direction is not None:
            return np.abs(self._direction).max(axis=0)
        if self.stage.block.role == "weighting" and (gap := self._outside_support(problem)).any():
            return gap
        theta, stage = self._theta, self.stage
        drift = np.abs(theta).max(axis=0)
        if drift[1:].max(initial=0) > 2:
            return drift
        violation = stage.penalty.violation(self._system.value(theta), theta, stage.thresholds)
        violation = np.nan_to_num(violation).max(axis=0)
        columns = np.flatnonzero(stage.active(theta).any(axis=0) | (violation > 0))
        jacobian = self._system.jacobian(theta, columns)
        if len(jacobian) <= 1000 and np.isfinite(jacobian).all():
            _, sizes, directions = np.linalg.svd(jacobian)
            if (flat := directions[sizes < 1e-8 * sizes[0]]).size:
                weight = np.zeros(len(drift))
                weight[columns] = np.square(flat).sum(axis=0).reshape(len(theta), -1).sum(axis=0)
                return weight
        return violation if violation[1:].any() else drift

    def explain(self, problem: Problem, remedy: str) -> ConvergenceError:
        """The error for the user, which ends with `remedy`."""
        return no_solution_error(self.stage.block, problem, self._column_scores(problem), remedy)


def no_solution_error(
    block: Block, problem: Problem, scores: Floats, remedy: str
) -> ConvergenceError:
    """The error that names the columns with the highest scores."""
    scores = np.nan_to_num(scores)
    scores[0] = 0
    order = np.argsort(-scores, kind="stable")[:_MAX_NAMED]
    names = [problem.names[j] for j in order if scores[j] > 0.3 * scores.max()]
    population = problem.weights[SURVEY].sum()
    bounded = any(
        factor.model.startswith(("selection", "weight")) and factor.link != "log"
        for equation in block.equations
        for term in equation
        for factor in term.factors
    )
    if block.role == "weighting" and bounded and 0 < population < 5 * problem.n_sample:
        remedy += (
            f" Or the sample, which is {problem.n_sample / population:.0%} of the population, "
            "holds more of some kind of people than there are: check the survey's weights, or "
            "lift their lower bound of 1 with selection_link='log'."
        )
    return ConvergenceError(
        f"The equations of the {block.role} models ({', '.join(block.models)}) have no "
        f"solution. Columns at fault: {', '.join(names) or problem.names[0]}. Most likely "
        f"{_CAUSES[block.role]}. Merge rare levels, drop or coarsen those terms, or narrow "
        f"the population with subset=. {remedy.strip()}".strip()
    )
