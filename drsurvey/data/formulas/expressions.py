"""The Python code of one factor: the names that it uses, and a version that runs on clean data."""

import ast
import contextlib
import functools
import keyword
from collections.abc import Collection
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import numpy as np

from drsurvey.data.keys import keys_in, lookups
from drsurvey.data.levels import as_level
from drsurvey.exceptions import DataError

_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_STATISTICS = {
    "mean",
    "median",
    "mode",
    "quantile",
    "percentile",
    "min",
    "max",
    "std",
    "var",
    "sum",
}
_RECODE = {"str", "map", "replace", "apply", "to_numeric"}
_ARITHMETIC = {"I", "Q", "bs", "cr", "cc", "te", "center", "standardize", "scale", "abs"}


@dataclass(frozen=True)
class Expression:
    """What can be told about a factor's code without running it."""

    names: tuple[str, ...]  # used as values: columns, constants or modules
    quoted: tuple[str, ...]  # columns named through Q()
    functions: tuple[str, ...]  # names that are called
    plain: str | None  # the column, if the code is nothing else
    wrapped: str | None  # the column, if the code is C(column, ...)
    handles_missing: frozenset[str]  # columns whose missing values the code deals with
    recodes: bool  # it rewrites labels, so the frames need not agree on them beforehand
    summarised: frozenset[str]  # names that a statistic such as a mean is taken of
    arithmetic: bool  # it only computes, so integers and floats are all one to it
    loops: bool  # it has a lambda or a comprehension, which can look for anything


@dataclass
class Search:
    """What a factor's code looks for in one column."""

    keys: list[Any] = field(default_factory=list)
    literals: list[Any] = field(default_factory=list)  # those of them written in a comparison
    only: bool = False  # the code does nothing else with the column
    joined: bool = False  # the keys are for the column added to another
    inspected: bool = False  # the code reads the column's characters

    @property
    def text(self) -> list[str]:
        return [key for key in self.keys if isinstance(key, str)]


@functools.lru_cache(maxsize=20_000)
def describe(code: str) -> Expression:
    """Inspect a factor's code."""
    root = _syntax_tree(code).body
    nodes = list(ast.walk(root))
    if any(_misses_brackets(node, code.strip().encode()) for node in nodes):
        raise DataError(
            f"In {code}, Python applies & and | before the comparisons. Put each comparison in "
            "brackets, as in I((age > 40) & (smoker == 1))."
        )
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls if isinstance(call.func, ast.Name)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    handled = {
        _column(subject)
        for call in calls
        if isinstance(call.func, ast.Attribute) and call.func.attr in _HANDLE_MISSING
        for subject in (call.func.value, *call.args[:1])
    }
    return Expression(
        names=tuple(dict.fromkeys(n.id for n in names if n not in called and n.id not in local)),
        quoted=tuple(dict.fromkeys(filter(None, map(_column, calls)))),
        functions=tuple(dict.fromkeys(f.id for f in called if f.id not in {"Q", *local})),
        plain=_column(root),
        wrapped=_column(root.args[0]) if isinstance(root, ast.Call) and _calls(root, "C") else None,
        handles_missing=frozenset(filter(None, handled)),
        recodes=any(isinstance(node, ast.Attribute) and node.attr in _RECODE for node in nodes),
        summarised=frozenset(
            name
            for call in filter(_is_statistic, calls)
            for name in map(_column, ast.walk(call))
            if name
        ),
        # Integers would take R's power, x^2, for an exclusive or. Floats refuse it.
        arithmetic=all(map(_only_computes, nodes)) or any(map(_is_caret_power, nodes)),
        loops=any(isinstance(node, ast.Lambda | ast.comprehension) for node in nodes),
    )


def as_code(column: str) -> str:
    """A column's name as a formula must write it."""
    is_word = column.isidentifier() and column.isascii() and not keyword.iskeyword(column)
    return column if is_word else f"Q({column!r})"


def find_searches(
    code: str, columns: Collection[str], namespace: dict[str, Any]
) -> dict[str, Search]:
    """Work out the keys that code looks for in each column, be they literals or constants."""
    tree, found = _syntax_tree(code), {column: Search() for column in columns}
    unexplained = [_column(node) for node in ast.walk(tree)]
    for column, source, how in lookups(tree, _column):
        if column in found and not any(_column(node) in found for node in ast.walk(source)):
            with contextlib.suppress(Exception):  # the code itself will fail, and be reported
                value = eval(compile(ast.Expression(source), "<formula>", "eval"), {**namespace})
                if keys := keys_in(value):
                    found[column].keys += keys
                    found[column].joined |= how == "joined"
                    if how != "joined":
                        unexplained.remove(column)
    for node in ast.walk(tree):
        for column, literal in _comparisons(node):
            if column in found:
                found[column].literals.append(literal.value)
        if isinstance(node, ast.Attribute) and node.attr == "str":
            found.get(_column(node.value) or "", Search()).inspected = True
    for column, search in found.items():
        search.only = column not in unexplained
    return found


