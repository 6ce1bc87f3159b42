"""A query's tree, and what can be told of it without a frame."""

import ast
import re

_TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*') | `(?P<column>[^`]+)`
    | @(?P<variable>\w+) | (?P<sign>[&|])""",
    re.VERBOSE,
)
_ORDERINGS = ("between", "lt", "le", "gt", "ge")


def parse_query(query: str) -> ast.expr:
    """The tree of a query. A caller's variable is a name that starts with "@"."""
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


def conditions(node: ast.expr) -> list[ast.expr]:
    """The parts of a query that "and", "or" and "not" join."""
    if is_negation(node):
        return conditions(node.operand)  # type: ignore[attr-defined]
    parts = node.values if isinstance(node, ast.BoolOp) else []
    return [condition for part in parts for condition in conditions(part)] or [node]


def name_of(node: ast.AST) -> str | None:
    return node.id if isinstance(node, ast.Name) else None


def is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def is_ordering(node: ast.AST) -> bool:
    if isinstance(node, ast.Compare):
        return all(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops)
    return isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _ORDERINGS


def is_negation(node: ast.AST) -> bool:
    """Whether a node is ``not x`` or ``~x``."""
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert)
