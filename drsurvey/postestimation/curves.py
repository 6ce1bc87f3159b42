"""The population's risks or restricted means at times up to the horizon."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drsurvey import parallel
from drsurvey._typing import Floats
from drsurvey.checks import check_alpha, check_flag
from drsurvey.estimation import fitting
from drsurvey.estimation.censoring.hazards import FEW_ENDINGS
from drsurvey.estimation.inference.estimates import Estimates, effect_contrasts
from drsurvey.estimation.solution import Solution
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.exceptions import ConvergenceError, DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.fitted.solved import Solved
from drsurvey.outcomes.measure import Measure
from drsurvey.postestimation.intervals import estimate_frame
from drsurvey.postestimation.rubin import Rubin

_TABULATED, _DRAWN = 10, 120
_ROUNDING = 1e-13
_PARTS = ("std_err", "ci_lower", "ci_upper")


def require_times(record: Record, purpose: str) -> None:
    if not record.labels.measure.is_censored:
        raise DataError(
            f"{purpose} needs a time to an event, and {record.labels.outcome} was not given as "
            'one. Fit "Surv(time, event) ~ terms" with a horizon.'
        )


@dataclass(frozen=True)
class _Earlier(Solved):
    """The fit again for an earlier horizon: its hazards and penalties, and new coefficients."""

    measure: Measure

    @cached_property
    def _linear(self) -> tuple[Analysis, Solution]:
        """Linear outcome models, which have a solution however few the events are."""
        analysis, spec = self.analysis, self.analysis.spec
        if spec.outcome_link == "identity":
            return analysis, self.solution
        spec = replace(spec, family="gaussian", outcome_link="identity")
        linear = analysis.with_outcome(analysis.study.endog, spec=spec)
        options = replace(self.record.options, lam=None)
        return linear, fitting.fit(linear.problem, linear.estimator, options)

    def _solved(self, start: tuple[Analysis, Solution], endog: Floats) -> Estimates:
        analysis = start[0].with_outcome(endog)
        problem, estimator, coefs = analysis.problem, analysis.estimator, dict(start[1].coefs)
        for new, old in zip(estimator.models, start[0].estimator.models, strict=True):
            shift = new.null_intercept - old.null_intercept
            coefs[new.name] = coefs[new.name] + shift * np.eye(1, len(problem.names))[0]
        with np.errstate(all="ignore"):
            # Equations shrink with the risk, so they are mixed afresh to keep lam's units.
            fresh = fitting.make_stages(problem, estimator, self.record.options)
            pairs = zip(start[1].stages, fresh, strict=True)
            solution = Solution(tuple(replace(s, mixer=f.mixer) for s, f in pairs), coefs, 0.0)
            solved = fitting.solve_again(solution, problem, problem.weights)
        return analysis.sandwich(replace(solution, coefs=solved), self.leverage).means()

    def _means(self, time: float, endog: Floats) -> Estimates:
        study = self.analysis.study
        assert study.follow_up is not None
        events = study.follow_up.events(time, self.measure.cause)
        enough = min(events[rows].sum() for rows in study.arms.values()) >= FEW_ENDINGS
        if self.measure == study.labels.measure and (enough or time == self.measure.horizon):
            try:
                return self._solved((self.analysis, self.solution), endog)
            except (NoSolution, ConvergenceError):
                pass
        try:
            return self._solved(self._linear, endog)
        except NoSolution as failure:
            raise failure.explain(self.analysis.problem, f"That is at time {time:g}.") from None

    def outcomes(self, times: Floats) -> Iterator[Floats]:
        """The pseudo-outcomes at some rising times, from one pass through them."""
        problem, hazards, measure = self.analysis.problem, self.analysis.hazards, self.measure
        assert hazards is not None
        return hazards.outcomes(
            problem, problem.weights, times.tolist(), measure.cause, measure.kind == "rmst"
        )

    def estimates(self, time: float, endog: Floats) -> tuple[Floats, Floats, float]:
        """The parameters at one time, their errors and their degrees of freedom."""
        arms = self.analysis.problem.positions.values()
        # Before its first event an arm's mean is known.
        varies = np.array([np.ptp(endog[rows]) > 0 for rows in arms])
        values, contrasts = endog[[rows[0] for rows in arms]], effect_contrasts(len(arms))
        if not varies.any():
            return contrasts @ values, np.zeros(len(contrasts)), np.inf
        means = self._means(time, endog)
        values = np.where(varies, means.values, values)
        found = means.through(values, np.diag(varies * 1.0)).with_effects()
        errors = np.sqrt(found.cov.diagonal())
        leading = np.flatnonzero(errors[: len(self.effect_names)]).tolist()
        return found.values, errors, min((found.pick(k).df for k in leading), default=np.inf)


def _read_grid(times: Any, horizon: float) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(times))
    except ValueError:
        values = np.array([None])
    if values.ndim > 1 or not len(values) or values.dtype.kind not in "iuf":
        raise DataError(f"times must be a number or a list of numbers, not {times!r:.60}.")
    if not ((values >= 0) & (values <= horizon)).all():
        raise DataError(
            f"times must lie between 0 and the fit's horizon of {horizon:.12g}, where its hazard "
            f"models end, but they run from {values.min():g} to {values.max():g}. For later "
            "times, fit with a later horizon."
        )
    return values


def _as_recorded(times: Floats, earlier: _Earlier) -> Floats:
    """Times that fall short of a row's by rounding alone are that row's, so its event counts."""
    follow_up = earlier.analysis.study.follow_up
    assert follow_up is not None
    recorded = np.unique(np.append(follow_up.time[follow_up.time <= earlier.measure.horizon], 0))
    latest = recorded[np.searchsorted(recorded, times.astype(float) * (1 + _ROUNDING), "right") - 1]
    return np.maximum(times, latest)


def _at_time(job: tuple[Sequence[_Earlier], float], given: tuple[int, float, Floats]) -> Floats:
    (fits, alpha), (position, time, endog) = job, given
    fit = fits[position]
    frame = estimate_frame(*fit.estimates(time, endog), alpha, use_t=fit.record.use_t)
    return frame[["estimate", *_PARTS]].to_numpy().ravel()


def _curves_of(
    solved: Sequence[Solved],
    measure: Measure,
    times: Floats,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> list[pd.DataFrame]:
    """A table for each fit. The pseudo-outcomes are made here, and the workers solve."""
    fits = [_Earlier(fit.analysis, fit.solution, fit.record, measure) for fit in solved]
    recorded = [_as_recorded(times, fit) for fit in fits]
    rising = [np.unique(own) for own in recorded]
    tasks = [(k, time) for k, own in enumerate(rising) for time in own]
    outcomes = (endog for fit, own in zip(fits, rising, strict=True) for endog in fit.outcomes(own))
    done = dict(
        parallel.run_tasks(
            _at_time,
            (fits, check_alpha(alpha)),
            tasks,
            inputs=((*task, endog) for task, endog in zip(tasks, outcomes, strict=True)),
            n_jobs=n_jobs,
            progress=progress,
            label="Times",
        )
    )
    names, index = fits[0].record.labels.params, pd.Index(times, name="time")
    columns = [column for name in names for column in (name, *(f"{name}_{p}" for p in _PARTS))]
    return [
        pd.DataFrame(np.array([done[k, time] for time in own]), index, columns)
        for k, own in enumerate(recorded)
    ]


def over_time(
    fits: Sequence[Solved], times: Any, alpha: float, n_jobs: int | None, progress: bool | None
) -> list[pd.DataFrame]:
    measure = fits[0].record.labels.measure
    if times is None:
        inner = np.linspace(0, measure.horizon, _TABULATED + 1)[1:-1]
        times = [*(float(f"{time:.15g}") for time in inner), measure.horizon]
    return _curves_of(fits, measure, _read_grid(times, measure.horizon), alpha, n_jobs, progress)


def pool_curves(
    each: Sequence[pd.DataFrame], complete_df: float, alpha: float, use_t: bool
) -> pd.DataFrame:
    """Rubin's rules at each time."""
    table = each[0].copy()
    for name in table.columns[:: 1 + len(_PARTS)]:
        values = np.array([one[name] for one in each])
        variances = np.array([np.diag(one[f"{name}_std_err"] ** 2) for one in each])
        # Before an arm's first event its mean is known, and the first fit's row stands.
        varies = variances.any(axis=(0, 1))
        rubin = Rubin(values, variances, complete_df).of(np.eye(len(table))[varies])
        frame = rubin.frame(alpha, None, use_t)[["estimate", *_PARTS]]
        table.loc[varies, [name, *(f"{name}_{part}" for part in _PARTS)]] = frame.to_numpy()
    return table


