"""From an outcome and its companions to the numbers whose mean is estimated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.data.column_arguments import find_column
from drsurvey.data.formulas.expressions import describe
from drsurvey.data.formulas.factors import Evaluated, Factor, learn
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.messages import count
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, MissingDataWarning, Note
from drsurvey.outcomes import event_times
from drsurvey.outcomes.amounts import (
    check_counts,
    missing_exposure,
    read_exposure,
    repeat_rows,
)
from drsurvey.outcomes.auxiliary import Companion
from drsurvey.outcomes.measure import FollowUp, Measure
from drsurvey.outcomes.plain_outcome import check_outcome, read_outcome
from drsurvey.study.options import ModelOptions
from drsurvey.study.rows import NOT_IF_CENSORED, TOLERATED_LOSS

_LINEAR_RISK = (
    "The risk is modelled as Gaussian, so predict() can leave 0 to 1. family=Binomial() keeps it "
    "inside."
)


def for_outcome(options: ModelOptions, family_given: bool) -> ModelOptions:
    """Refuse the keywords of an outcome that do not go together. A rate's family is Poisson."""
    timed = [name for name in ("exposure", "offset") if getattr(options, name) is not None]
    if options.status is None:
        for name in ("horizon", "measure", "cause"):
            if getattr(options, name) is not None:
                raise DataError(
                    f"{name} applies to a time to an event, which needs its status: write "
                    '"Surv(time, event) ~ terms", or give status=.'
                )
    elif timed:
        raise DataError(
            f"{timed[0]} does not apply with status: a time to an event is its own follow-up. "
            "For a rate of events, make their number the outcome and leave status out."
        )
    if len(timed) == 2:
        raise DataError("exposure and offset, its log, say the same thing. Give one of them.")
    is_rmst = isinstance(options.measure, str) and options.measure == "rmst"
    if isinstance(options.family, families.Binomial) and (timed or is_rmst):
        raise DataError(
            f"The Binomial family does not apply with {timed[0] if timed else 'an rmst'}, whose "
            "means are not probabilities. Leave family out."
        )
    return replace(options, family=families.Poisson()) if timed and not family_given else options


@dataclass(frozen=True)
class Outcome:
    """As a `Study` holds them."""

    endog: Floats
    measure: Measure
    follow_up: FollowUp | None = None
    exposure: Floats | None = None

    def observed(self, arms: Mapping[str, Ints]) -> Mapping[str, Ints]:
        """Each arm's rows that have an outcome."""
        if self.exposure is None:
            return arms
        return {arm: rows[self.exposure[rows] > 0] for arm, rows in arms.items()}

    def check(self, name: str, arms: Mapping[str, Ints], family: Any) -> list[Note]:
        """Refuse an outcome that has no estimate in some arm."""
        if self.follow_up is not None:
            notes = event_times.check_follow_up(self.follow_up, self.measure, arms, name)
            linear = self.measure.kind == "risk" and isinstance(family, families.Gaussian)
            return notes + [Note(_LINEAR_RISK)] * linear
        if self.exposure is None:
            return check_outcome(name, self.endog, arms, family)
        seen = self.exposure > 0
        position = np.cumsum(seen) - 1
        observed = {arm: position[rows] for arm, rows in self.observed(arms).items()}
        for arm, rows in observed.items():
            if len(rows) < 2:
                raise DataError(
                    f"The outcome {name} is known in {count(len(rows), 'row')} of the {arm} arm, "
                    "too few to estimate from. Check how it was read."
                )
        # Dividing by the exposure and multiplying again does not always give a count back.
        values = (self.endog * self.exposure)[seen]
        values = np.rint(values) if np.allclose(values, np.rint(values), 1e-12, 0) else values
        notes = check_counts(name, values, observed) if self.measure.kind == "rate" else []
        return notes + check_outcome(name, values, observed, family)


