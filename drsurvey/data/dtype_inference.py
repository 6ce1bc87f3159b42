"""Columns as the frame holds them, and whether code means them so or as numbers.

"250.00" may be a diagnosis or a measurement, and only the code that reads it can tell. So the code
is tried on text that objects to being used as a number.
"""

import itertools
import numbers
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from drsurvey.data.columns import spelt_number, tidy
from drsurvey.data.levels import Coded, as_level, encode, stack_parts
from drsurvey.data.messages import listing, show
from drsurvey.data.spellings import folded
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError

Views = Mapping[str, pd.Series]
_MOST_TRIALS = 64


def text_parts(
    tables: Sequence[Table], column: str, keys: Collection[Any] = (), *, searched: bool = False
) -> list[Coded]:
    """Code each table's text. A frame that holds numbers gets the spelling of the others.

    A column that is only `searched` for `keys` needs no spelling of the numbers that are not keys.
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
    """Refuse numbers where codes are needed."""
    raise DataError(
        f"Column {column!r} is used as text, but the {table.name} holds it as numbers, such as "
        f"{listing(encode(table[column]).levels[:3])}, which have lost any leading or trailing "
        f"zeros. Read it as text, with dtype={{{column!r}: str}}."
    )


def stack_text(
    tables: Sequence[Table], column: str, keys: Collection[Any] = (), *, searched: bool = False
) -> Coded:
    """Code the text of several frames, one below the other."""
    return stack_parts(text_parts(tables, column, keys, searched=searched))


def by_number(labels: Any) -> dict[Any, set[str]]:
    """The labels that spell each number."""
    found: dict[Any, set[str]] = {}
    for label in labels:
        if isinstance(label, str) and (number := spelt_number(label)) is not None:
            found.setdefault(number, set()).add(label)
    return found


def as_keys(labels: Sequence[Any], keys: Collection[Any], *, caseless: bool) -> list[Any]:
    """Spell labels as the keys that mean them are spelt, padding and all."""
    text = [key for key in keys if isinstance(key, str)]
    exact = {tidy(key): key for key in text} | {key: key for key in text}
    near = {folded(key): key for key in text} if caseless else {}
    return [exact.get(x) or (near.get(folded(x), x) if near else x) for x in labels]


def as_numeric_keys(labels: Sequence[Any], keys: Collection[Any]) -> list[Any]:
    """Make numbers of the labels that spell one of the numbers among the keys."""
    sought = {key for key in keys if not isinstance(key, str)}
    return [as_level(x) if sought and as_level(x) in sought else x for x in labels]


def text_series(codes: Any, labels: Sequence[Any], *, ordered: bool = False) -> pd.Series:
    """The Series that code is given."""
    if ordered:
        merged, distinct = pd.factorize(np.array([*labels, None], dtype=object))
        categories = pd.Index(distinct, dtype=object)
        return pd.Series(pd.Categorical.from_codes(merged[codes], categories, ordered=True))
    return pd.Series(np.array([*labels, np.nan], dtype=object)[codes], dtype=object)


def whole_series(tables: Sequence[Table], column: str, kind: str) -> pd.Series:
    """A numeric column as "integer" or "truth" values, if all its values are such."""
    parts = []
    for table in tables:
        if table.dtype(column).kind == "i":  # floats would round long record numbers
            parts.append(table.frame[column].iloc[table.rows].astype("Int64"))
        else:
            parts.append(pd.Series(table[column]))
    try:
        whole = pd.concat([part.astype("Int64") for part in parts], ignore_index=True)
        whole = whole.astype("boolean") if kind == "truth" else whole
    except (TypeError, ValueError, OverflowError):
        return pd.Series(np.concatenate([table[column] for table in tables]))
    return whole if whole.hasnans else whole.astype(whole.dtype.numpy_dtype)


class _UsedAsNumber(BaseException):
    """Not an Exception, so that no handler in the user's function swallows it."""


