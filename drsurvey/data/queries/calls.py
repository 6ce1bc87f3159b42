"""A call in a query, and the rows in which its result stands although an input is missing."""

import contextlib
import functools
import inspect
import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# A value, and the rows in which it is known: an array, or True for all.
Partial = tuple[Any, Any]

_ASKS_IF_MISSING = frozenset({"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"})
# These give a missing value a result, such as "nan" or the last bin, that no one chose for it.
_BLIND = frozenset({"astype", "digitize", "searchsorted"})
_MOST_CONDITIONS = 8  # of one call, whose unknown rows are tried as true and as false


@dataclass
class Call:
    """A function of inputs. ``x.str.count("a")`` has the path str, count and the inputs x, "a"."""

    path: list[str]
    inputs: list[Any]
    keywords: list[Any]  # the names of the last inputs
    index: pd.Index  # of the frame
    overruled: int = 0  # rows with a missing input that it called true, perhaps by accident

    @property
    def function(self) -> Any:
        return functools.reduce(getattr, self.path, self.inputs[0])

    @property
    def name(self) -> str:
        return self.path[-1] if self.path else getattr(self.function, "__name__", "a function")

    def result(self) -> Partial:
        """The result, and the rows in which it stands unless it is missing itself."""
        if self.name == "isin":
            return self._membership()
        inputs = [self.inputs[0], *map(_filling, self.inputs[1:])]
        if self.name in _ASKS_IF_MISSING or "na" in self.keywords:
            return self._run(inputs), True
        if self.path == ["between"] and isinstance(inputs[0], pd.Series):
            return self._between(inputs)
        # A method keeps track of its own unknown rows, but takes those of an argument for false.
        conditions = [
            x
            for x in _leaves(inputs if self.name in _BLIND else inputs[1:])
            if has_rows(x, self.index) and is_truth(x) and pd.isna(x).any()
        ]
        if not conditions or _is_users(self.function):
            return self._judged(inputs)
        return self._either_way(inputs, conditions[:_MOST_CONDITIONS])

    def _arguments(self, inputs: list[Any]) -> tuple[list[Any], dict[str, Any]]:
        end = len(inputs) - len(self.keywords)
        return inputs[1:end], dict(zip(self.keywords, inputs[end:], strict=True))

    def _run(self, inputs: list[Any]) -> Any:
        arguments, keywords = self._arguments(inputs)
        return functools.reduce(getattr, self.path, inputs[0])(*arguments, **keywords)

    def _known(self, values: Any) -> Any:
        """The rows in which no column among the values is missing."""
        there = (np.asarray(pd.notna(x)) for x in _leaves(values) if has_rows(x, self.index))
        return functools.reduce(operator.and_, there, True)

    def _membership(self) -> Partial:
        found = self._run(self.inputs)
        if not has_rows(found, self.index):
            return found, True
        arguments, keywords = self._arguments(self.inputs)
        if has_rows(self.inputs[0], self.index):
            tested, members = self.inputs[:2]
        else:  # NumPy's
            given = dict(zip(("element", "test_elements"), arguments, strict=False)) | keywords
            tested, members = given.get("element"), given.get("test_elements")
        if not lists_missing(members):
            return found, self._known(tested)
        is_inverted = keywords.get("invert", False)
        return pd.Series(np.where(self._known(tested), found, not is_inverted), self.index), True

    def _between(self, inputs: list[Any]) -> Partial:
        """A value beyond one bound is outside, whatever the other bound is."""
        found, known = self._run(inputs), self._known(inputs)
        arguments, keywords = self._arguments(inputs)
        given = dict(zip(("left", "right", "inclusive"), arguments, strict=False)) | keywords
        for side, beyond, at_or_beyond in (
            ("left", operator.lt, operator.le),
            ("right", operator.gt, operator.ge),
        ):
            compare = beyond if given.get("inclusive", "both") in (side, "both") else at_or_beyond
            known = known | _is_true(compare(inputs[0], given[side]))
        return pd.Series(_is_true(found), self.index), known

    def _either_way(self, inputs: list[Any], conditions: list[Any]) -> Partial:
        """A result is known where it is the same whether an unknown condition holds or not."""

        def guessing(guesses: tuple[bool, ...]) -> Partial:
            filled = {
                id(x): pd.Series(_is_true(x) | (np.asarray(pd.isna(x)) & guess), self.index)
                for x, guess in zip(conditions, guesses, strict=True)
            }
            return self._judged(_replaced(inputs, lambda x: filled.get(id(x), x)))

        results = map(guessing, itertools.product((False, True), repeat=len(conditions)))
        value, known = next(results)
        if not has_rows(value, self.index):
            return self._run(inputs), True
        for other, also in results:
            known = known & also & _is_true(pd.Series(value).array == pd.Series(other).array)
        return value, known

    def _judged(self, inputs: list[Any]) -> Partial:
        """Run the call, and find the rows in which it dealt with a missing input.

        A number or a label there was put in on purpose. But a test of NaN is false by accident, so
        a test is run again on pandas' nullable types, which keep track of what is unknown.
        """
        value, known = self._run(inputs), self._known(inputs)
        if np.all(known) or not has_rows(value, self.index) or self.name in _BLIND:
            return value, known
        if not is_truth(value):
            return value, True
        tried = _replaced(inputs, _nullable)
        with contextlib.suppress(Exception):  # not all code can take those types
            again = self._run(tried)
            if has_rows(again, self.index) and is_truth(again) and _is_nullable(again):
                answers = pd.array(value, "boolean")
                answers[~known] = pd.array(again, "boolean")[~known]
                plain = [x for x in _leaves(tried) if not _is_nullable(x)]
                return pd.Series(answers, self.index), self._known(plain)
        self.overruled = int((_is_true(value) & ~known).sum())
        return value, known


def has_rows(value: Any, index: pd.Index) -> bool:
    """Whether a value has one item for each row of the frame."""
    is_array = isinstance(value, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray)
    return is_array and value.shape == (len(index),)


def is_truth(value: Any) -> bool:
    """Whether an array holds truth values, some of which may be missing."""
    kind = value.dtype.kind
    return kind == "b" or (kind == "O" and pd.api.types.infer_dtype(value) == "boolean")


def lists_missing(members: Any) -> bool:
    """Whether a list names the missing value. The gaps in a column of data name nothing."""
    if isinstance(members, pd.Series) or not pd.api.types.is_list_like(members):
        return False
    return bool(pd.Series(list(members), dtype=object).isna().any())


def _is_true(value: Any) -> Any:
    return pd.array(value, "boolean").to_numpy(bool, na_value=False)


def _is_users(function: Any) -> bool:
    module = (getattr(function, "__module__", None) or "").partition(".")[0]
    return inspect.isfunction(function) and module not in ("numpy", "pandas")


def _is_nullable(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "na_value", None) is pd.NA


def _nullable(value: Any) -> Any:
    if not isinstance(value, pd.Series):
        return value
    return value.astype("Float64") if value.dtype.kind == "f" else value.convert_dtypes()


def _filling(value: Any) -> Any:
    """Nullable integers as floats, since pandas will not fill a column of floats with them."""
    is_nullable = isinstance(value, pd.Series) and value.dtype.kind in "iu" and value.hasnans
    return value.astype(float) if is_nullable else value


def _leaves(value: Any) -> list[Any]:
    """The items of nested lists, as in ``np.select([a, b], [1, 2])``."""
    return [x for item in value for x in _leaves(item)] if type(value) in (list, tuple) else [value]


def _replaced(value: Any, change: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_replaced(item, change) for item in value)
    return change(value)