def evaluate(
    code: str, columns: dict[str, Any], namespace: dict[str, Any], as_text: Collection[str] = ()
) -> Any:
    """Evaluate a factor's code. Undefined arithmetic is left for the caller to find."""
    scope = {**namespace, "_columns_": columns, "_truth_": _truth}
    with np.errstate(all="ignore"):
        return eval(_compile(code, tuple(columns), tuple(as_text)), scope)


def _only_computes(node: ast.AST) -> bool:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return node.func.id in _ARITHMETIC
    if isinstance(node, ast.Attribute):
        return _column(node.value) == "np" and isinstance(getattr(np, node.attr, None), np.ufunc)
    others = ast.Subscript | ast.BitAnd | ast.BitOr | ast.RShift | ast.Mod | ast.FloorDiv
    return not isinstance(node, others | ast.Eq | ast.NotEq | ast.comprehension)


def _is_caret_power(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)


def _syntax_tree(code: str) -> ast.Expression:
    try:
        return ast.parse(code.strip(), mode="eval")
    except (SyntaxError, ValueError):
        raise DataError(
            f"The term {code!r} is not a column name or a Python expression. List each term, and "
            'write names that have spaces or signs as Q("name").'
        ) from None


def _misses_brackets(node: ast.AST, source: bytes) -> bool:
    """Whether a node is like ``age > 40 & smoker``, which compares age with ``40 & smoker``."""
    return isinstance(node, ast.Compare) and any(
        isinstance(side, ast.BinOp)
        and isinstance(side.op, ast.BitAnd | ast.BitOr)
        and ast.Constant in (type(side.left), type(side.right))
        and not (
            source[: side.col_offset].rstrip().endswith(b"(")
            and source[side.end_col_offset :].lstrip().startswith(b")")
        )
        for side in (node.left, *node.comparators)
    )


def _is_statistic(call: ast.Call) -> bool:
    """Whether a call is like ``x.mean()`` or ``np.nanmedian(x)``, and not taken along an axis."""
    name = getattr(call.func, "attr", "").removeprefix("nan")
    return name in _STATISTICS and all(keyword.arg != "axis" for keyword in call.keywords)


def _calls(node: ast.Call, function: str) -> bool:
    return isinstance(node.func, ast.Name) and node.func.id == function and bool(node.args)


def _column(node: ast.AST) -> str | None:
    """The name that a node is, bare or through Q()."""
    if isinstance(node, ast.Call) and _calls(node, "Q"):
        name = node.args[0]
        return (
            name.value if isinstance(name, ast.Constant) and isinstance(name.value, str) else None
        )
    return node.id if isinstance(node, ast.Name) else None


def _comparisons(node: ast.AST) -> list[tuple[str, ast.Constant]]:
    """The literals in ``column == literal``, ``column != literal`` or ``column.isin([...])``."""
    pairs: list[tuple[ast.expr, ast.expr]] = []
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        pairs = [(node.left, node.comparators[0]), (node.comparators[0], node.left)]
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        listed = node.args[:1] if node.func.attr == "isin" else []
        pairs = [(node.func.value, item) for arg in listed for item in getattr(arg, "elts", [])]
    return [(name, b) for a, b in pairs if (name := _column(a)) and isinstance(b, ast.Constant)]


def _truth(value: Any, kinds: str) -> Any:
    """Turn 0/1 back into truth values for &, | and ~, since boolean columns are read as numbers."""
    dtype = getattr(value, "dtype", None)
    is_number = isinstance(dtype, np.dtype) and dtype.kind in kinds
    return value == 1 if is_number and np.isin(value, (0, 1)).all() else value


@functools.lru_cache(maxsize=4096)
def _compile(code: str, columns: tuple[str, ...], as_text: tuple[str, ...]) -> CodeType:
    tree = _syntax_tree(code)
    for node in ast.walk(tree):
        for column, literal in _comparisons(node):
            if column in columns and column not in as_text and isinstance(literal.value, str):
                literal.value = as_level(literal.value)  # cleaned as the column's own cells are
    return compile(ast.fix_missing_locations(_Rewriter(columns).visit(tree)), "<formula>", "eval")


class _Rewriter(ast.NodeTransformer):
    """Looks columns up apart from functions, so that a column may be called `center` or `C`."""

    def __init__(self, columns: tuple[str, ...]) -> None:
        self.columns = columns

    def visit(self, node: ast.AST) -> Any:
        column = _column(node)
        if column in self.columns:
            table = ast.Name("_columns_", ast.Load())
            return ast.Subscript(table, ast.Constant(column), ast.Load())
        function = node.func if isinstance(node, ast.Call) else None
        self.generic_visit(node)
        if isinstance(node, ast.Call):
            # Any function may turn out to be a transform that learns from the data.
            called = function if isinstance(function, ast.Name) else node.func
            node.func = ast.Call(ast.Name("_remembering_", ast.Load()), [called], [])
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            node.operand = _as_truth(node.operand, "fi")  # ~1 is not meant as -2
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _as_truth(node.left), _as_truth(node.right)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            # NumPy adds truth values as "or"; (a > 1) + (b > 1) is meant as a count.
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1))
        return node


def _as_truth(node: ast.expr, kinds: str = "f") -> ast.expr:
    return ast.Call(ast.Name("_truth_", ast.Load()), [node, ast.Constant(kinds)], [])
