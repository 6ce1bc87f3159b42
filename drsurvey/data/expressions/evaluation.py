"""The evaluator of formula terms and queries.

An expression is Python code on pandas Series. Its tree is rewritten so that column references,
comparisons and calls go through the functions below, and Python then evaluates it.
"""

import ast
import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.data.expressions.syntax import call_node, column_name, compared_literals, transform
from drsurvey.data.expressions.usage import MISSINGNESS_TESTS, is_users_function
from drsurvey.data.levels import as_level
from drsurvey.data.times import comparable, is_times, parsed_if_dates

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "In": lambda item, members: item in members,
    "NotIn": lambda item, members: item not in members,
}
# These turn a missing value into an arbitrary one, such as "nan" or the last bin.
_HIDE_MISSING = frozenset({"astype", "digitize", "searchsorted"})
_BETWEEN = {"both": "GtE LtE", "left": "GtE Lt", "right": "Gt LtE", "neither": "Gt Lt"}
_COMPARING = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "between"})
_MAX_CONDITIONS = 8  # arguments of one call whose unknown rows are tried as true and as false


class Evaluator:
    """Evaluates expressions with pandas' rules, under which a comparison with NaN is false.

    `namespace` holds the names other than columns. `wrap` may substitute each function that is
    called, as the stateful transforms of a formula require.
    """

    def __init__(self, namespace: Mapping[str, Any], wrap: Callable[[Any], Any] = lambda f: f):
        self.namespace, self.wrap = namespace, wrap

    def evaluate(
        self, tree: ast.expr, columns: Mapping[str, Any], cleaned: Collection[str] = ()
    ) -> Any:
        """Return the value of an expression. The caller checks it for undefined arithmetic.

        In the `cleaned` columns, text that spells a number has been converted to that number. The
        literals that they are compared with are converted likewise.
        """
        literals = {node for column, node in compared_literals(tree) if column in cleaned}
        rewritten = transform(tree, functools.partial(_rewrite, columns, literals))
        code = compile(ast.fix_missing_locations(ast.Expression(rewritten)), "<expression>", "eval")
        helpers = {
            "_column_": columns.__getitem__,
            "_compare_": self.compare,
            "_attribute_": self.attribute,
            "_call_": self.call,
            "_boolean_": _as_boolean,
            "_count_": _as_count,
        }
        with np.errstate(all="ignore"):
            return eval(code, {**self.namespace, **helpers})

    def compare(self, op: str, left: Any, right: Any) -> Any:
        """Compare by the operator that `ast` names `op`. ``column == [a, b]`` tests membership."""
        is_membership = op in ("In", "NotIn") or (
            op in ("Eq", "NotEq") and bool({type(left), type(right)} & {list, tuple, set})
        )
        if is_membership and isinstance(left, pd.Series):
            return self.isin(left, right, invert=op.startswith("Not"))
        if is_membership and isinstance(right, pd.Series):
            return self.isin(right, left, invert=op.startswith("Not"))
        left, right = parsed_if_dates(left, [right]), parsed_if_dates(right, [left])
        result = _COMPARISONS[op](comparable(left, right), comparable(right, left))
        return self.propagate(result, [left, right])

    def isin(self, element: pd.Series, test_elements: Any, invert: bool = False) -> pd.Series:
        """Test membership, as `numpy.isin` does. A list may include the missing value."""
        if isinstance(test_elements, pd.Interval) and (element.dtype.kind in "iufMm"):
            above, below = _BETWEEN[test_elements.closed].split()
            found = self.compare(above, element, test_elements.left)
            found &= self.compare(below, element, test_elements.right)
            return ~found if invert else found
        # Against a column of tuples, a tuple is one value.
        is_cell = isinstance(test_elements, tuple) and tuple not in map(type, test_elements)
        is_cell = is_cell and element.dtype == object and tuple in map(type, element)
        is_many = pd.api.types.is_list_like(test_elements) and not is_cell
        members = list(test_elements) if is_many else [test_elements]
        element = parsed_if_dates(element, members)
        members = [comparable(x, element) for x in members]
        found = element.isin(members)
        if not isinstance(test_elements, pd.Series) and pd.Series(members, dtype=object).hasnans:
            found |= element.isna()
        else:
            found = self.propagate(found, [element])
        return ~found if invert else found

    def attribute(self, subject: Any, path: tuple[str, ...]) -> Any:
        """Look up a chain of attributes, such as ``x.dt.year``."""
        return self.propagate(functools.reduce(getattr, path, subject), [subject])

    def call(self, subject: Any, path: tuple[str, ...], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function. ``x.str.count("a")`` has the subject x and the path (str, count)."""
        if is_times(subject) and path == ("isin",):
            return self.isin(subject, *args, *kwargs.values())
        args, kwargs = _comparable_arguments(subject, path, args, kwargs)
        return self.wrap(functools.reduce(getattr, path, subject))(*args, **kwargs)

    def propagate(self, value: Any, inputs: list[Any]) -> Any:
        """Account for the missing values in the inputs of a result. Here pandas' result stands."""
        return value


def _comparable_arguments(subject: Any, path: tuple[str, ...], args: Any, kwargs: Any) -> Any:
    """Read the dates in ``x.eq(day)`` and the like as ``x == day`` does."""
    if not _COMPARING.intersection(path):
        return args, kwargs
    named = {
        k: comparable(x, subject) for k, x in kwargs.items() if k in ("other", "left", "right")
    }
    return (*(comparable(x, subject) for x in args[:2]), *args[2:]), kwargs | named


def _rewrite(columns: Collection[str], literals: Collection[ast.AST], old: Any, new: Any) -> Any:
    # Columns are looked up apart from functions, so that a column may be named `center` or `C`.
    if (column := column_name(old)) in columns:
        return call_node("_column_", ast.Constant(column))
    match new:
        case ast.Constant(str(text)) if old in literals:
            return ast.Constant(as_level(text))
        case ast.Compare(left, [op], [right]) if type(op).__name__ in _COMPARISONS:
            return call_node("_compare_", ast.Constant(type(op).__name__), left, right)
        case ast.Attribute(value, name, ast.Load()):
            subject, path = _split_attributes(value)
            return call_node("_attribute_", subject, ast.Constant(path + (name,)))
        case ast.Call(function, args):
            subject, path = _split_attributes(old.func if type(old.func) is ast.Name else function)
            new.func = ast.Name("_call_", ast.Load())
            new.args = [subject, ast.Constant(path), *args]
        case ast.UnaryOp(ast.Invert(), operand):  # ~1 is not meant as -2
            new.operand = call_node("_boolean_", operand, ast.Constant("fi"))
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
            new.left, new.right = call_node("_boolean_", left), call_node("_boolean_", right)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div()):
            new.left = call_node("_count_", left)
    return new


