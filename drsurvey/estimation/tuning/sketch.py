"""A few of a large problem's rows, which stand in for all of them while penalties are chosen.

Each sum over the few is corrected by its gap to the sum over all, taken near the solution. So the
equations' values there are those of all rows, and the few supply only slopes and variances.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.algebra import Coefs, RowValues, Segment, Total, scaled
from drsurvey.estimation.equations.matrices import HeldColumns
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.solving.alternation import solve_stages
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.constants import TUNING
from drsurvey.estimation.tuning.loo_cv import SteadyRule


def _own_order(segment: Segment, weights: Floats) -> Ints:
    """The rows, sorted by a number that depends on their values and not on the columns' order."""
    weights = segment.per_unit(weights)
    own = (segment.y, segment.exposure, weights / segment.mean(weights))
    key = sum(np.pi**k * values for k, values in enumerate(v for v in own if v is not None))
    direction = np.cos(100 * segment.x.totals(segment.per_row(np.cos(key))) / segment.count())
    return np.argsort(key + segment.x.predictor(direction))


def _unusual(segment: Segment) -> Floats:
    """How much each row tells, about 1 on average: most in a rare level or with a rare outcome."""
    lengths = segment.x.lengths(segment.x.every)
    lengths /= segment.mean(lengths)
    if segment.y is not None and (variance := segment.var(segment.y)):
        lengths += np.square(segment.y - segment.mean(segment.y)) / (3 * variance)
    return lengths


class _Sampler:
    """Takes rows at even steps through their importance, in an order that is their own."""

    def __init__(self, problem: Problem, size: int) -> None:
        self._problem, self._size = problem, size
        self._ranked = {
            name: (_own_order(segment, problem.weights[name]), _unusual(segment))
            for name, segment in problem.segments.items()
            if segment.count() > size
        }

    def sketch(self, weights: Total = (), coefs: Coefs | None = None) -> Problem:
        """With fitted `weights`, heavy rows are taken more often too."""
        problem, chances = self._problem, {}
        segments, own_weights = dict(problem.segments), dict(problem.weights)
        for name, (order, unusual) in self._ranked.items():
            segment = segments[name]
            mass = segment.per_unit(problem.weights[name])
            fitted = RowValues(segment, coefs or {}).sum(weights, name)
            importance = (
                unusual * (1 + (fitted / segment.mean(fitted) if fitted.any() else 1)) * mass
            )
            # Powers of two add up without rounding, which could otherwise decide on a row.
            importance = np.ldexp(1.0, np.frexp(importance / segment.mean(importance) * np.e)[1])
            cumulative = segment.per_row(importance)[order].cumsum()
            step = cumulative[-1] / self._size
            hits = np.diff(cumulative // step, prepend=0)
            rows, f = order[hits > 0], segment.frequency
            drawn = None if f is None else np.minimum(hits[hits > 0], f[rows])
            chances[name] = np.minimum(importance[rows] / step, 1)
            y, exposure = (v if v is None else v[rows] for v in (segment.y, segment.exposure))
            x = HeldColumns(segment.x.take(segment.x.every, rows))
            segments[name] = Segment(x, y, exposure, drawn)
            own_weights[name] = segments[name].per_row(mass[rows] / chances[name])
        return replace(problem, segments=segments, weights=own_weights, chances=chances).held()


class _Gaps:
    """What the sums of terms over all rows exceed a sketch's by, at some coefficients."""

    def __init__(self, problem: Problem, sketch: Problem, coefs: Coefs) -> None:
        self._problem, self._sketch, self._coefs = problem, sketch, coefs
        self._known: dict[Total, Floats] = {}

    def _total(self, problem: Problem, terms: Total) -> Floats:
        name = terms[0].segment
        rows = RowValues(problem.segments[name], self._coefs).sum(terms, name)
        return problem.segments[name].x.totals(rows * problem.weights[name])

    def __call__(self, terms: Total) -> Floats:
        gap = np.zeros(len(self._problem.names))
        for name in self._sketch.chances:
            if own := [term for term in terms if term.segment == name]:
                key = scaled(own, 1 / own[0].coef)
                if key not in self._known:
                    whole, part = (self._total(p, key) for p in (self._problem, self._sketch))
                    self._known[key] = whole - part
                gap += own[0].coef * self._known[key]
        return gap


def _spread(sketch: Problem, change: Floats) -> float:
    """The root mean square of a change in a linear predictor, in the arm where it is largest."""
    squares = {arm: sketch.segments[arm].x.predictor(change) ** 2 for arm in sketch.arms}
    return max(float(np.average(v, weights=sketch.weights[a])) for a, v in squares.items()) ** 0.5


def corrected_sketch(
    stages: Sequence[Stage], problem: Problem, null: Coefs, rule: SteadyRule
) -> Problem | None:
    """None if the problem is small, or has groups, or the corrections do not settle."""
    size = max(TUNING.sketch_units, TUNING.sketch_units_per_column * len(problem.names))
    counts = {name: segment.count() for name, segment in problem.segments.items()}
    largest = max(*counts.values(), sum(counts[name] for name in problem.population))
    is_additive = problem.groups is None and all(s.block.is_additive for s in stages)
    if largest <= TUNING.sketch_ratio * size or not is_additive:
        return None
    sampler, coefs, rough = _Sampler(problem, size), dict(null), []
    sketch = sampler.sketch()
    for stage in stages:
        descent = rule.begin(stage, sketch, null, coefs)
        coefs.update(stage.named(rule.rough(descent)))
        rough.append(replace(descent.stage, lam=descent.noise_level()))
        rule.tick()
    sketch = sampler.sketch(rule.estimator.weights, coefs)
    del sampler
    tol = 1e-3 * min(stage.lam for stage in rough)
    coefs, _ = solve_stages(rough, sketch, sketch.weights, coefs, tol)
    for _ in range(TUNING.sketch_corrections):
        corrected, anchor = replace(sketch, gaps=_Gaps(problem, sketch, coefs)), coefs
        coefs, _ = solve_stages(rough, corrected, sketch.weights, anchor, tol)
        rule.tick()
        # Such a lam is two standard errors of a coefficient, and a predictor adds up their errors.
        if all(
            _spread(sketch, coefs[model] - anchor[model])
            < stage.lam * len(problem.names) ** 0.5 / 2
            for stage in rough
            for model in stage.block.models
        ):
            return corrected
    return None
