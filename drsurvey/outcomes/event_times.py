"""Reading and checking follow-up times, and tying those that differ only by rounding."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats, Ints
from drsurvey.data.column_arguments import ColumnArgument
from drsurvey.data.columns import has_numeric_dtype
from drsurvey.exceptions import DataError
from drsurvey.outcomes.base import OutcomeValues

TOLERANCE = 2.0**-26  # R's: the square root of the precision of a float64
SINGLE_TOLERANCE = 3 * 2.0**-23  # a few roundings to float32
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


def _rounding_tolerance(time: Floats, dtypes: Iterable[Any]) -> float:
    """The relative difference up to which times are tied, given the types that they came in."""
    with np.errstate(over="ignore"):
        was_single = (time.astype(np.float32) == time).all()
    was_single |= any(d.kind == "f" and getattr(d, "itemsize", 8) == 4 for d in dtypes)
    return SINGLE_TOLERANCE if was_single and (time != np.rint(time)).any() else TOLERANCE


def tie_margins(distinct: Floats, at: Floats, tolerance: float) -> Floats:
    """How far from each of `at` a time may lie and be tied with it.

    A difference of dates has the rounding error of the dates, however short it is. So times below
    the median have the median's margin.
    """
    return tolerance * np.maximum(at, np.median(distinct))


def tie_times(time: Floats, horizon: float, tolerance: float) -> Floats:
    """Give one value to times that differ only by rounding, as aeqSurv() does in R's survival.

    That value is the least of them, or else the horizon or 0 if it is among them.
    """
    distinct, codes = np.unique(np.append(time, [0, horizon]), return_inverse=True)
    starts = np.diff(distinct, prepend=-np.inf) > tie_margins(distinct, distinct, tolerance)
    tied, codes = distinct[starts], (starts.cumsum() - 1)[codes]
    tied[codes[-2:]] = 0, horizon
    return tied[codes[:-2]]


def read_times(time: ColumnArgument, horizon: float, dtypes: Iterable[Any]) -> tuple[Floats, float]:
    """The times after tying, and the tolerance for that."""
    check_not_dates(time.values, time.title)
    values = time.numbers()
    time.refuse(
        np.isnan(values),
        "missing",
        "A row without an event needs the time at which it was last seen, and a status of 0. "
        "Do not impute it. A row with an event needs the event's time, since removing it lowers "
        "the risk. Remove only the rows that were never followed.",
    )
    tolerance = _rounding_tolerance(values, [time.values.dtype, *dtypes])
    if np.isfinite(values).all():
        values = tie_times(values, horizon, tolerance)
    time.refuse(
        ~np.isfinite(values) | (values < 0),
        "negative or infinite",
        "Times run from 0, when the arm was assigned, to the event or the last contact. Correct "
        "those rows, or remove the people whose event came before.",
    )
    return values, tolerance


def is_complete(time: Floats, status: Ints) -> bool:
    """Whether the survival curve reaches 0: everyone at risk at the last time has an event."""
    return bool(status[time == time.max()].all())


def last_step(values: OutcomeValues) -> float:
    """How far a complete Kaplan-Meier curve falls for each person with the last time.

    It is 0 if no one is censored, since the curve is then the observed distribution.
    """
    assert values.time is not None and values.status is not None
    if values.status.all():
        return 0.0
    codes, counts = np.unique(values.time, return_inverse=True)[1], values.counts
    at_risk = np.bincount(codes, counts)[::-1].cumsum()[::-1]
    hazard = np.bincount(codes, counts * (values.status > 0)) / at_risk
    return float(np.prod(1 - hazard[:-1]) / at_risk[-1])
