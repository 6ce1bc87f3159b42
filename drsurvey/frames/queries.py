"""Turning a mask or a query string into the rows of a domain."""

import inspect
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.exceptions import DataError
from drsurvey.frames.columns import read_column
from drsurvey.frames.given import find_column
from drsurvey.frames.wording import suggestion

# Attributes, numbers and calls are matched only so that they are not taken for columns.
_TOKEN = re.compile(
    r"""
    (?P<text>"(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*') | @(?P<variable>\w+)
    | \.\s*\w+ | \d\w* | \w+\s*\(
    | (?: `(?P<quoted>[^`]+)` | (?P<name>\w+) ) (?: \s*\.\s*(?P<attribute>\w+) )?
    """,
    re.VERBOSE,
)
_HANDLES_MISSING = frozenset({"isna", "isnull", "notna", "notnull", "fillna"})


def read_domain(data: pd.DataFrame, condition: Any, owner: str) -> Bools:
    """The rows known to meet a condition."""
    if not isinstance(condition, str):
        return _known_true(data, condition, owner)
    scope = _callers_scope()
    attributes, texts = _scan(condition, scope)
    frame, known = data.copy(deep=False), np.ones(len(data), dtype=bool)
    for name in attributes.keys() & set(data.columns):
        values = find_column(data, name, "subset", owner).values
        if not attributes[name] & {"cat", "dt"}:
            values = _comparable(values, texts, as_text="str" in attributes[name])
            frame[name] = values.array
        # pandas counts a missing value as meeting `x != 1` in some dtypes and not in others.
        if not attributes[name] & _HANDLES_MISSING:
            known &= values.notna().to_numpy()
    try:
        answer = frame.eval(condition, engine="python", local_dict=scope, global_dict={})
    except Exception as error:  # a query is the user's code, and can fail in any way
        unknown = re.match(r"name '(.+)' is not defined", str(error))
        hint = suggestion(unknown[1], data.columns) if unknown else ""
        raise DataError(
            f"The query {condition!r} fails on the {owner}: {error}.{hint} Write a condition on "
            "its columns, such as 'age >= 65', with @ before your own variables."
        ) from error
    if isinstance(answer, pd.DataFrame):
        raise DataError(f"The query {condition!r} assigns to the {owner}. Write == to compare.")
    return _known_true(data, answer, owner) & known


def _known_true(data: pd.DataFrame, mask: Any, owner: str) -> Bools:
    values = find_column(data, mask, "subset", owner).values
    known = values.notna().to_numpy()
    if values.dtype.kind != "b" and not values[known].isin([True, False, 0, 1]).all():
        raise DataError(
            f"The subset of the {owner} must be true or false in each row. Give a comparison, "
            f"such as 'age >= 65' or {owner}['age'] >= 65."
        )
    inside = np.zeros(len(data), dtype=bool)
    inside[known] = values[known].to_numpy(dtype=bool)
    return inside


def _scan(query: str, scope: dict[str, Any]) -> tuple[dict[str, set[str]], set[str]]:
    """The names in a query with the attributes asked of each, and the text that it mentions."""
    attributes: dict[str, set[str]] = {}
    texts: set[str] = set()
    for token in _TOKEN.finditer(query):
        if token["text"]:
            texts.add(token["text"][1:-1])
        elif token["variable"]:
            value = scope.get(token["variable"])
            items = (
                value
                if isinstance(value, Collection) and pd.api.types.is_list_like(value)
                else [value]
            )
            texts.update(item for item in items if isinstance(item, str))
        elif name := token["quoted"] or token["name"]:
            attributes.setdefault(name, set()).add(token["attribute"])
    return attributes, texts


def _comparable(values: pd.Series, texts: set[str], *, as_text: bool) -> pd.Series:
    """A column as a formula would read it, so that how a file stored it does not matter.

    Labels that spell numbers stay labels if the query treats them so, as in ``state == '06'``.
    """
    dtype = values.dtype
    if dtype.kind in "bmM" or getattr(dtype, "ordered", False):
        return values
    if dtype.kind in "iu":
        return values if dtype.itemsize == 8 else values.astype("Int64")
    try:
        read = read_column(values, "frame", str(values.name))
    except DataError:  # dates and other objects, which only the query can make sense of
        return values
    if dtype.kind == "f":
        return pd.Series(read)
    if pd.api.types.infer_dtype(values) == "boolean":
        return values.astype("boolean")
    labels = pd.Series([_stripped(cell) for cell in values], dtype=object).where(pd.notna(read))
    if isinstance(read, np.ndarray) and not as_text and not labels.isin(texts).any():
        return pd.Series(read)
    return labels


def _stripped(cell: Any) -> Any:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    return cell.strip() if isinstance(cell, str) else cell


def _callers_scope() -> dict[str, Any]:
    """The variables of the nearest caller outside the package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("drsurvey."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
