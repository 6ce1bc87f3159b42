"""Solving all of an estimator's blocks at given penalties, by block Gauss-Seidel iteration."""

from collections.abc import Sequence

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.problem import Problem, Weights
from drsurvey.estimation.solving import active_set
from drsurvey.estimation.solving.newton import Newton
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.estimation.solving.stages import Stage, merge

TOLERANCE = 1e-9
_MAX_ROUNDS = 40


def _check_finite_root(stage: Stage, solver: Newton, problem: Problem) -> None:
    """Raise `NoSolution` under separation: the residual vanishes, but the Newton step does not."""
    theta = solver.theta
    active = stage.active(theta)
    columns = np.flatnonzero(active.any(axis=0))
    inside = active[:, columns].ravel()
    jacobian = solver.system.jacobian(theta, columns)[np.ix_(inside, inside)]
    shrinkage = stage.penalty.derivative(np.abs(theta[active]), stage.thresholds[active])
    step = np.zeros(theta.shape)
    try:
        step[active] = active_set.solve(
            jacobian, solver.value[active] + shrinkage * np.sign(theta[active])
        )
    except active_set.NoStep:
        raise NoSolution(stage, solver.system, theta) from None
    for arm in problem.arms:
        if not all(np.abs(problem.segments[arm].x.predictor(own)).max() < 0.1 for own in step):
            raise NoSolution(stage, solver.system, theta, direction=step)


def _check_saturation(
    failed: Stage, stages: Sequence[Stage], problem: Problem, coefs: Coefs
) -> None:
    """Attribute a failure to the outcome models, if they are separated.

    Their inverse link is then flat, which makes the weighting equations degenerate.
    """
    for stage in stages:
        theta = stage.theta(coefs)
        suspect = stage.block.role == "outcome" and failed.depends_on(stage)
        if suspect and stage.saturates(theta, problem):
            system = stage.equations(problem, coefs).weighted_by(problem.weights)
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
            system = stage.equations(problem, coefs).weighted_by(weights)
            if k in solvers:
                solvers[k].switch_to(system)
            else:
                solvers[k] = stage.start(system, stage.theta(coefs))
            solver, thresholds = solvers[k], stage.thresholds
            residuals[k] = solver.residual(thresholds)
            if not residuals[k] <= tol:
                # An inexact solution is enough while the other blocks are still changing.
                goal = max(0.3 * tol, min(0.02 * residuals[k], 1e-4)) if coupled else tol
                if not solver.solve(thresholds, goal):
                    _check_saturation(stage, stages, problem, coefs)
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
        # Alternation can cycle or converge slowly where Newton's method on all blocks does not.
        return solve_stages([merge(stages)], problem, weights, coefs, tol)
    except NoSolution:
        k = max(pending)
        raise NoSolution(stages[k], solvers[k].system, solvers[k].theta) from None
