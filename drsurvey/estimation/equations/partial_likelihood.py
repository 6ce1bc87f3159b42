"""The score of Cox's partial likelihood, with Breslow's ties, as a block of equations."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.algebra import Coefs, Segment
from drsurvey.estimation.equations.blocks import Block, Equations, WeightedEquations
from drsurvey.estimation.equations.problem import Problem, Weights

# Log hazard ratios are bounded, so that no risk set's total underflows to zero.
_MAX_LOG_RATIO = 200.0


@dataclass(frozen=True)
class SurvivalSegment(Segment):
    """Rows under follow-up. `y` is 1 for those that have the event, and 0 for the others.

    A row is in the risk sets of the first `steps` of the distinct event times.
    """

    steps: Ints = field(kw_only=True)


def relative_hazards(predictor: Floats) -> Floats:
    """exp(predictor), scaled to a maximum of 1."""
    return np.exp(np.maximum(predictor - predictor.max(), -_MAX_LOG_RATIO))


def at_risk(steps: Ints, values: Floats, n_times: int) -> Floats:
    """For each time, the sum of `values` over its risk set."""
    return np.bincount(steps, values, n_times + 1)[:0:-1].cumsum()[::-1]


def safe_ratio(part: np.ndarray, whole: Floats) -> Floats:
    """A ratio that is zero where a replicate's weights leave a risk set empty."""
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)


class CoxBlock(Block):
    """The Cox model of one cause-specific hazard, or of censoring, in one arm."""

    is_additive = False

    def bind(
        self, problem: Problem, coefs: Coefs, preconditioner: Floats, ridge: Floats | None = None
    ) -> Equations:
        return _CoxEquations(self, problem, coefs, preconditioner, ridge)


class _CoxEquations(Equations):
    """Row by row, these are a Poisson regression whose offset is the log baseline hazard."""

    def __post_init__(self) -> None:
        super().__post_init__()
        [self.arm] = self.problem.arms
        self._score = _CoxScore(self, self.problem.weights)

    def rows(self, theta: Floats, name: str) -> dict[int, Floats | float]:
        return {0: self._score.expected(theta) - self._score.has_event}

    def slopes(self, theta: Floats, name: str) -> dict[tuple[int, int], Floats | float]:
        return {(0, 0): self._score.expected(theta)}

    def weighted_by(self, weights: Weights) -> WeightedEquations:
        return self._score if weights is self.problem.weights else _CoxScore(self, weights)


class _CoxScore(WeightedEquations):
    """The weighted Cox score, with an added equation that identifies the intercept.

    The baseline hazard absorbs the intercept, so the added term centres the linear predictor. It
    vanishes at a root, and makes the Jacobian that of a model with an intercept, which the solver
    and the tuning expect.
    """

    def __init__(self, equations: _CoxEquations, weights: Weights) -> None:
        super().__init__(equations, weights)
        segment = equations.problem.segments[equations.arm]
        assert isinstance(segment, SurvivalSegment) and segment.y is not None
        self._segment, self._w, self.has_event = segment, weights[equations.arm], segment.y
        self._events = np.bincount(segment.steps, self._w * segment.y)[1:]
        events = equations.problem.weights[equations.arm] * segment.y
        self._centring = segment.x.totals(events) / np.sqrt(events.sum())
        self._theta: Floats | None = None

    def expected(self, theta: Floats) -> Floats:
        """Each row's cumulative hazard at the end of its follow-up."""
        if theta is not self._theta:
            steps = self._segment.steps
            self._theta, self._risk = theta, relative_hazards(self._segment.x.predictor(theta[0]))
            self._at_risk = at_risk(steps, self._w * self._risk, len(self._events))
            baseline = np.append(0, safe_ratio(self._events, self._at_risk).cumsum())
            self._expected = self._risk * baseline[steps]
        return self._expected

    def _sums(self, theta: Floats) -> Floats:
        score = self._segment.x.totals(self._w * (self.expected(theta) - self.has_event))
        return (score + self._centring * (self._centring @ theta[0]))[None]

    def _derivatives(self, theta: Floats, columns: Ints) -> Floats:
        x, steps, size = self._segment.x, self._segment.steps, len(columns)
        gram = np.zeros((1, size, 1, size))
        x.add_grams(gram, columns, {(0, 0): self._w * self.expected(theta)})
        mass, means = self._w * self._risk, np.empty((size, len(self._events)))
        for k, j in enumerate(columns):
            means[k] = at_risk(steps, mass * x.column(j), len(self._events))
        means *= safe_ratio(np.sqrt(self._events), self._at_risk)
        centring = self._centring[columns]
        return gram - (means @ means.T)[:, None] + np.outer(centring, centring)[:, None]
