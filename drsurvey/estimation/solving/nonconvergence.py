"""Equations without a solution, and the columns that are to blame."""

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.blocks import Block, System
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.solving.stages import Stage
from drsurvey.exceptions import ConvergenceError

_MOST_NAMED = 5
_CAUSES = {
    "weighting": (
        "the sample cannot be weighted to the population, because part of the population has "
        "almost no rows like it in the sample or in one of its arms (separation, poor overlap)"
    ),
    "outcome": (
        "in some arm the columns predict the outcome perfectly (separation), do not vary, or "
        "lead outside the range of the link"
    ),
}


class NoSolution(Exception):
    """Where a solver gave up. Tuning and the bootstrap go on; a fit turns it into an error."""

    def __init__(
        self, stage: Stage, system: System, theta: Floats, direction: Floats | None = None
    ) -> None:
        self.stage, self._system, self._theta, self._direction = stage, system, theta, direction

    def _out_of_reach(self, problem: Problem) -> Floats:
        """How far each column's population mean lies outside the values of some arm."""
        weights = problem.weights[SURVEY]
        target = problem.segments[SURVEY].x.totals(weights) / weights.sum()
        gap = np.zeros(len(target))
        for arm in problem.arms:
            low, high = problem.segments[arm].x.extremes()
            gap = np.maximum(gap, np.maximum(low - target, target - high))
        gap[problem.n_shared :] = 0
        return gap * (gap > 1e-12) * (gap >= self.stage.thresholds.min(axis=0))

    def _suspicion(self, problem: Problem) -> Floats:
        if self._direction is not None:
            return np.abs(self._direction).max(axis=0)
        if self.stage.block.role == "weighting" and (gap := self._out_of_reach(problem)).any():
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
        return no_solution_error(self.stage.block, problem, self._suspicion(problem), remedy)


def no_solution_error(
    block: Block, problem: Problem, suspicion: Floats, remedy: str
) -> ConvergenceError:
    """The error that names the most suspect columns."""
    suspicion = np.nan_to_num(suspicion)
    suspicion[0] = 0
    order = np.argsort(-suspicion, kind="stable")[:_MOST_NAMED]
    names = [problem.names[j] for j in order if suspicion[j] > 0.3 * suspicion.max()]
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
