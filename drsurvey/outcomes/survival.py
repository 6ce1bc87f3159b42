"""Right-censored times: the risk by a horizon, and the restricted mean survival time."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.arguments import ModelOptions
from drsurvey.checks import check_option, is_number
from drsurvey.data.column_arguments import find_column
from drsurvey.data.formulas.factors import fit_factor
from drsurvey.data.formulas.syntax import describe
from drsurvey.data.messages import arm_titles
from drsurvey.data.table import Table
from drsurvey.estimands import Arms, Estimand
from drsurvey.exceptions import DataError, Note
from drsurvey.outcomes import event_times
from drsurvey.outcomes.auxiliary import AuxiliaryColumn
from drsurvey.outcomes.base import Outcome, OutcomeSource, OutcomeValues, ReadOutcome, warn_if_few
from drsurvey.serialisation.stored_arrays import StoredArrays
from drsurvey.serialisation.values import POSITIVE

_LINEAR_RISK = Note(
    "The risk is modelled as Gaussian, so predict() can leave 0 to 1. family=Binomial() keeps it "
    "inside."
)


@dataclass(frozen=True)
class Survival(Outcome):
    """``Surv(time, status)``. The fit replaces it by an augmented IPCW pseudo-outcome."""

    is_censored = True
    is_restricted_mean: ClassVar[bool] = False
    assumption = (
        "Censoring must be independent of the event time, given the covariates and the arm."
    )
    tally_title = "Follow-up in the sample, up to the horizon"
    tally_columns = ("events", "competing", "censored", "complete", "person_time")
    layout = {"status": str, "horizon": float, "competing": bool}

    status: str
    horizon: float
    competing: bool  # whether the status has codes other than 0 and 1
    cause: int | None = None  # the status that is the event, or None for any but 0

    def __post_init__(self) -> None:
        if not self.horizon > 0:
            raise ValueError("its horizon is not positive")

    @abstractmethod
    def uncensored(self, time: Floats, status: Ints) -> Floats:
        """The outcome as it would be if no row were censored."""

    @classmethod
    def check_options(cls, options: ModelOptions) -> ModelOptions:
        for name in ("exposure", "offset"):
            if getattr(options, name) is not None:
                raise DataError(
                    f"{name} does not apply with status: a time to an event is its own follow-up. "
                    "For a rate of events, make their number the outcome and leave status out."
                )
        if options.horizon is None:
            raise DataError(
                "A time to an event needs horizon=, in the units of the times: the estimate is the "
                "risk by then, or the mean event-free time up to then. For five years in days, "
                "horizon=1826."
            )
        if not (is_number(options.horizon) and options.horizon > 0):
            raise DataError(
                "horizon must be one positive number in the units of the times, not "
                f"{options.horizon!r}. For several, fit the latest and use results.curve(times)."
            )
        return options

    @classmethod
    def missing(cls, source: OutcomeSource, sample: Table) -> dict[str, Bools]:
        return {}  # a missing time or status is refused: dropping it would bias the estimate

    @classmethod
    def read(cls, source: OutcomeSource, sample: Table) -> ReadOutcome:
        factor, options, column = source.factor, source.options, source.auxiliary["status"]
        plain = describe(factor.code).plain
        origin = find_column(sample.frame, plain, "the time", "sample") if plain else factor
        time = event_times.read_times(AuxiliaryColumn("time", origin, source.scope).on(sample))
        codes, notes = column.read(sample)
        status = event_times.read_status(codes)
        cause = None if cls.is_restricted_mean else int(options.cause or 1)
        competing = bool(status.max() > 1)
        outcome = cls(factor.name, column.name, float(options.horizon), competing, cause)
        endog = outcome.uncensored(time, status)
        values = OutcomeValues(endog, time=time, status=status, frequencies=sample.frequencies)
        if not column.is_literal:
            cause_given = options.cause is not None
            notes += event_times.warn_if_never_censored(values, column.name, cause_given)
        notes += event_times.check_cause(status, column.name, cause)
        return outcome, values, fit_factor(factor, [sample], source.scope), notes

    def check(self, values: OutcomeValues, arms: Arms, family: families.Family) -> list[Note]:
        """Each arm must be followed up to the horizon, and have events by then."""
        time, status = follow_up(values)
        arms, horizon = arm_titles(arms), f"horizon={self.horizon:.12g}"
        last = {arm: time[rows].max() for arm, rows in arms.items()}
        arm = min(last, key=last.__getitem__)
        if self.horizon > last[arm]:
            raise DataError(
                f"{horizon} is past the follow-up of the {arm}, whose longest {self.name} is "
                f"{last[arm]:.12g}. Choose an earlier horizon, in the same unit as {self.name}."
            )
        arm, n = values.smallest_total(self.events(values), arms)
        if not n:
            raise DataError(
                f"The {arm} has no events ({self.event}) by {horizon}, so its estimate would have "
                "no standard error. Choose a later horizon, or check the status."
            )
        if np.ptp(self.uncensored(time, status)) == 0:
            raise DataError(
                f"Every sample row used has the same outcome by {horizon}, so there is nothing to "
                "estimate. Choose another horizon."
            )
        return warn_if_few(n, f"The {arm} has only {n:.0f} events ({self.event}) by the horizon.")

    @property
    def event(self) -> str:
        """The event, in words."""
        named = self.competing and self.cause is not None
        return f"{self.status} = {self.cause}" if named else self.status

    @property
    def settings(self) -> dict[str, Any]:
        return {"horizon": self.horizon, "status": self.status, "cause": self.cause}

    @property
    def auxiliary_names(self) -> list[str]:
        return [self.status]

    def as_risk(self) -> Risk:
        """The cumulative incidence of the same event."""
        return Risk(**vars(self))

    def has_event(self, time: Floats, status: Ints, by: float | None = None) -> Bools:
        """The rows that have had the event by some time, which is by default the horizon."""
        is_event = status > 0 if self.cause is None else status == self.cause
        return is_event & (time <= (self.horizon if by is None else by))

    def recorded(self, values: OutcomeValues) -> Floats:
        return follow_up(values)[0]

    def events(self, values: OutcomeValues) -> Floats:
        return self.has_event(*follow_up(values)).astype(float)

    def is_followed_up(self, values: OutcomeValues, rows: Ints) -> bool:
        return bool(follow_up(values)[0][rows].max() >= self.horizon)

    def allows_containment(self, estimand: Estimand) -> bool:
        # A censored person's outcome stays uncertain, so a mean gets no finite-population
        # correction. An effect uses containment only in its tuning.
        return bool(estimand.effects)

    def tally_rows(self, values: OutcomeValues) -> list[np.ndarray]:
        time, status = follow_up(values)
        events, ended = self.has_event(time, status), (status > 0) & (time <= self.horizon)
        censored = (status == 0) & (time < self.horizon)
        competing, complete = ended & ~events, ~ended & ~censored
        return [events, competing, censored, complete, np.minimum(time, self.horizon)]

    def tally_ratios(self, tally: pd.DataFrame) -> dict[str, pd.Series]:
        return {"mean time": tally["person_time"] / tally["rows"]}

    def load_values(self, stored: StoredArrays, n: int) -> OutcomeValues:
        time = stored.numbers("sample/time", n, least=0)
        status = stored.integers("sample/status", n, 99)
        return OutcomeValues(stored.numbers("sample/outcome", n), None, time, status)


class Risk(Survival):
    """The cumulative incidence of one cause by the horizon."""

    layout = {**Survival.layout, "cause": POSITIVE}

    @classmethod
    def accepts(cls, options: ModelOptions) -> bool:
        return options.status is not None

    @classmethod
    def check_options(cls, options: ModelOptions) -> ModelOptions:
        if options.measure is not None:
            check_option("measure", options.measure, ("risk", "rmst"))
        cause = 1 if options.cause is None else options.cause
        if isinstance(cause, bool) or not isinstance(cause, Integral) or int(cause) < 1:
            raise DataError(f"cause must be the status of an event (1, 2, ...), not {cause!r}.")
        return super().check_options(options)

    def check(self, values: OutcomeValues, arms: Arms, family: families.Family) -> list[Note]:
        is_linear = isinstance(family, families.Gaussian)
        return super().check(values, arms, family) + [_LINEAR_RISK] * is_linear

    def uncensored(self, time: Floats, status: Ints) -> Floats:
        return self.has_event(time, status).astype(float)

    @property
    def quantity(self) -> str:
        return f"the risk of {self.event} by {self.name} = {self.horizon:.12g}"

    def is_binary(self, values: OutcomeValues) -> bool:
        return True

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, 1.0


class RestrictedMean(Survival):
    """The restricted mean survival time: the mean time free of every event, up to the horizon."""

    is_restricted_mean = True

    @classmethod
    def accepts(cls, options: ModelOptions) -> bool:
        measure = options.measure
        return options.status is not None and isinstance(measure, str) and measure == "rmst"

    @classmethod
    def check_options(cls, options: ModelOptions) -> ModelOptions:
        cls._check_not_binomial(options, "an rmst")
        if options.cause is not None:
            raise DataError(
                "cause does not apply with measure='rmst', which is the time free of every event. "
                "Leave it out, or use measure='risk'."
            )
        return super().check_options(options)

    def uncensored(self, time: Floats, status: Ints) -> Floats:
        return np.minimum(time, self.horizon)

    @property
    def quantity(self) -> str:
        return f"the time free of {self.status} up to {self.name} = {self.horizon:.12g}"

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, self.horizon


def follow_up(values: OutcomeValues) -> tuple[Floats, Ints]:
    """The times and statuses of a survival outcome."""
    assert values.time is not None and values.status is not None
    return values.time, values.status
