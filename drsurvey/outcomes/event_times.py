"""Reading and checking times, their status and the horizon."""

import datetime
import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats, Ints
from drsurvey.checks import check_option, is_number
from drsurvey.data.column_arguments import GivenColumn
from drsurvey.data.columns import holds_numbers, read_column
from drsurvey.data.messages import count, listing, show, titled
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.outcomes.measure import FollowUp, Measure
from drsurvey.outcomes.plain_outcome import FEW_EVENTS

_MOST_CAUSES = 8
_STRAY_SHARE = 0.02
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]?\w{1,3}[-/. ]\d{2,4}\b)")
_SUBTRACT = (
    "Subtract the day on which follow-up began, as in (end - start).dt.days, after "
    "pd.to_datetime() if need be."
)


def read_horizon(horizon: Any, measure: Any, cause: Any, status: str) -> Measure:
    """The measure that the keywords ask for."""
    kind = "risk" if measure is None else measure
    check_option("measure", kind, ("risk", "rmst"))
    if horizon is None:
        raise DataError(
            "A time to an event needs horizon=, in the units of the times: the estimate is the "
            "risk by then, or the mean event-free time up to then. For five years in days, "
            "horizon=1826."
        )
    if not (is_number(horizon) and horizon > 0):
        raise DataError(
            f"horizon must be one positive number in the units of the times, not {horizon!r}. "
            "For several, fit the latest and use results.curve(times)."
        )
    if cause is not None and kind == "rmst":
        raise DataError(
            "cause does not apply with measure='rmst', which is the time free of every event. "
            "Leave it out, or use measure='risk'."
        )
    if cause is not None and (
        isinstance(cause, bool) or not isinstance(cause, Integral) or int(cause) < 1
    ):
        raise DataError(f"cause must be the status of an event (1, 2, ...), not {cause!r}.")
    return Measure(kind, status, float(horizon), None if kind == "rmst" else int(cause or 1))


def refuse_dates(values: pd.Series, title: str) -> None:
    """Refuse dates, in whatever type they come, and durations that do not say their unit."""
    known = values.dropna()
    if not len(known):
        return
    first = known.iloc[0]
    if isinstance(first, datetime.timedelta | np.timedelta64):
        raise DataError(
            f"{title} holds timedeltas, which leave the unit open. Make numbers of them, as with "
            "column.dt.days or column / pd.Timedelta(days=365.25)."
        )
    if holds_numbers(known):
        days = known.to_numpy(float)
        is_date = 19e6 < days.min() <= days.max() < 21e6 and (days % 10_000 <= 1231).all()
    elif isinstance(first, str):
        is_date = bool(_DATE.match(first))
    else:
        is_date = isinstance(first, datetime.date | np.datetime64 | pd.Period)
    if is_date:
        raise DataError(f"{title} holds dates, not lengths of follow-up. {_SUBTRACT}")


def read_times(time: GivenColumn) -> Floats:
    refuse_dates(time.values, time.title)
    values = time.numbers()
    time.refuse(
        np.isnan(values),
        "missing",
        "A row without an event needs the time at which it was last seen, and a status of 0. "
        "Do not impute it. Remove the rows that were never followed.",
    )
    time.refuse(
        ~np.isfinite(values) | (values < 0),
        "negative or infinite",
        "Times run from 0, when the arm was assigned, to the event or the last contact. Correct "
        "those rows, or remove the people whose event came before.",
    )
    return values.copy()  # they may be the user's own array


def read_status(status: GivenColumn) -> Ints:
    values = read_column(status.values, "sample", status.name)
    if not isinstance(values, np.ndarray):
        raise DataError(
            f"{status.title} has the labels {listing(values.categories)}, but must be 0 for "
            "censored and 1, 2, ... for events. Map the labels to those codes, or compare with "
            f"the event's, as in Surv(time, {status.name} == {show(values.categories[-1])})."
        )
    status.refuse(
        np.isnan(values),
        "missing",
        "If no event is known, the status is 0 and the time is that of the last contact.",
    )
    codes = np.unique(values)
    if len(codes) > _MOST_CAUSES + 1 or not np.isin(codes, np.arange(100)).all():
        raise DataError(
            f"{status.title} has the values {listing(codes)}, but must be 0 for censored and "
            f"1, 2, ... for up to {_MOST_CAUSES} kinds of event. Recode it, or check that the "
            "time comes first, as in Surv(time, event)."
        )
    return values.astype(np.intp)


