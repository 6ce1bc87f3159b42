"""Solving an estimator's blocks together at given penalties."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from drsurvey._typing import Bools, Floats
from drsurvey.estimation import active_set
from drsurvey.estimation.equations import Block, Equations, System
from drsurvey.estimation.failure import NoSolution
from drsurvey.estimation.penalties import Penalty, per_coefficient
from drsurvey.estimation.problem import Problem, Weights
from drsurvey.estimation.solver import Newton
from drsurvey.estimation.terms import Coefs

TOLERANCE = 1e-9
_MAX_ROUNDS = 40
# A linear predictor with this standard deviation puts most fitted means where a link is flat.
_SATURATING = 4.0


@dataclass(frozen=True)
class Stage:
    """A block with all that says what its solution is and how to find it."""

    block: Block
    mixer: Floats  # premultiplies the equations
    factor: Floats  # multiplies lam for each coefficient: 0 is unpenalised, inf is left out
    lam: float = 0.0
    penalty: Penalty = Penalty()
    solver: type[Newton] = Newton

    @property
    def thresholds(self) -> Floats:
        return per_coefficient(self.lam, self.factor)

    def theta(self, coefs: Coefs) -> Floats:
        return np.array([coefs[model] for model in self.block.models])

    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.block.models, theta, strict=True))

    def active(self, theta: Floats) -> Bools:
        return (theta != 0) | (self.thresholds == 0)

    def equations(self, problem: Problem, coefs: Coefs) -> Equations:
        return Equations(self.block, problem, coefs, self.mixer)

    def start(self, system: System, theta: Floats) -> Newton:
        return self.solver(system, self.penalty, theta)

    def depends_on(self, other: Stage) -> bool:
        models = {f.model for terms in self.block.equations for t in terms for f in t.factors}
        return other is not self and not models.isdisjoint(other.block.models)

    def saturates(self, theta: Floats, problem: Problem) -> bool:
        """Whether the coefficients are as large as separation makes them."""
        spreads = ((theta @ problem.segments[arm].x).std(axis=1).max() for arm in problem.arms)
        return not self.block.is_linear and max(spreads) > _SATURATING

    def unpenalised_on(self, columns: Bools) -> Stage:
        factor = np.where(columns & np.isfinite(self.factor), 0.0, np.inf)
        return replace(self, factor=factor, lam=0.0)


def merge(stages: Sequence[Stage]) -> Stage:
    """All blocks as one, cross-derivatives included."""
    block = Block(
        tuple(model for stage in stages for model in stage.block.models),
        tuple(terms for stage in stages for terms in stage.block.equations),
    )
    mixer = block_diag(*(stage.mixer for stage in stages))
    thresholds = np.vstack([stage.thresholds for stage in stages])
    return replace(stages[0], block=block, mixer=mixer, factor=thresholds, lam=1.0)


def _check_finite_root(stage: Stage, solver: Newton, problem: Problem) -> None:
    """Under separation the residual vanishes as coefficients run off, but the step does not."""
    theta = solver.theta
    active = stage.active(theta)
    columns = np.flatnonzero(active.any(axis=0))
    inside = active[:, columns].ravel()
    jacobian = solver.system.jacobian(theta, columns)[np.ix_(inside, inside)]
    pull = stage.penalty.derivative(np.abs(theta[active]), stage.thresholds[active])
    step = np.zeros(theta.shape)
    try:
        step[active] = active_set.solve(
            jacobian, solver.value[active] + pull * np.sign(theta[active])
        )
    except active_set.NoStep:
        raise NoSolution(stage, solver.system, theta) from None
    for arm in problem.arms:
        if not np.abs(step @ problem.segments[arm].x).max() < 0.1:
            raise NoSolution(stage, solver.system, theta, direction=step)


def _blame_saturation(
    failed: Stage, stages: Sequence[Stage], problem: Problem, coefs: Coefs
) -> None:
    """Separated outcome models have no slope left, which starves the weighting equations."""
    for stage in stages:
        theta = stage.theta(coefs)
        suspect = stage.block.role == "outcome" and failed.depends_on(stage)
        if suspect and stage.saturates(theta, problem):
            system = stage.equations(problem, coefs).under(problem.weights)
            raise NoSolution(stage, system, theta, direction=theta)


def solve_stages(
    stages: Sequence[Stage],
    problem: Problem,
    weights: Weights,
    start: Coefs,
    tol: float = TOLERANCE,
) -> tuple[dict[str, Floats], float]:
    """Alternate between the blocks until each holds at the others' coefficients.

    Returns the coefficients and the largest residual; raises `NoSolution`.
    """
    coefs = dict(start)
    coupled = any(a.depends_on(b) for k, a in enumerate(stages) for b in stages[k:])
    solvers: dict[int, Newton] = {}
    pending, residuals = set(range(len(stages))), np.zeros(len(stages))
    for _ in range(_MAX_ROUNDS):
        for k, stage in enumerate(stages):
            if k not in pending:
                continue
            system = stage.equations(problem, coefs).under(weights)
            if k in solvers:
                solvers[k].switch_to(system)
            else:
                solvers[k] = stage.start(system, stage.theta(coefs))
            solver, thresholds = solvers[k], stage.thresholds
            residuals[k] = solver.residual(thresholds)
            if not residuals[k] <= tol:
                # No use in solving exactly while the other blocks still move.
                goal = max(0.3 * tol, min(0.02 * residuals[k], 1e-4)) if coupled else tol
                if not solver.solve(thresholds, goal):
                    _blame_saturation(stage, stages, problem, coefs)
                    raise NoSolution(stage, system, solver.last_tried)
                coefs.update(stage.named(solver.theta))
                pending.update(j for j, other in enumerate(stages) if other.depends_on(stage))
                residuals[k] = solver.residual(thresholds)
            if residuals[k] <= tol:
                pending.remove(k)
        if not pending:
            for k, stage in enumerate(stages):
                if not stage.block.is_linear:
                    _check_finite_root(stage, solvers[k], problem)
            return coefs, float(residuals.max(initial=0))
    if len(stages) == 1:
        raise NoSolution(stages[0], solvers[0].system, solvers[0].theta)
    try:
        # Alternation can circle or crawl where Newton's method on everything at once does not.
        return solve_stages([merge(stages)], problem, weights, coefs, tol)
    except NoSolution:
        k = max(pending)
        raise NoSolution(stages[k], solvers[k].system, solvers[k].theta) from None
