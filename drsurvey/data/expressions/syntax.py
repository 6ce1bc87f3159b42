"""Patterns in the syntax tree of an expression."""

import ast
import copy
from collections.abc import Callable, Iterator
from typing import Any

ORDERING_METHODS = ("between", "lt", "le", "gt", "ge")


def column_name(node: ast.AST) -> str | None:
    """The name that a node spells, bare or as ``Q("name")``."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name)), *_]):
            return name
    return None


def value_names(tree: ast.AST) -> list[str]:
    """The names that are used as values, and so may be columns. A called name is a function."""
    nodes = list(ast.walk(tree))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    return list(dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in called))


def arguments(call: ast.Call) -> list[ast.expr]:
    """A call's positional and keyword arguments."""
    return [*call.args, *(keyword.value for keyword in call.keywords)]


def summands(node: ast.expr) -> list[ast.expr]:
    """The operands of ``a + b + c``, or the node alone if it is not a sum."""
    parts = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        parts.append(node.right)
        node = node.left
    return [*parts, node]


def lookups(tree: ast.AST) -> Iterator[tuple[str, ast.expr, bool]]:
    """Find the tests of equality or membership, and the recodings by ``map`` or ``replace``.

    Each is given as the column's name, the node of the values that are looked up in it, and
    whether the column is concatenated with others first, as in ``state + county == "06001"``.
    """
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn()], [right]):
                pairs = [(left, right), (right, left)]
            case ast.Call(ast.Attribute(_, "isin"), [element, members]):  # NumPy's
                pairs = [(element, members)]
            case ast.Call(ast.Attribute(subject, "isin" | "eq" | "ne" | "map" | "replace")):
                pairs = [(subject, keys) for keys in arguments(node)[:1]]
            case _:
                continue
        for subject, keys in pairs:
            parts = summands(subject)
            for part in parts:
                match part:
                    case ast.Call(ast.Attribute(filled, "fillna")):
                        part = filled
                if column := column_name(part):
                    yield column, keys, len(parts) > 1


def compared_literals(tree: ast.AST) -> Iterator[tuple[str, ast.Constant]]:
    """The literals in ``column == literal``, ``column != literal`` and ``column.isin([...])``."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq()], [right]):
                pairs = [(left, right), (right, left)]
            case ast.Call(ast.Attribute(subject, "isin"), [members, *_]) | ast.Compare(
                subject, [ast.In() | ast.NotIn()], [members]
            ):
                pairs = [(subject, item) for item in getattr(members, "elts", [])]
            case _:
                continue
        for subject, literal in pairs:
            if (column := column_name(subject)) and isinstance(literal, ast.Constant):
                yield column, literal


def transform(tree: ast.expr, rule: Callable[[Any, Any], ast.AST]) -> ast.expr:
    """Rewrite a tree from its leaves up, without recursion and without changing the original.

    `rule` is given each node and a copy of it with rewritten children, and returns the new node.
    """
    new: dict[Any, Any] = {}
    for node in reversed(list(ast.walk(tree))):
        rebuilt = copy.copy(node)
        for name, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(rebuilt, name, [new.get(item, item) for item in value])
            else:
                setattr(rebuilt, name, new.get(value, value))
        new[node] = rule(node, rebuilt)
    return new[tree]


def call_node(function: str, *args: ast.expr) -> ast.Call:
    """The node of a call to a named function."""
    return ast.Call(ast.Name(function, ast.Load()), list(args), [])
