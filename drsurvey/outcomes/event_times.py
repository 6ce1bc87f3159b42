"""Reading and checking follow-up times and their status."""

import datetime
import re

import numpy as np
import pandas as pd

from drsurvey._typing import Floats, Ints
from drsurvey.data.column_arguments import ColumnArgument
from drsurvey.data.columns import has_numeric_dtype, read_column
from drsurvey.data.messages import count, listing, show
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.outcomes.base import OutcomeValues

_MOST_CAUSES = 8
_STRAY_SHARE = 0.02
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]?\w{1,3}[-/. ]\d{2,4}\b)")


def check_not_dates(values: pd.Series, title: str) -> None:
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
    if has_numeric_dtype(known):
        days = known.to_numpy(float)
        is_date = 19e6 < days.min() <= days.max() < 21e6 and (days % 10_000 <= 1231).all()
    elif isinstance(first, str):
        is_date = bool(_DATE.match(first))
    else:
        is_date = isinstance(first, datetime.date | np.datetime64 | pd.Period)
    if is_date:
        raise DataError(
            f"{title} holds dates, not lengths of follow-up. Subtract the day on which follow-up "
            "began, as in (end - start).dt.days, after pd.to_datetime() if need be."
        )


def read_times(time: ColumnArgument) -> Floats:
    check_not_dates(time.values, time.title)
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


def read_status(status: ColumnArgument) -> Ints:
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


def warn_if_never_censored(values: OutcomeValues, name: str, cause_given: bool) -> list[Note]:
    """Several codes and hardly a 0 suggest that another code means censored, as R's 1 does."""
    assert values.status is not None
    codes = np.unique(values.status).tolist()
    events, n_censored = [code for code in codes if code], round(values.total(values.status == 0))
    if len(events) < 2 or n_censored > max(1, _STRAY_SHARE * values.total(1)):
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


def check_cause(status: Ints, name: str, cause: int | None) -> list[Note]:
    """Refuse a cause that does not occur, and say how any competing events are read."""
    codes = np.unique(status).tolist()
    events = [code for code in codes if code]
    if cause is not None and events and cause not in events:
        raise DataError(
            f"cause={cause} does not occur in the status {name}, whose codes are "
            f"{listing(codes)}. Choose the code of an event as cause=."
        )
    if len(events) < 2:
        return []
    if cause is None:
        return [Note(f"Each of the codes {listing(events)} of {name} ends the event-free time.")]
    others = listing(code for code in events if code != cause)
    text = (
        f"The event is {name} = {cause} (cause=). {name} = {others} competes with it: "
        "those people never have the event. Only 0 is censored."
    )
    return [Note(text)]
