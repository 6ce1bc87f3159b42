"""Deciding whether an expression is given a column as text or as numbers.

"250.00" may be a diagnosis code or a measurement. The syntax of the expression usually tells which.
Where it does not, as when the column is passed to the user's function, the expression is evaluated
on text that raises if it is used as a number, and at most once more on numbers.
"""

import numbers
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from drsurvey.data.columns import spelt_number, tidy
from drsurvey.data.expressions.usage import Usage
from drsurvey.data.levels import Coded, as_level, encode, stack_parts
from drsurvey.data.messages import listing, show
from drsurvey.data.spellings import folded
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError

_Result = TypeVar("_Result")


def is_used_as_text(code: str, column: str, usage: Usage, labels: Sequence[Any]) -> bool:
    """Whether `code` is to be given a column's text, rather than the numbers that it spells.

    `labels` are the column's distinct cells. A column that is needed in both forms is refused.
    """
    roles = usage.roles
    if not by_number(labels) or (usage.text_keys and usage.concatenated):
        return True
    if "number" not in roles and (usage.text_keys or not usage.keys):
        is_text = bool(usage.text_keys or roles & {"text", "text lookup", "unknown"})
        return is_text or ("returned" in roles and has_synonyms(labels))
    if "text" in roles or ("text lookup" in roles and not usage.text_keys):
        _raise_text_and_number(code, column)
    return False


def check_number_lookups(code: str, column: str, usage: Usage, labels: Sequence[Any]) -> None:
    """Refuse to look up text in a column that is read as numbers, if that would miss rows."""
    if usage.text_keys and (
        has_synonyms(labels) or by_number({*usage.text_keys} - {*usage.literals})
    ):
        _raise_text_and_number(code, column)


def _raise_text_and_number(code: str, column: str) -> NoReturn:
    raise DataError(
        f"{code} uses {column} both as text and as a number. Where it is a number, write "
        f"{column}.astype(float)."
    )


def evaluate_with_fallback(
    code: str,
    evaluate: Callable[[bool], _Result],
    undecided: Mapping[str, Usage],
    is_plausible: Callable[[_Result], bool],
) -> _Result:
    """Return ``evaluate(False)``, or ``evaluate(True)`` if that fails or is not plausible.

    The first call is given the `undecided` columns as guarded text, and the second as numbers. If
    there are several and the code also holds text, it is not known which of them are numbers.
    """
    first: Any
    try:
        if is_plausible(first := evaluate(False)):
            return first
    except (Exception, _UsedAsNumber) as error:
        first = error
    try:
        second = evaluate(True)
    except Exception:
        if isinstance(first, _UsedAsNumber):
            _raise_undecided(code, undecided)
        if isinstance(first, Exception):
            raise first from first.__cause__
        return first
    if not (isinstance(first, BaseException) or is_plausible(second)):
        return first
    if len(undecided) > 1 and any(usage.may_meet_numerals for usage in undecided.values()):
        _raise_undecided(code, undecided)
    return second


def _raise_undecided(code: str, columns: Collection[str]) -> NoReturn:
    raise DataError(
        f"It cannot be told whether {code} uses {listing(columns)} as text or as numbers: the text "
        "spells numbers. Write x.astype(float) for a column x of numbers, and x.astype(str) for "
        "one of codes."
    )


class _UsedAsNumber(BaseException):
    """Not an Exception, so that no handler in the user's function swallows it."""


def _guarded(method: str, refused: Callable[[Any], bool]) -> Callable[[Any, Any], Any]:
    def call(self: Any, other: Any) -> Any:
        if refused(other):
            raise _UsedAsNumber
        return getattr(str, method)(self, other)

    return call


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and value == value


class _Numeral(str):
    """Text that spells a number, and raises where Python would give "45" * 2 or "9" > "10"."""

    __hash__ = str.__hash__

    def __bool__(self) -> bool:
        if spelt_number(self) == 0:
            raise _UsedAsNumber
        return True


for _method in ("__eq__", "__ne__", "__mul__", "__rmul__"):
    setattr(_Numeral, _method, _guarded(_method, _is_number))
for _method in ("__add__", "__lt__", "__le__", "__gt__", "__ge__"):
    setattr(_Numeral, _method, _guarded(_method, lambda x: _is_number(x) or type(x) is _Numeral))