@dataclass(frozen=True)
class OutcomeReader:
    factor: Factor
    companions: Mapping[str, Companion]
    scope: Scope
    options: ModelOptions

    @property
    def _timer(self) -> Companion | None:
        return self.companions.get("exposure") or self.companions.get("offset")

    @property
    def _keeps_missing(self) -> bool:
        """Whether rows without an outcome still count, in the sample that the arms stand for."""
        options = self.options
        stands_for = options.sample_only is not None or options.survey is None
        return stands_for and options.missing == "drop"

    def people(self, sample: Table, n_columns: int) -> Table:
        """The table with a row for each person."""
        frequency = self.companions.get("freq_weights")
        return sample if frequency is None else repeat_rows(sample, frequency.on(sample), n_columns)

    def _gaps(self, sample: Table) -> Iterator[tuple[str, Bools]]:
        for column in self.factor.needs():
            yield column, sample.missing(column)
        if self._timer is not None:
            yield self._timer.name, missing_exposure(self._timer.on(sample))

    def gaps(self, sample: Table) -> dict[str, Bools]:
        """Where the outcome is missing, if that drops the row."""
        return (
            {} if "status" in self.companions or self._keeps_missing else dict(self._gaps(sample))
        )

    def read(self, sample: Table) -> tuple[Outcome, Evaluated, list[Note]]:
        frequency = self.companions.get("freq_weights")
        if "status" in self.companions:
            outcome, notes = self._censored(sample)
            evaluated = learn(self.factor, [sample], self.scope)
        else:
            outcome, evaluated, notes = self._plain(sample)
        measure = replace(outcome.measure, frequency=frequency.name if frequency else None)
        return replace(outcome, measure=measure), evaluated, notes

    def _censored(self, sample: Table) -> tuple[Outcome, list[Note]]:
        options, status = self.options, self.companions["status"]
        measure = event_times.read_horizon(
            options.horizon, options.measure, options.cause, status.name
        )
        plain = describe(self.factor.code).plain
        source = find_column(sample.frame, plain, "the time", "sample") if plain else self.factor
        times = event_times.read_times(Companion("time", source, self.scope).on(sample))
        codes, notes = status.read(sample)
        follow_up = FollowUp(times, event_times.read_status(codes))
        measure = replace(measure, competing=bool(follow_up.status.max() > 1))
        if not status.is_literal:
            notes += event_times.doubt_codes(follow_up.status, measure, options.cause is not None)
        notes += event_times.check_codes(follow_up.status, measure)
        return Outcome(follow_up.crude(measure), measure, follow_up), notes

    def _plain(self, sample: Table) -> tuple[Outcome, Evaluated, list[Note]]:
        name, timer, seen = self.factor.name, self._timer, np.ones(len(sample), dtype=bool)
        for _, gap in self._gaps(sample) if self._keeps_missing else ():
            seen &= ~gap
        if not seen.any():
            raise DataError(f"The outcome {name} is missing in every sample row used.")
        observed = sample.narrow(seen)
        evaluated = learn(self.factor, [observed], self.scope)
        values = read_outcome(evaluated)
        if timer is None and seen.all():
            return Outcome(values, Measure()), evaluated, []
        endog, exposure = np.zeros(len(seen)), seen.astype(float)
        measure, notes = Measure(n_unobserved=int((~seen).sum())), list[Note]()
        if timer is not None:
            is_log = timer.keyword == "offset"
            given, notes = timer.read(observed)
            exposure[seen], doubts = read_exposure(given, is_log, observed)
            notes += doubts
            unit = timer.logged_column() or (f"exp({timer.name})" if is_log else timer.name)
            measure = replace(measure, kind="rate", exposure=unit)
        endog[seen] = values / exposure[seen]
        return Outcome(endog, measure, None, exposure), evaluated, notes + _unobserved(name, seen)


def _unobserved(name: str, seen: Bools) -> list[Note]:
    if seen.all():
        return []
    share = 1 - seen.mean()
    text = (
        f"The outcome {name} is missing in {(~seen).sum():,} of the sample's {len(seen):,} rows "
        f"({share:.1%}). They stay in the sample with a weight of 0, and each arm's treatment "
        "model is that of being in the arm and observed. That holds if the terms and the arm "
        f"explain who is missing. {NOT_IF_CENSORED}"
    )
    return [Note(text, MissingDataWarning if share > TOLERATED_LOSS else None)]
