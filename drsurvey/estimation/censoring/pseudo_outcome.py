"""The pseudo-outcome, whose mean is right if the hazard of censoring or those of the events are.

A row starts with a mass of 1. While it is followed it carries 1 / G, the inverse of its chance of
being still uncensored. The rest, which is negative until the row is censored, is handed to the
event models and meets their hazards. The pseudo-outcome is the mass that has had the event.
One pass forward in time so gives every horizon, and holds only a few numbers for each row.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.censoring.timeline import CENSORED, Timeline
from drsurvey.estimation.equations.partial_likelihood import at_risk, relative_hazards, share_of

# Up to this many rows times distinct times, each time is a step. Beyond, steps take several.
EXACT_UP_TO = 4_000_000
_CELLS = 160
# A hazard that is proportional can pass 1. A row keeps this share of the mean chance to stay.
_LEAST_STAY = 0.1
_LOG_HEAVIEST = 50.0


class Baseline:
    """One hazard of an arm. Without covariates its product-limit is Kaplan and Meier's."""

    def __init__(self, line: Timeline, code: int, predictor: Floats, weights: Floats) -> None:
        steps, size = line.steps(code), len(line.times)
        self.risk = relative_hazards(predictor)
        ended = np.bincount(line.position, weights * (line.ending == code), size + 1)[:size]
        count, total = (at_risk(steps, w, size) for w in (weights, weights * self.risk))
        self.crude = np.minimum(share_of(ended, count), 1 - 1e-12)
        self.jumps = share_of(ended, total)
        rates = -np.log1p(-self.crude) * share_of(count, total)
        self.cumulative = np.append(0, rates.cumsum())
        self._moment = np.append(0, (rates * line.times).cumsum())

    def over(self, start: int, stop: int) -> float:
        """The hazard at one time, or its integral over several."""
        if stop == start + 1:
            return self.jumps[start]
        return self.cumulative[stop] - self.cumulative[start]

    def mean_time(self, start: int, stop: int) -> float:
        moment = self._moment[stop] - self._moment[start]
        return moment / (self.cumulative[stop] - self.cumulative[start])


class _Sweep:
    """An arm's masses after the first `done` of its times. Rows are in order of time."""

    def __init__(
        self, line: Timeline, baselines: dict[int, Baseline], cause: int | None, timed: bool
    ) -> None:
        self._line, self._censoring = line, baselines.pop(CENSORED)
        self._events, self._cause, self._timed = baselines, cause, timed
        self._first = np.searchsorted(line.position, np.arange(len(line.times) + 1))
        self._counts = line.ending > CENSORED if cause is None else line.ending == cause
        self.done = 0
        # Carried by the row; handed to the models; failed there; and that times its time.
        self._state = np.zeros((4, len(line.position)))
        self._state[0] = 1

    def branch(self) -> _Sweep:
        twin = copy.copy(self)
        twin._state = self._state.copy()
        return twin

    def advance(self, stop: int) -> None:
        """Within a step of several times, mass is handed over in the middle."""
        start, middle = self.done, (self.done + stop + 1) // 2
        self._fail(start, middle)
        self._hand_over(start, stop)
        self._fail(middle, stop)
        self.done = stop

    def _fail(self, start: int, stop: int) -> None:
        _, handed, failed, moment = self._state
        found = ((code, b, b.over(start, stop)) for code, b in self._events.items())
        hazards = [(code, b, size * b.risk) for code, b, size in found if size > 0]
        if not hazards:
            return
        total = sum((h for *_, h in hazards[1:]), hazards[0][2])
        lost = handed * (np.minimum(total, 1) if stop == start + 1 else -np.expm1(-total))
        handed -= lost
        for code, baseline, hazard in hazards:
            if self._cause in (None, code):
                part = lost if len(hazards) == 1 else lost * (hazard / total)
                failed += part
                if self._timed:
                    moment += baseline.mean_time(start, stop) * part

    def _hand_over(self, start: int, stop: int) -> None:
        censoring, line = self._censoring, self._line
        if not (size := censoring.over(start, stop)) > 0:
            return
        ending = slice(self._first[start], self._first[stop])
        carried, handed = self._state[:2, ending.start :]
        risk, n_ending = censoring.risk[ending.start :], ending.stop - ending.start
        if stop == start + 1:
            stay = np.maximum(1 - size * risk, _LEAST_STAY * (1 - censoring.crude[start]))
            stay[:n_ending] = 1
        else:
            log_stay = -size * risk
            own = censoring.cumulative[line.position[ending]] - censoring.cumulative[start]
            log_stay[:n_ending] = -own * risk[:n_ending]
            stay = np.exp(np.maximum(log_stay, -_LOG_HEAVIEST))
        after = np.minimum(carried / stay, np.exp(_LOG_HEAVIEST))
        after[:n_ending] *= line.ending[ending] != CENSORED
        handed += carried - after
        carried[:] = after

    def value(self, horizon: float) -> Floats:
        carried, _, failed, moment = self._state
        seen = carried * (self._counts & (self._line.position < self.done))
        if not self._timed:
            return seen + failed
        time = np.append(self._line.times, 0)[self._line.position]
        return horizon - seen * (horizon - time) - (horizon * failed - moment)


def _step_ends(line: Timeline, baselines: Iterable[Baseline], n_units: int) -> Ints:
    """Steps of about equal hazard and length. A time that weighs much has a step to itself."""
    size = len(line.times)
    if size * n_units <= EXACT_UP_TO or size <= _CELLS:
        return np.arange(1, size + 1)
    hazard, gaps = np.sum([b.crude for b in baselines], axis=0), np.diff(line.times, prepend=0)
    mass = _CELLS * (0.75 * hazard / hazard.sum() + 0.25 * gaps / gaps.sum())
    crossing = np.flatnonzero(np.diff(np.floor(mass.cumsum()), prepend=0))
    heavy = np.flatnonzero(mass > 0.5)
    ends = np.unique(np.concatenate([crossing + 1, heavy, heavy + 1, [size]]))
    return ends[ends > 0]


def pseudo_outcomes(
    line: Timeline,
    predictors: Mapping[int, Floats],
    weights: Floats,
    horizons: Iterable[float],
    cause: int | None,
    restricted_mean: bool = False,
    n_units: int | None = None,
) -> Iterator[Floats]:
    """An arm's pseudo-outcomes at each of some rising horizons, none past the timeline's.

    They stand for having had `cause`, or any event if it is None; or for the event-free time.
    `predictors` has the log relative hazard of each of the timeline's endings.
    """
    order = np.argsort(line.position, kind="stable")
    line = Timeline(line.times, line.position[order], line.ending[order])
    baselines = {
        code: Baseline(line, code, predictor[order], weights[order])
        for code, predictor in {CENSORED: np.zeros(len(order)), **predictors}.items()
    }
    n_units = n_units or len(order)
    ends = _step_ends(line, baselines.values(), n_units) if CENSORED in predictors else np.arange(0)
    sweep = _Sweep(line, baselines, cause, restricted_mean)
    for horizon in horizons:
        stop = int(np.searchsorted(line.times, horizon, "right"))
        for end in ends[(ends > sweep.done) & (ends <= stop)].tolist():
            sweep.advance(end)
        # The steps stay as they are, so that no horizon's value depends on the others.
        last = sweep
        if stop > sweep.done:
            last = sweep.branch()
            last.advance(stop)
        values = np.empty(len(order))
        values[order] = last.value(horizon)
        yield values
