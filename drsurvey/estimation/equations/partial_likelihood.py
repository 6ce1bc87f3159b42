"""The score of Cox's partial likelihood, with Breslow's ties, as a block of equations."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.algebra import Coefs, Segment
from drsurvey.estimation.equations.blocks import Block, Equations, WeightedEquations
from drsurvey.estimation.equations.problem import Problem, Weights

# Relative hazards are kept within this many units of log, so that no risk set sums to zero.
_WIDEST = 200.0


@dataclass(frozen=True)
class Spells(Segment):
    """Rows under follow-up. `y` is 1 for those that end in the event, and 0 for the others."""

    # A row is at risk at the first so many of the events' distinct times.
    steps: Ints = field(kw_only=True)


def relative_hazards(predictor: Floats) -> Floats:
    return np.exp(np.maximum(predictor - predictor.max(), -_WIDEST))


def at_risk(steps: Ints, values: Floats, n_times: int) -> Floats:
    """For each time, the sum of `values` over the rows that are at risk."""
    return np.bincount(steps, values, n_times + 1)[:0:-1].cumsum()[::-1]


def share_of(part: np.ndarray, whole: Floats) -> Floats:
    """A ratio that is zero where a replicate's weights leave no one at risk."""
    return np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)


class CoxBlock(Block):
    """One hazard in one arm."""

    is_additive = False

    def bind(
        self, problem: Problem, coefs: Coefs, mixer: Floats, ridge: Floats | None = None
    ) -> Equations:
        return _CoxEquations(self, problem, coefs, mixer, ridge)


class _CoxEquations(Equations):
    """Row by row, these are a Poisson regression whose offset is the log baseline hazard."""

    def __post_init__(self) -> None:
        super().__post_init__()
        [self.arm] = self.problem.arms
        self._own = _CoxScore(self, self.problem.weights)

    def rows(self, theta: Floats, name: str) -> dict[int, Floats | float]:
        return {0: self._own.expected(theta) - self._own.ended}

    def slopes(self, theta: Floats, name: str) -> dict[tuple[int, int], Floats | float]:
        return {(0, 0): self._own.expected(theta)}

    def under(self, weights: Weights) -> WeightedEquations:
        return self._own if weights is self.problem.weights else _CoxScore(self, weights)


class _CoxScore(WeightedEquations):
    """The baseline absorbs the intercept, so an equation of its own centres the predictor.

    That equation's term vanishes at a root, and makes the Jacobian that of a model with an
    intercept, which the solver and the tuning expect.
    """

    def __init__(self, equations: _CoxEquations, weights: Weights) -> None:
        super().__init__(equations, weights)
        spells = equations.problem.segments[equations.arm]
        assert isinstance(spells, Spells) and spells.y is not None
        self._spells, self._w, self.ended = spells, weights[equations.arm], spells.y
        self._events = np.bincount(spells.steps, self._w * spells.y)[1:]
        events = equations.problem.weights[equations.arm] * spells.y
        self._anchor = spells.x.totals(events) / np.sqrt(events.sum())
        self._theta: Floats | None = None

    def expected(self, theta: Floats) -> Floats:
        """Each row's cumulative hazard at the end of its follow-up."""
        if theta is not self._theta:
            steps = self._spells.steps
            self._theta, self._risk = theta, relative_hazards(self._spells.x.predictor(theta[0]))
            self._at_risk = at_risk(steps, self._w * self._risk, len(self._events))
            baseline = np.append(0, share_of(self._events, self._at_risk).cumsum())
            self._expected = self._risk * baseline[steps]
        return self._expected

    def _sums(self, theta: Floats) -> Floats:
        score = self._spells.x.totals(self._w * (self.expected(theta) - self.ended))
        return (score + self._anchor * (self._anchor @ theta[0]))[None]

    def _derivatives(self, theta: Floats, columns: Ints) -> Floats:
        x, steps, size = self._spells.x, self._spells.steps, len(columns)
        gram = np.zeros((1, size, 1, size))
        x.add_grams(gram, columns, {(0, 0): self._w * self.expected(theta)}, self._w != 0)
        mass, means = self._w * self._risk, np.empty((size, len(self._events)))
        for k, j in enumerate(columns):
            means[k] = at_risk(steps, mass * x.column(j), len(self._events))
        means *= share_of(np.sqrt(self._events), self._at_risk)
        anchor = self._anchor[columns]
        return gram - (means @ means.T)[:, None] + np.outer(anchor, anchor)[:, None]
