"""The front end of queries: pandas' query syntax, translated to a Python expression on Series."""

import ast
import functools
import re
from typing import Any

from drsurvey.data.expressions.syntax import ORDERING_METHODS, call_node, transform, value_names

_TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*') | `(?P<column>[^`]+)`
    | @(?P<variable>\w+) | (?P<sign>[&|])""",
    re.VERBOSE,
)
_UNSUPPORTED = ast.Lambda | ast.comprehension | ast.IfExp | ast.NamedExpr | ast.Await | ast.Yield


def parse_query(query: str) -> ast.expr:
    """Parse a query. In the tree, a variable of the caller is a name that starts with "@"."""
    names: dict[str, str] = {}

    def rewrite(token: re.Match[str]) -> str:
        if token["text"]:
            return token["text"]
        if token["sign"]:  # pandas gives them the precedence of the words
            return " and " if token["sign"] == "&" else " or "
        key = f"_name{len(names)}_"
        names[key] = token["column"] or "@" + token["variable"]
        return f" {key} "

    text = _TOKEN.sub(rewrite, query).strip()
    [statement, *more] = ast.parse(text).body or [ast.Pass()]
    if isinstance(statement, ast.Assign):
        raise SyntaxError("it assigns a value. Write == to compare")
    if more or not isinstance(statement, ast.Expr):
        raise SyntaxError("it is not one condition")
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return statement.value


def query_columns(query: ast.expr) -> list[str]:
    """The names in a parsed query that could be columns."""
    return [name for name in value_names(query) if not name.startswith("@")]


def conditions(node: ast.expr) -> list[ast.expr]:
    """The elementary conditions of a query, which "and", "or" and "not" combine."""
    match node:
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return conditions(operand)
        case ast.BoolOp(_, parts):
            return [condition for part in parts for condition in conditions(part)]
    return [node]


def translate(condition: ast.expr) -> ast.expr:
    """Translate a condition for the evaluator, in which ``_condition_`` makes nullable booleans."""
    return _as_condition(transform(condition, _translate))


def _translate(old: Any, new: Any) -> ast.AST:
    if isinstance(old, _UNSUPPORTED) or isinstance(getattr(old, "op", None), ast.BitXor):
        raise SyntaxError(f"a query cannot hold {ast.unparse(old).strip()!r}")
    match new:
        case ast.BoolOp(op, parts):
            # In (flags & 4) > 0 the operator is bitwise.
            is_bitwise = any(type(getattr(part, "value", None)) is int for part in parts)
            return _joined(op, parts if is_bitwise else [*map(_as_condition, parts)])
        case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
            return ast.UnaryOp(ast.Invert(), _as_condition(operand))
        case ast.Compare(_, ops) if any(isinstance(op, ast.Is | ast.IsNot) for op in ops):
            raise SyntaxError("'is' does not compare rows. For missing values write x.isna()")
        case ast.Compare(ast.Name(a) as x, [ast.Eq() | ast.NotEq() as op], [ast.Name(b)]) if a == b:
            test = "notna" if isinstance(op, ast.Eq) else "isna"  # an idiom of pandas' queries
            return ast.Call(ast.Attribute(x, test, ast.Load()), [], [])
        case ast.Compare(left, ops, rights):
            steps = zip([left, *rights], ops, rights, strict=False)
            return _joined(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in steps])
    return new


def _as_condition(node: ast.expr) -> ast.expr:
    return call_node("_condition_", node)


def _joined(op: ast.boolop, parts: list[Any]) -> ast.expr:
    sign = ast.BitAnd() if isinstance(op, ast.And) else ast.BitOr()
    return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), parts)


def is_text(node: ast.AST) -> bool:
    """Whether a node is a string literal."""
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def is_ordering(node: ast.AST) -> bool:
    """Whether a node compares by order, with an operator or a method."""
    if isinstance(node, ast.Compare):
        return all(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops)
    return isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ORDERING_METHODS
