"""Static analysis of how an expression uses each column: as text, as numbers, or as integers."""

import ast
import contextlib
import dis
import functools
import numbers
import re
import types
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from drsurvey.data.expressions import syntax
from drsurvey.data.expressions.syntax import arguments, column_name

# What one occurrence of a column needs. Values that are "returned" become the expression's result
# unchanged, and "unknown" ones go to code that cannot be analysed, such as the user's function.
# A "text lookup" is a test of equality with text, which can also be made on the number it spells.
Role = Literal["text", "text lookup", "number", "either", "returned", "unknown"]

MISSINGNESS_TESTS = frozenset({"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"})
_PASS_VALUES_ON = {"I", "C", "copy", "values", "to_numpy"}
_PASS_VALUES_ON |= {"fillna", "where", "mask", "select", "replace", "combine_first"}
_COMPARING = ("isin", "eq", "ne", "map", "clip", *syntax.ORDERING_METHODS)
_ARITHMETIC = re.compile(
    "abs|round|add|sub|mul|(true|floor)?div|mod|pow|mean|median|quantile|std|var|sum|min|max|rank|"
    "diff|bs|cr|cc|te|center|standardize|scale|q?cut|digitize|column_stack|percentile|interp|"
    "nan_to_num|_condition_"
)
_TEXT_CONVERSIONS = ("str", "string", "format", "repr")


@dataclass
class Usage:
    """How an expression uses one column."""

    roles: set[Role] = field(default_factory=set)
    keys: list[Any] = field(default_factory=list)  # values looked up, as in ==, isin() and map()
    literals: list[Any] = field(default_factory=list)  # the keys that are written in a comparison
    lookup_only: bool = False  # the column is used for nothing but those lookups
    concatenated: bool = False  # the keys are looked up in its sum with other columns
    needs_integers: bool = False  # it is converted to text, or used in bitwise operations
    is_negated: bool = False  # it is the operand of ~
    may_meet_numerals: bool = False  # it is passed to code that may hold text such as "50"

    @property
    def text_keys(self) -> list[str]:
        return [key for key in self.keys if isinstance(key, str)]


def find_usage(
    tree: ast.expr,
    columns: Collection[str],
    namespace: Mapping[str, Any],
    labels: Collection[str] = (),
) -> dict[str, Usage]:
    """Analyse an expression. `labels` are the columns whose values are not all numbers."""
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    analysis = _Analysis(parents, columns, namespace, labels)
    found = {column: Usage() for column in columns}
    n_other_uses = dict.fromkeys(columns, 0)
    for node in ast.walk(tree):
        parent = parents.get(node)
        if (column := column_name(node)) in found and node is not getattr(parent, "func", None):
            found[column].roles.add(analysis.role(node))
            found[column].needs_integers |= analysis.needs_integers(node)
            found[column].is_negated |= isinstance(getattr(parent, "op", None), ast.Invert)
            found[column].may_meet_numerals |= analysis.may_meet_numerals(node)
            n_other_uses[column] += 1
            if isinstance(parent, ast.Compare):  # a band can be ordered against an interval
                sides = map(analysis.constant, (parent.left, *parent.comparators))
                found[column].keys += [x for x in sides if isinstance(x, pd.Interval)]
    for column, source, concatenated in syntax.lookups(tree):
        if column in found and (keys := _keys_in(analysis.constant(source))):
            found[column].keys += keys
            found[column].concatenated |= concatenated
            n_other_uses[column] -= not concatenated
    for column, literal in syntax.compared_literals(tree):
        if column in found:
            found[column].literals.append(literal.value)
    for column, usage in found.items():
        usage.lookup_only = n_other_uses[column] <= 0
    return found


def is_users_function(value: Any) -> bool:
    """Whether a value is a Python function other than those of NumPy, pandas and patsy."""
    package = (getattr(value, "__module__", None) or "").partition(".")[0]
    return isinstance(value, types.FunctionType) and package not in ("numpy", "pandas", "patsy")