def _watched(method: str, objects_to: Any) -> Callable[[Any, Any], Any]:
    def call(self: Any, other: Any) -> Any:
        if isinstance(other, objects_to) and not (isinstance(other, float) and other != other):
            raise _UsedAsNumber
        return getattr(str, method)(self, other)

    return call


class _Numeral(str):
    """Text that spells a number, and objects where Python would silently treat it as text."""

    __hash__ = str.__hash__

    def __bool__(self) -> bool:
        if spelt_number(self) == 0:
            raise _UsedAsNumber
        return True


for _method in ("eq", "ne", "mul", "rmul"):
    setattr(_Numeral, f"__{_method}__", _watched(f"__{_method}__", (numbers.Real, np.bool_)))
for _method in ("add", "lt", "le", "gt", "ge"):
    setattr(_Numeral, f"__{_method}__", _watched(f"__{_method}__", (numbers.Real, _Numeral)))


def _watch(series: pd.Series) -> pd.Series:
    if series.dtype != object:
        return series
    codes, found = pd.factorize(series)
    cells = [x if spelt_number(x) is None else _Numeral(x) for x in found]
    return text_series(codes, cells).set_axis(series.index)


def choose_views(
    run: Callable[[Views], Any], texts: Views, wholes: Views, meant: Collection[str]
) -> set[str]:
    """Return the columns that code is to see as they are held, and not as floats.

    `run` evaluates the code to an array, with some columns replaced. `texts` are the columns whose
    text spells numbers, of which those in `meant` are known to be searched for text. `wholes` are
    those of integers or truth values.
    """

    def attempt(views: Views) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return run({name: view.copy() for name, view in views.items()})
        except (Exception, _UsedAsNumber):
            return None

    chosen = _choose_text(attempt, texts, meant) if texts else set()
    if chosen is None and wholes:
        chosen = _choose_text(lambda views: attempt({**wholes, **views}), texts, meant)
    views = {name: texts[name] for name in chosen or ()}
    if wholes and (whole := attempt({**views, **wholes})) is not None:
        floats = attempt(views)
        if floats is None:
            return {*views, *wholes}
        if not _agree(whole, floats):
            # Python's own integers do not overflow, so they show which of the two is right.
            exact = attempt(views | {name: view.astype(object) for name, view in wholes.items()})
            if _is_blank(floats) or (exact is not None and not _agree(exact, floats)):
                return {*views, *wholes}
    return set(views)


def _choose_text(
    attempt: Callable[[Views], Any], texts: Views, meant: Collection[str]
) -> set[str] | None:
    """As many columns as the code can take as text, or None if it fails whatever it is given."""
    watched = {name: _watch(view) for name, view in texts.items()}

    def given(names: Any) -> Any:
        return attempt({name: watched[name] for name in names})

    fewer = (c for size in range(len(texts)) for c in itertools.combinations(texts, size))
    for start in itertools.islice(itertools.chain([tuple(texts)], fewer), _MOST_TRIALS):
        if (result := given(start)) is not None:
            break
    else:
        return None if attempt(texts) is None else set(texts)
    chosen = set(start)
    for name in texts:
        if name not in chosen and (found := given({*chosen, name})) is not None:
            chosen, result = {*chosen, name}, found
    for name in [name for name in texts if name in chosen and name not in meant]:
        # The code may turn the text into numbers itself, or look for numbers and find none.
        found = given(chosen - {name})
        if found is not None and (
            _agree(found, result) or (_is_blank(result) and not _is_blank(found))
        ):
            chosen, result = chosen - {name}, found
    return chosen


def _agree(a: Any, b: Any) -> bool:
    if a.shape != b.shape:
        return False
    if object in (a.dtype, b.dtype):
        return bool(((a == b) | (pd.isna(a) & pd.isna(b))).all())
    return np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)


def _is_blank(result: Any) -> bool:
    """Whether a result is the same in every row that has one."""
    return pd.Series(result.ravel()).nunique() < 2
