"""The omitted-variable bias of a penalised outcome model: imbalance times omitted coefficient."""

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import Coefs, Total, derivative
from drsurvey.estimation.equations.blocks import Block, Equations
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.tuning.penalty_path import PathFollower

_STEP = 1e-4


def _mean_row(terms: Total, problem: Problem, coefs: Coefs) -> Floats:
    """The columns' weighted means, each row weighted by its value of the terms."""
    equations = Equations(Block(("",), (terms,)), problem, coefs, np.ones((1, 1)))
    totals = equations.weighted_by(problem.weights).value(np.zeros((1, len(problem.names))))[0]
    return totals / totals[0]


def imbalances(
    estimator: Estimator, model: str, problem: Problem, coefs: Coefs
) -> dict[str, Floats]:
    """For each arm whose mean uses the model, each column's imbalance after weighting.

    It is the gradient of the arm's mean in the model's coefficients, in units of its linear
    predictor.
    """
    gaps = {}
    for arm, mean in estimator.means.items():
        slope = derivative(mean.total, model)
        sides = [tuple(term for term in slope if sign * term.coef > 0) for sign in (1, -1)]
        if all(sides):
            gaps[arm] = np.subtract(*(_mean_row(side, problem, coefs) for side in sides))
    return gaps


def estimate_bias(estimator: Estimator, follower: PathFollower) -> tuple[Floats, Floats]:
    """For each outcome model, the estimated bias of its mean and the variance of that estimate.

    The bias is what one unpenalised Newton step in the direction of the imbalances would remove.
    """
    problem, stage, system = follower.problem, follower.stage, follower.system
    theta, found = follower.solver.theta, np.zeros((2, len(stage.block.models)))
    value, coefs = system.value(theta), {**follower.fixed, **stage.named(theta)}
    unpenalised = value - (0 if stage.ridge is None else stage.ridge * theta)
    for k, model in enumerate(stage.block.models):
        for gap in imbalances(estimator, model, problem, coefs).values():
            gap = gap * stage.penalised[k]
            size = np.linalg.norm(gap)
            if not size > 1e-9:
                continue
            step = np.zeros(theta.shape)
            step[k] = along = gap / size
            curvature = along @ (system.value(theta + _STEP * step) - value)[k] / _STEP
            variance = 0.0
            for name, share in follower.equations.variance_factors.items():
                segment = problem.segments[name]
                rows = system.row_scores(theta, name)[k] * segment.x.predictor(along)
                variance += np.sum(segment.per_unit(share) * rows**2)
            if curvature > 0:
                scale = size / curvature
                found[:, k] = scale * along @ unpenalised[k], scale**2 * variance
    return found[0], found[1]
