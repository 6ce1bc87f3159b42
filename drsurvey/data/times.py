"""Columns of dates and durations, which an expression may compare or turn into numbers."""

import contextlib
import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def as_times(series: pd.Series) -> pd.Series | None:
    """A column of dates, durations or periods in pandas' own dtype, or None for any other."""
    if series.ndim != 1 or series.dtype.kind in "biuf":
        return None
    if isinstance(series.dtype, pd.CategoricalDtype):
        if as_times(pd.Series(series.dtype.categories)) is None:
            return None
        series = series.astype(object)
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind in "Mm":
        series = series.astype(object).where(series.notna(), None)
    if is_times(series):
        return series
    kind = pd.api.types.infer_dtype(series)
    with contextlib.suppress(TypeError, ValueError):  # several time zones, or a year out of range
        if kind.startswith("date"):
            series = pd.to_datetime(series)
        elif kind.startswith("timedelta"):
            series = pd.to_timedelta(series)
        elif kind == "period":
            series = pd.Series(pd.PeriodIndex(series), series.index)
    return series if is_times(series) else None


def is_times(value: Any) -> bool:
    """Whether a value is a Series with a dtype of dates, durations or periods."""
    return isinstance(value, pd.Series) and (
        value.dtype.kind in "Mm" or isinstance(value.dtype, pd.PeriodDtype)
    )


def describe_times(series: pd.Series) -> str:
    """What a column holds, in words that are equal for columns that can be stacked."""
    if series.dtype.kind == "M":
        return f"dates in the time zone {series.dt.tz}" if series.dt.tz else "dates"
    return "durations" if series.dtype.kind == "m" else f"periods of {series.array.freqstr}"


def parsed_if_dates(value: Any, others: Iterable[Any]) -> Any:
    """Read a column of text as dates, year first, if it is compared with dates."""
    has_dates = any(isinstance(x, datetime.date | np.datetime64) and x == x for x in others)
    if has_dates and isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) == "string":
        try:
            return pd.to_datetime(value, format="ISO8601")
        except ValueError:
            raise TypeError("it compares text with a date. Use pd.to_datetime() first") from None
    return value


def comparable(value: Any, other: Any) -> Any:
    """Read a date, "2020-01-31", 20200131 or "3 days" as the column `other` holds its times.

    pandas would find some of them unequal to every row, without complaint.
    """
    if not is_times(other):
        return value
    if other.dtype.kind == "m":
        return pd.Timedelta(value) if isinstance(value, str) else value
    if other.dtype.kind != "M":
        return pd.Period(value, other.array.freq) if isinstance(value, str) else value
    if isinstance(value, str) or type(value) in (int, datetime.date):
        time = pd.Timestamp(str(value))
        value = time if time.tz else time.tz_localize(other.dt.tz)
    is_time = isinstance(value, datetime.datetime) and value is not pd.NaT
    if is_time and (value.tzinfo is None) != (other.dt.tz is None):
        raise TypeError("only one of the times compared has a time zone. Use tz_localize()")
    return value