def guard(series: pd.Series) -> pd.Series:
    """Return a Series of text whose numerals raise if they are used as numbers."""
    if series.dtype != object:
        return series
    codes, found = pd.factorize(series)
    cells = [x if spelt_number(x) is None else _Numeral(x) for x in found]
    return label_series(codes, cells).set_axis(series.index)


def text_parts(
    tables: Sequence[Table], column: str, keys: Collection[Any] = (), *, searched: bool = False
) -> list[Coded]:
    """Encode each table's text. A table that stores numbers takes the spelling of the others.

    If the column is only `searched` for `keys`, the spelling of the other numbers does not matter.
    """
    texts = [table.text(column) for table in tables]
    parts = [None if t is None else encode(t) for t in texts]
    if None not in parts:
        return [part for part in parts if part]
    written = by_number(level for part in parts if part for level in part.levels)
    plain = bool(written) and all(found == {show(n)} for n, found in written.items())
    written = by_number(tidy(key) for key in keys if isinstance(key, str)) | written

    def spelt(table: Table) -> Coded:
        coded = encode(table[column])
        options = [written.get(n, {show(n)} if plain or searched else set()) for n in coded.levels]
        if any(len(found) != 1 for found in options):
            raise_for_numbers(table, column)
        return Coded(coded.codes, [min(found) for found in options])

    return [part or spelt(table) for part, table in zip(parts, tables, strict=True)]


def raise_for_numbers(table: Table, column: str) -> NoReturn:
    """Refuse a column that is stored as numbers where text codes are needed."""
    raise DataError(
        f"Column {column!r} is used as text, but the {table.name} holds it as numbers, such as "
        f"{listing(encode(table[column]).levels[:3])}, which have lost any leading or trailing "
        f"zeros. Read it as text, with dtype={{{column!r}: str}}."
    )


def stack_text(
    tables: Sequence[Table], column: str, keys: Collection[Any] = (), *, searched: bool = False
) -> Coded:
    """Encode the text of several tables, stacked in order."""
    return stack_parts(text_parts(tables, column, keys, searched=searched))


def by_number(labels: Any) -> dict[Any, set[str]]:
    """Group the labels that spell numbers by the number that they spell."""
    found: dict[Any, set[str]] = {}
    for label in labels:
        if isinstance(label, str) and (number := spelt_number(label)) is not None:
            found.setdefault(number, set()).add(label)
    return found


def has_synonyms(labels: Any) -> bool:
    """Whether two labels spell the same number, as "250.0" and "250.00" do."""
    return any(len(spellings) > 1 for spellings in by_number(labels).values())


def spell_as_keys(labels: Sequence[Any], keys: Collection[Any], *, caseless: bool) -> list[Any]:
    """Replace each label by the key that means it: padded text, a number or an interval."""
    text = [key for key in keys if isinstance(key, str)]
    exact = {tidy(key): key for key in text} | {key: key for key in text}
    near: dict[Any, Any] = {folded(key): key for key in text} if caseless else {}
    near |= {folded(str(key)): key for key in keys if isinstance(key, pd.Interval)}
    labels = [exact.get(x) or (near.get(folded(x), x) if near else x) for x in labels]
    sought = {key for key in keys if isinstance(key, numbers.Real)}
    return [as_level(x) if sought and as_level(x) in sought else x for x in labels]


def label_series(codes: Any, labels: Sequence[Any], *, ordered: bool = False) -> pd.Series:
    """The Series of the labels at these codes: of objects, or an ordered Categorical."""
    if ordered:
        merged, distinct = pd.factorize(np.array([*labels, None], dtype=object))
        categories = pd.Index(distinct, dtype=object)
        return pd.Series(pd.Categorical.from_codes(merged[codes], categories, ordered=True))
    return pd.Series(np.array([*labels, np.nan], dtype=object)[codes], dtype=object)


def integer_series(tables: Sequence[Table], column: str, *, boolean: bool) -> pd.Series:
    """A numeric column of the stacked tables as integers or booleans, if its values allow."""
    parts = []
    for table in tables:
        if table.dtype(column).kind == "i":  # floats would round long record numbers
            parts.append(table.frame[column].iloc[table.rows])
        else:
            parts.append(pd.Series(table[column]))
    try:
        whole = pd.concat([part.astype("Int64") for part in parts], ignore_index=True)
        whole = whole.astype("boolean") if boolean else whole
    except (TypeError, ValueError, OverflowError):
        return pd.Series(np.concatenate([table[column] for table in tables]))
    return whole if whole.hasnans else whole.astype(whole.dtype.numpy_dtype)