def doubt_codes(status: Ints, measure: Measure, cause_given: bool) -> list[Note]:
    """Several codes and hardly a 0 suggest that another code means censored, as R's 1 does."""
    codes, name = np.unique(status).tolist(), measure.status
    events, n_censored = [code for code in codes if code], int(np.sum(status == 0))
    if len(events) < 2 or n_censored > max(1, _STRAY_SHARE * len(status)):
        return []
    meant = f"If the codes are right as they are, say so with Surv(time, I({name}))"
    if not n_censored:
        meant += ", or by a Categorical status that has 0 among its categories"
    if codes == [1, 2]:
        text = (
            f"The status {name} is 1 or 2 and never 0. Here 0 is censored, so that means two "
            "competing events and no censoring. If it is R's coding of 1 for censored and 2 for "
            f"an event, subtract 1, or write Surv(time, {name} == 2). {meant}."
        )
        if not cause_given:
            raise DataError(f"{text} To count both as the event, write Surv(time, {name} > 0).")
        return [Note(text, DataWarning)]
    zeros = f"0 in only {count(n_censored, 'row')}" if n_censored else "never 0"
    text = (
        f"The status {name} has the codes {listing(events)}, and is {zeros}. Only 0 is censored "
        f"here, so each of those is read as an event. If {events[0]} means censored, recode it as "
        f"0, and check cause=. {meant}."
    )
    return [Note(text, DataWarning)]


def check_codes(status: Ints, measure: Measure) -> list[Note]:
    """Say how codes other than 0 and 1 are read."""
    codes, name = np.unique(status).tolist(), measure.status
    events = [code for code in codes if code]
    if measure.cause is not None and events and measure.cause not in events:
        raise DataError(
            f"cause={measure.cause} does not occur in the status {name}, whose codes are "
            f"{listing(codes)}. Choose the code of an event as cause=."
        )
    if len(events) < 2:
        return []
    if measure.cause is None:
        return [Note(f"Each of the codes {listing(events)} of {name} ends the event-free time.")]
    others = listing(code for code in events if code != measure.cause)
    text = (
        f"The event is {name} = {measure.cause} (cause=). {name} = {others} competes with it: "
        "those people never have the event. Only 0 is censored."
    )
    return [Note(text)]


def check_follow_up(
    follow_up: FollowUp, measure: Measure, arms: Mapping[str, Ints], name: str
) -> list[Note]:
    """Each arm must be followed up to the horizon, and have events by then."""
    horizon = measure.horizon
    parts = {arm: follow_up.take(rows) for arm, rows in titled(arms).items()}
    last = {arm: part.time.max() for arm, part in parts.items()}
    arm = min(last, key=last.__getitem__)
    if horizon > last[arm]:
        raise DataError(
            f"horizon={horizon:.12g} is past the follow-up of the {arm}, whose longest {name} is "
            f"{last[arm]:.12g}. Choose an earlier horizon, in the same unit as {name}."
        )
    counts = {arm: int(part.events(horizon, measure.cause).sum()) for arm, part in parts.items()}
    arm = min(counts, key=counts.__getitem__)
    if not counts[arm]:
        raise DataError(
            f"The {arm} has no events ({measure.event}) by horizon={horizon:.12g}, so its "
            "estimate would have no standard error. Choose a later horizon, or check the status."
        )
    if np.ptp(follow_up.crude(measure)) == 0:
        raise DataError(
            f"Every sample row used has the same outcome by horizon={horizon:.12g}, so there is "
            "nothing to estimate. Choose another horizon."
        )
    if counts[arm] >= FEW_EVENTS:
        return []
    text = (
        f"The {arm} has only {counts[arm]} events ({measure.event}) by the horizon. With so "
        "few, the models may have no solution and the intervals may be too short."
    )
    return [Note(text, DataWarning)]
