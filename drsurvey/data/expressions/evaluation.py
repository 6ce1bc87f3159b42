"""The evaluator of formula terms and queries.

An expression is Python code on pandas Series. Its tree is rewritten so that column references,
comparisons and calls go through the functions below, and Python then evaluates it.
"""

import ast
import datetime
import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey.data.expressions.syntax import call_node, column_name, compared_literals, transform
from drsurvey.data.levels import as_level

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
        return self.propagate(
            _COMPARISONS[op](_as_time(left, right), _as_time(right, left)), [left, right]
        )

    def isin(self, element: pd.Series, test_elements: Any, invert: bool = False) -> pd.Series:
        """Test membership, as `numpy.isin` does. A list may include the missing value."""
        is_many = pd.api.types.is_list_like(test_elements)
        members = [_as_time(x, element) for x in (test_elements if is_many else [test_elements])]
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
        return self.wrap(functools.reduce(getattr, path, subject))(*args, **kwargs)

    def propagate(self, value: Any, inputs: list[Any]) -> Any:
        """Account for the missing values in the inputs of a result. Here pandas' result stands."""
        return value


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
        case ast.Call(function, args, keywords):
            subject, path = _split_attributes(old.func if type(old.func) is ast.Name else function)
            return ast.Call(
                ast.Name("_call_", ast.Load()), [subject, ast.Constant(path), *args], keywords
            )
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


def _as_time(value: Any, other: Any) -> Any:
    """Read a date, "2020-01-31" or 20200131 as a timestamp, if it is compared with timestamps."""
    is_times = isinstance(other, pd.Series) and other.dtype.kind == "M"
    if is_times and type(value) in (str, int, datetime.date):
        time = pd.Timestamp(str(value))
        return time if time.tz else time.tz_localize(other.dt.tz)
    return value