@dataclass(frozen=True)
class DrawnCurves:
    """Each arm's curve, made monotone and kept within 0 and 1."""

    times: Floats
    bands: dict[str, Floats]  # the estimate, the lower limit and the upper, by times
    followed: dict[str, Floats]  # the times of the arm's rows, sorted
    is_survival: bool
    has_every_step: bool


def _monotone(values: Floats) -> Floats:
    """Midway between the least rising curve above the values, and the greatest below."""
    above, below = np.maximum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1]
    return np.clip((above + below) / 2, 0, 1)


def curves_to_draw(
    fit: Solved, survival: Any, alpha: float, n_jobs: int | None, progress: bool | None
) -> DrawnCurves:
    labels, study = fit.record.labels, fit.analysis.study
    measure = labels.measure
    horizon, follow_up = measure.horizon, study.follow_up
    assert follow_up is not None
    survival = measure.kind == "rmst" if survival is None else check_flag("survival", survival)
    if survival and measure.kind == "risk" and measure.competing:
        raise DataError(
            "survival=True does not apply to the risk of one of several competing events: one "
            "minus that risk is no one's survival. Fit measure='rmst' for the event-free curve."
        )
    steps = np.unique(follow_up.time[follow_up.events(horizon, measure.cause)])
    times = steps
    if len(steps) > _DRAWN:
        shares = np.linspace(0, 1, _DRAWN // 2)
        times = np.append(shares * horizon, np.quantile(steps, shares, method="nearest"))
    times = np.unique([0, *times, horizon])
    [table] = _curves_of([fit], replace(measure, kind="risk"), times, alpha, n_jobs, progress)
    bands = {}
    for arm, name in zip(study.arms, labels.params[-len(study.arms) :], strict=True):
        columns = (name, f"{name}_ci_lower", f"{name}_ci_upper")
        risks = np.array([_monotone(table[column].to_numpy()) for column in columns])
        bands[arm] = 1 - risks[[0, 2, 1]] if survival else risks
    followed = {arm: np.sort(follow_up.time[rows]) for arm, rows in study.arms.items()}
    return DrawnCurves(times, bands, followed, survival, len(steps) <= _DRAWN)
