"""The bias that an outcome model's penalty leaves: imbalance times omitted coefficient."""

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import Coefs, Total, derivative
from drsurvey.estimation.equations.blocks import Block, Equations
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.tuning.penalty_path import Descent

_STEP = 1e-4


def _mean_row(terms: Total, problem: Problem, coefs: Coefs) -> Floats:
    """The columns' means under the row weights that the terms make up."""
    equations = Equations(Block(("",), (terms,)), problem, coefs, np.ones((1, 1)))
    totals = equations.under(problem.weights).value(np.zeros((1, len(problem.names))))[0]
    return totals / totals[0]


def gaps_left(
    estimator: Estimator, model: str, problem: Problem, coefs: Coefs
) -> dict[str, Floats]:
    """For each arm whose mean uses the model, the difference that weighting left in each column.

    It is the mean's gradient in the model's coefficients, in units of its linear predictor.
    """
    gaps = {}
    for arm, mean in estimator.means.items():
        slope = derivative(mean.total, model)
        sides = [tuple(term for term in slope if sign * term.coef > 0) for sign in (1, -1)]
        if all(sides):
            gaps[arm] = np.subtract(*(_mean_row(side, problem, coefs) for side in sides))
    return gaps


def bias_left(estimator: Estimator, descent: Descent) -> tuple[Floats, Floats]:
    """For each model where the descent stands, its mean's bias and the variance of that figure.

    The bias is what one Newton step along the gaps, without a penalty, would take away.
    """
    problem, stage, system = descent.problem, descent.stage, descent.system
    theta, found = descent.solver.theta, np.zeros((2, len(stage.block.models)))
    value, coefs = system.value(theta), {**descent.held, **stage.named(theta)}
    unpenalised = value - (0 if stage.ridge is None else stage.ridge * theta)
    for k, model in enumerate(stage.block.models):
        for gap in gaps_left(estimator, model, problem, coefs).values():
            gap = gap * ((stage.factor[k] > 0) & np.isfinite(stage.factor[k]))
            size = np.linalg.norm(gap)
            if not size > 1e-9:
                continue
            step = np.zeros(theta.shape)
            step[k] = along = gap / size
            curvature = along @ (system.value(theta + _STEP * step) - value)[k] / _STEP
            variance = 0.0
            for name, share in descent.equations.by_chance.items():
                segment = problem.segments[name]
                rows = system.mixed_rows(theta, name)[k] * segment.x.predictor(along)
                variance += np.sum(segment.per_unit(share) * rows**2)
            if curvature > 0:
                scale = size / curvature
                found[:, k] = scale * along @ unpenalised[k], scale**2 * variance
    return found[0], found[1]