def _split_attributes(node: ast.expr) -> tuple[ast.expr, Any]:
    """The subject and the path of a rewritten chain of attributes."""
    match node:
        case ast.Call(ast.Name("_attribute_"), [subject, ast.Constant(path)]):
            return subject, path
    return node, ()


def is_boolean(value: Any) -> bool:
    """Whether a value is an array of booleans, some of which may be missing."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind == "b" or (kind == "O" and pd.api.types.infer_dtype(value) == "boolean")


def _as_boolean(value: Any, kinds: str = "f") -> Any:
    """Convert 0/1 back to booleans for &, | and ~, since boolean columns are read as numbers."""
    dtype = getattr(value, "dtype", None)
    is_number = isinstance(dtype, np.dtype) and dtype.kind in kinds
    return value == 1 if is_number and np.isin(value, (0, 1)).all() else value


def _as_count(value: Any) -> Any:
    """Convert booleans to integers: NumPy adds them as "or", but (a > 1) + (b > 1) is a count."""
    is_arrow = isinstance(getattr(value, "dtype", None), pd.ArrowDtype)  # which cannot multiply
    return (value.astype("boolean") if is_arrow else value) * 1 if is_boolean(value) else value


class ThreeValued(Evaluator):
    """The evaluator with three-valued logic, as in R and SQL: a test of a missing value is unknown.

    An unknown result is ``pd.NA`` in a Series of pandas' nullable boolean dtype, whose &, | and ~
    follow Kleene's logic. This class decides which results of comparisons and calls are unknown.
    `index` is that of the data set.
    """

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
        args, kwargs = _comparable_arguments(subject, path, args, kwargs)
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
            assumed = _map_leaves(inputs, lambda x: filled.get(id(x), x))
            return self._checked_call(name, run, assumed)

        results = map(assuming, itertools.product((False, True), repeat=len(conditions)))
        if not self._has_rows(result := next(results)):
            return run(inputs)
        agreements = [_filled(result.array == other.array, False) for other in results]
        return self._mask(result, ~np.all(agreements, axis=0))

    def _checked_call(self, name: str, run: Any, inputs: list[Any]) -> Any:
        """Run a call, and decide whether its result stands in the rows with a missing input.

        A numeric or text result in those rows is taken as deliberate, as from ``fillna``. A boolean
        one may be false only because comparisons with NaN are, so the call is repeated on nullable
        dtypes, which keep track of what is unknown.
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
