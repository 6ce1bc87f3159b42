"""Turning a mask or a query string into the rows of a domain."""

from __future__ import annotations

import inspect
import re
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.exceptions import DataError
from drsurvey.inputs.columns import suggestion
from drsurvey.survey.arguments import find_column

# Quoted text, attributes, calls and @variables are matched only so that they are passed over.
_TOKEN = re.compile(
    r"""
    "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | [@.]\s*\w+ | \d\w* | \w+\s*\(
    | (?: `(?P<quoted>[^`]+)` | (?P<name>\w+) )
      (?P<handled>\s*\.\s*(?:isna|isnull|notna|notnull|fillna)\b)?
    """,
    re.VERBOSE,
)


def read_domain(data: pd.DataFrame, condition: Any) -> Bools:
    """The rows known to meet a condition."""
    if not isinstance(condition, str):
        return _read_mask(data, condition)
    try:
        answer = data.eval(condition, engine="python", **_callers_scope())
    except Exception as error:  # a query is the user's code, and can fail in any way
        unknown = re.match(r"name '(.+)' is not defined", str(error))
        hint = suggestion(unknown[1], data.columns) if unknown else ""
        raise DataError(
            f"The query {condition!r} fails on the survey: {error}.{hint} Write a condition on "
            "its columns, such as 'age >= 65', with @ before your own variables."
        ) from error
    if isinstance(answer, pd.DataFrame):
        raise DataError(f"The query {condition!r} assigns to the survey. Write == to compare.")
    return _read_mask(data, answer) & _known(data, condition)


def _read_mask(data: pd.DataFrame, mask: Any) -> Bools:
    values = find_column(data, mask, "subset").values
    known = values.notna().to_numpy()
    if values.dtype.kind != "b" and not values[known].isin([True, False, 0, 1]).all():
        raise DataError(
            "The subset of the survey must be true or false in each row. Give a comparison, "
            "such as 'age >= 65' or survey['age'] >= 65."
        )
    inside = np.zeros(len(data), dtype=bool)
    inside[known] = values[known].to_numpy(dtype=bool)
    return inside


def _known(data: pd.DataFrame, query: str) -> Bools:
    """Rows with a value in each column of the query, unless it deals with missing ones itself.

    pandas would count a missing value as meeting ``x != 1``, in some dtypes and not in others.
    """
    tokens = [(t["quoted"] or t["name"], t["handled"]) for t in _TOKEN.finditer(query)]
    names = {name for name, _ in tokens} - {name for name, handled in tokens if handled}
    used = [name is not None and name in names for name in data.columns]
    return data.loc[:, used].notna().all(axis=1).to_numpy(dtype=bool)


def _callers_scope() -> dict[str, Any]:
    """The variables of the nearest caller outside the package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("drsurvey."):
        frame = frame.f_back
    if frame is None:
        return {}
    return {"local_dict": {**frame.f_globals, **frame.f_locals}, "global_dict": {}}
