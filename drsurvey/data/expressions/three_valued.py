"""Three-valued logic, as in R and SQL: a test of a missing value is unknown.

An unknown result is ``pd.NA`` in a Series of pandas' nullable boolean dtype, whose &, | and ~
follow Kleene's logic. This module says which results of comparisons and calls are unknown.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.data.expressions.evaluation import Evaluator, is_boolean
from drsurvey.data.expressions.usage import MISSINGNESS_TESTS, is_users_function

# These turn a missing value into an arbitrary one, such as "nan" or the last bin.
_HIDE_MISSING = frozenset({"astype", "digitize", "searchsorted"})
_BETWEEN = {"both": "GtE LtE", "left": "GtE Lt", "right": "Gt LtE", "neither": "Gt Lt"}
_MAX_CONDITIONS = 8  # arguments of one call whose unknown rows are tried as true and as false


class ThreeValued(Evaluator):
    """The evaluator with missing values propagated, on the rows of `index`."""

    def __init__(self, namespace: Mapping[str, Any], index: pd.Index) -> None:
        super().__init__(namespace)
        self.index = index
        # By function, the number of rows with a missing input in which it returned true.
        self.discarded: dict[str, int] = {}

    def propagate(self, value: Any, inputs: list[Any]) -> Any:
        """Make a result missing in the rows where one of its inputs is."""
        return self._mask(value, self._missing(inputs))

    def call(self, subject: Any, path: tuple[str, ...], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, and mark the rows in which its result depends on a missing value."""
        function = functools.reduce(getattr, path, subject)
        name = getattr(function, "__name__", "a function")
        if isinstance(subject, pd.Series) and path in (("isin",), ("between",)):
            method: Any = self._isin if name == "isin" else self._between
            return method(subject, *args, **kwargs)
        if function is np.isin and isinstance(kwargs.get("element", [*args, 0][0]), pd.Series):
            kwargs.pop("assume_unique", None)
            return self.isin(*args, **kwargs)

        def run(inputs: list[Any]) -> Any:
            keywords = dict(zip(kwargs, inputs[1 + len(args) :], strict=True))
            method = functools.reduce(getattr, path, inputs[0])
            return self._mask(method(*inputs[1 : 1 + len(args)], **keywords), np.False_)

        inputs = [subject, *map(_nullable_integers_as_floats, (*args, *kwargs.values()))]
        if name in MISSINGNESS_TESTS or "na" in kwargs:
            return run(inputs)
        # A method keeps track of its own unknown rows, but takes those of an argument as false.
        given = _leaves(inputs if name in _HIDE_MISSING else inputs[1:])
        unknown = [x for x in given if self._has_rows(x) and is_boolean(x) and pd.isna(x).any()]
        if not unknown or is_users_function(function):
            return self._checked_call(name, run, inputs)
        return self._call_both_ways(name, run, inputs, unknown[:_MAX_CONDITIONS])

    def _isin(self, subject: pd.Series, values: Any) -> pd.Series:
        if not pd.api.types.is_list_like(values):
            raise TypeError(f"isin() takes a list, not {values!r}")
        return self.isin(subject, values)

    def _between(self, subject: pd.Series, left: Any, right: Any, inclusive: str = "both") -> Any:
        """A value beyond one bound is outside, even if the other bound is missing."""
        above, below = _BETWEEN[inclusive].split()
        return self.compare(above, subject, left) & self.compare(below, subject, right)

    def _call_both_ways(self, name: str, run: Any, inputs: list[Any], conditions: list[Any]) -> Any:
        """A result is known where it is the same whether the unknown conditions hold or not."""

        def assuming(values: tuple[bool, ...]) -> Any:
            pairs = zip(conditions, values, strict=True)
            filled = {id(x): pd.Series(_filled(x, value), self.index) for x, value in pairs}
            return self._checked_call(
                name, run, _map_leaves(inputs, lambda x: filled.get(id(x), x))
            )

        results = map(assuming, itertools.product((False, True), repeat=len(conditions)))
        if not self._has_rows(result := next(results)):
            return run(inputs)
        agreements = [_filled(result.array == other.array, False) for other in results]
        return self._mask(result, ~np.all(agreements, axis=0))

    def _checked_call(self, name: str, run: Any, inputs: list[Any]) -> Any:
        """Run a call, and decide whether its result stands in the rows with a missing input.

        A number or a label there was filled in on purpose. A test of NaN, however, is false by
        accident. So a test is repeated on nullable dtypes, which keep track of what is unknown.
        """
        result, missing = run(inputs), self._missing(inputs)
        if name in _HIDE_MISSING:
            return self._mask(result, missing)
        if not (missing.any() and self._has_rows(result) and is_boolean(result)):
            return result
        nullable = _map_leaves(inputs, _as_nullable)
        with contextlib.suppress(Exception):  # not all code accepts nullable dtypes
            if _is_nullable(again := run(nullable)) and is_boolean(again):
                result = result.astype("boolean").mask(missing, again.astype("boolean").array)
                return self.propagate(result, [x for x in _leaves(nullable) if not _is_nullable(x)])
        if n_true := int((_filled(result, False) & missing).sum()):
            self.discarded[name] = n_true
        return self._mask(result, missing)

    def _has_rows(self, value: Any) -> bool:
        is_array = isinstance(value, pd.Series | np.ndarray | pd.api.extensions.ExtensionArray)
        return is_array and value.shape == self.index.shape

    def _missing(self, inputs: list[Any]) -> Bools:
        """Mark the rows in which one of the inputs is missing."""
        each = (np.asarray(pd.isna(x)) for x in _leaves(inputs) if self._has_rows(x))
        return functools.reduce(np.logical_or, each, np.zeros(len(self.index), dtype=bool))

    def _mask(self, value: Any, missing: Any) -> Any:
        """Return a value that has rows as a Series, missing in the marked rows."""
        if not self._has_rows(value):
            return value
        series = value if isinstance(value, pd.Series) else pd.Series(value, self.index)
        if not missing.any():
            return series
        return (series.astype("boolean") if is_boolean(series) else series).mask(missing)


def _filled(condition: Any, unknown: bool) -> Bools:
    return pd.array(condition, "boolean").to_numpy(bool, na_value=unknown)


def _is_nullable(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "na_value", None) is pd.NA


def _as_nullable(value: Any) -> Any:
    if not isinstance(value, pd.Series):
        return value
    return value.astype("Float64") if value.dtype.kind == "f" else value.convert_dtypes()


def _nullable_integers_as_floats(value: Any) -> Any:
    """pandas refuses to fill a column of floats from nullable integers."""
    is_nullable = isinstance(value, pd.Series) and value.dtype.kind in "iu" and value.hasnans
    return value.astype(float) if is_nullable else value


def _leaves(value: Any) -> list[Any]:
    """The items of nested lists, as in ``np.select([a, b], [1, 2])``."""
    return [x for item in value for x in _leaves(item)] if type(value) in (list, tuple) else [value]


def _map_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_map_leaves(item, change) for item in value)
    return change(value)