@dataclass
class _Analysis:
    """Follows a column's values up the tree, to the first operation that needs a type."""

    parents: Mapping[Any, Any]
    columns: Collection[str]
    namespace: Mapping[str, Any]
    labels: Collection[str]
    _constants: dict[ast.expr, Any] = field(default_factory=dict)

    def constant(self, node: ast.expr) -> Any:
        """The value of a node that reads no column, or else None."""
        if node not in self._constants:
            self._constants[node] = None
            if not any(column_name(part) in self.columns for part in ast.walk(node)):
                with contextlib.suppress(Exception):  # the evaluation will report it
                    code = compile(ast.fix_missing_locations(ast.Expression(node)), "", "eval")
                    self._constants[node] = eval(code, {**self.namespace})
        return self._constants[node]

    def role(self, node: Any) -> Role:
        """What the context of a node needs its values to be."""
        match parent := self.parents.get(node):
            case None:
                return "returned"
            case ast.keyword() | ast.List() | ast.Tuple():
                return self.role(parent)
            case ast.Compare(left, [op], [right]):
                is_ordering = isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE)
                return self._compared([right if node is left else left], is_ordering)
            case ast.BinOp(op=ast.Add()):
                while isinstance(getattr(self.parents.get(parent), "op", None), ast.Add):
                    parent = self.parents[parent]
                is_text = any(map(self._is_text, syntax.summands(parent)))
                return "text" if is_text or self.role(parent) == "text" else "number"
            case ast.BinOp() | ast.UnaryOp():
                return "number"
            case ast.Attribute(_, "str"):
                return "text"
            case ast.Attribute(_, name):
                call: Any = self.parents.get(parent)
                if getattr(call, "func", None) is not parent:
                    return self._passed_to(name, parent, [])
                return self._passed_to(name, call, arguments(call))
            case ast.Call(function, args):
                name = getattr(function, "attr", None) or getattr(function, "id", "")
                value = self._function(function)
                if name in ("where", "mask", "select") and node in args[:1]:  # the condition
                    return "number"
                if is_users_function(value):
                    return "unknown"
                others = [x for x in arguments(parent) if x is not node]
                subject = [function.value] if value is None and hasattr(function, "value") else []
                role = self._passed_to(name, parent, subject or others)
                return "number" if role == "unknown" and isinstance(value, np.ufunc) else role
        return "unknown"

    def _passed_to(self, name: str, call: Any, others: list[ast.expr]) -> Role:
        """The role of a value in a method, or a library's function, that has `other` inputs."""
        if name in MISSINGNESS_TESTS or name == "to_numeric":
            return "either"
        if name == "astype":
            dtype = self.constant(others[0]) if others else None
            if _converts_to_text(dtype):
                return "text"
            with contextlib.suppress(TypeError):
                if pd.api.types.pandas_dtype(dtype).kind in "iuf":
                    return "either"
            return self.role(call)
        if name in _PASS_VALUES_ON:
            return self.role(call)
        if name in _COMPARING:
            return self._compared(others[:1], name in ("clip", *syntax.ORDERING_METHODS))
        return "number" if _ARITHMETIC.fullmatch(name) else "unknown"

    def _compared(self, others: list[ast.expr], is_ordering: bool) -> Role:
        """The role of a value that is compared with other nodes."""
        keys = [key for other in others for key in _keys_in(self.constant(other))]
        if any(map(self._is_text, others)):
            return "text lookup" if keys and not is_ordering else "text"
        return "number" if keys or is_ordering else "unknown"

    def _is_text(self, node: ast.expr) -> bool:
        if any(isinstance(key, str) for key in _keys_in(self.constant(node))):
            return True
        while isinstance(node, ast.Call | ast.Subscript | ast.Attribute) and not column_name(node):
            match node:
                case ast.Attribute(_, "len" | "count" | "find" | "contains" | "map" | "isin"):
                    return False
                case ast.Attribute(_, "str"):
                    return True
                case ast.Call(ast.Attribute(_, "astype"), [dtype]):
                    return _converts_to_text(self.constant(dtype))
            node = node.func if isinstance(node, ast.Call) else node.value
        is_bare = not isinstance(self.parents[node], ast.Attribute)
        return is_bare and column_name(node) in self.labels

    def _function(self, node: ast.expr) -> Any:
        """The object that a node names. Calls are left alone, since they may be the user's."""
        is_called = getattr(self.parents[node], "func", None) is node
        if isinstance(node, ast.Name) and (is_called or node.id not in self.columns):
            return self.namespace.get(node.id, node.id)
        return None if isinstance(node, ast.Call) else self.constant(node)

    def needs_integers(self, node: Any) -> bool:
        """Whether 7.0 in place of 7 would change the result or be refused."""
        while (node := self.parents.get(node)) and not isinstance(node, ast.Compare):
            match node:
                case ast.JoinedStr() | ast.BinOp(op=ast.LShift() | ast.RShift()):
                    return True
                case ast.BinOp(_, ast.BitAnd() | ast.BitOr(), ast.Constant()):
                    return True
                case ast.Call(function):
                    parts = map(self._function, (function, *arguments(node)))
                    if any(map(_converts_to_text, parts)):
                        return True
        return False

    def may_meet_numerals(self, node: Any) -> bool:
        """Whether a call around a node has a function or an argument that may hold a numeral."""
        while node := self.parents.get(node):
            if isinstance(node, ast.Call):
                parts = [self._function(node.func), *map(self.constant, arguments(node))]
                if any(_converts_to_text(x) or _holds_numeral(x) for x in parts):
                    return True
        return False


def _holds_numeral(value: Any, depth: int = 6) -> bool:
    """Whether a value may hold text with a digit. An object that cannot be inspected may."""
    if isinstance(value, str):
        return any(map(str.isdigit, value))
    if is_users_function(value):
        parts = referenced_values(value)
    elif isinstance(value, list | tuple | set | frozenset | dict):
        parts = list(value.items() if isinstance(value, dict) else value)
    else:
        is_library = isinstance(value, types.ModuleType | type) or hasattr(value, "__name__")
        return not (is_library or isinstance(value, numbers.Real | functools.partial | None))
    return not depth or any(_holds_numeral(part, depth - 1) for part in parts)


def _converts_to_text(value: Any, depth: int = 3) -> bool:
    """Whether a value is a text dtype, or a function that makes text or calls one that does."""
    if not isinstance(value, types.FunctionType):
        name = value if isinstance(value, str) else getattr(value, "__name__", None)
        return isinstance(name, str) and name in _TEXT_CONVERSIONS
    if not (depth and is_users_function(value)):
        return False
    for code in _code_objects(value.__code__):
        used = [*code.co_names, *code.co_consts, *map(value.__globals__.get, code.co_names)]
        has_f_string = any(op.opname.startswith("FORMAT") for op in dis.get_instructions(code))
        if has_f_string or any(_converts_to_text(item, depth - 1) for item in used):
            return True
    return False


def referenced_values(function: Any) -> list[Any]:
    """A function's defaults, attributes and closure, and the globals and text in its code."""
    found = [function.__defaults__, function.__kwdefaults__, *vars(function).values()]
    for code in _code_objects(function.__code__):
        found += map(function.__globals__.get, code.co_names)
        literals = (x for x in code.co_consts if isinstance(x, str | tuple | frozenset))
        found += [x for x in literals if x != function.__doc__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # an empty cell
            found.append(cell.cell_contents)
    return found


def _code_objects(code: types.CodeType) -> list[types.CodeType]:
    """A function's code, and that of the functions and comprehensions within it."""
    inner = (part for part in code.co_consts if isinstance(part, types.CodeType))
    return [code, *(nested for part in inner for nested in _code_objects(part))]


def _keys_in(value: Any) -> list[Any]:
    """The text, numbers and intervals in a scalar, a collection or the keys of a mapping."""
    many = list | tuple | set | frozenset | range | Mapping | pd.Index | pd.Series
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        value = np.ravel(value).tolist()
    items = value if isinstance(value, many) else [value]
    return [x for x in items if isinstance(x, str | numbers.Real | pd.Interval) and x == x]
