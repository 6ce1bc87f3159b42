"""The syntax of terms: the names and form of a factor's code, and the parts of a term's name."""

import ast
import functools
import keyword
import re
from dataclasses import dataclass

from drsurvey.data.expressions.syntax import column_name, value_names
from drsurvey.exceptions import DataError

_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_STATISTIC = re.compile("(nan)?(mean|median|mode|quantile|percentile|min|max|std|var|sum)")
_RECODE = {"str", "map", "replace", "apply", "to_numeric"}


@dataclass(frozen=True)
class Expression:
    """What is known about a factor's code without running it."""

    tree: ast.expr
    names: tuple[str, ...]  # used as values: columns, constants or modules
    quoted: tuple[str, ...]  # columns named through Q()
    functions: tuple[str, ...]  # names that are called
    plain: str | None  # the column, if the code is nothing else
    wrapped: str | None  # the column, if the code is C(column, ...)
    handles_missing: frozenset[str]  # columns whose missing values the code deals with
    recodes: bool  # it rewrites labels, so the data sets need not agree on them beforehand
    summarised: frozenset[str]  # names of which it takes a statistic, such as the mean
    operators: frozenset[type]  # the classes of its binary operators


@functools.lru_cache(maxsize=20_000)
def describe(code: str) -> Expression:
    """Parse and inspect a factor's code."""
    try:
        root = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise DataError(
            f"The term {code!r} is not a column name or a Python expression. List each term, and "
            'write names that have spaces or signs as Q("name").'
        ) from None
    nodes = list(ast.walk(root))
    if any(_lacks_brackets(node, code.strip().encode()) for node in nodes):
        raise DataError(
            f"In {code}, Python applies & and | before the comparisons. Put each comparison in "
            "brackets, as in I((age > 40) & (smoker == 1))."
        )
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func.id for call in calls if isinstance(call.func, ast.Name)]
    local = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    handled = [
        subject
        for call in calls
        if isinstance(call.func, ast.Attribute) and call.func.attr in _HANDLE_MISSING
        for subject in (call.func.value, *call.args[:1])
    ]
    summarised = [node for call in filter(_is_statistic, calls) for node in ast.walk(call)]
    is_wrapped = isinstance(root, ast.Call) and column_name(root.func) == "C" and root.args
    return Expression(
        tree=root,
        names=tuple(name for name in value_names(root) if name not in local),
        quoted=tuple(dict.fromkeys(filter(None, map(column_name, calls)))),
        functions=tuple(dict.fromkeys(name for name in called if name not in {"Q", *local})),
        plain=column_name(root),
        wrapped=column_name(calls[0].args[0]) if is_wrapped else None,
        handles_missing=frozenset(filter(None, map(column_name, handled))),
        recodes=any(isinstance(node, ast.Attribute) and node.attr in _RECODE for node in nodes),
        summarised=frozenset(filter(None, map(column_name, summarised))),
        operators=frozenset(type(node.op) for node in nodes if isinstance(node, ast.BinOp)),
    )


def as_code(column: str) -> str:
    """A column's name as a formula must write it."""
    is_word = column.isidentifier() and column.isascii() and not keyword.iskeyword(column)
    return column if is_word else f"Q({column!r})"


def _lacks_brackets(node: ast.AST, source: bytes) -> bool:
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
    name = getattr(call.func, "attr", "")
    return bool(_STATISTIC.fullmatch(name)) and all(given.arg != "axis" for given in call.keywords)


def term_key(name: str) -> tuple[str, ...]:
    """A term's factors in a fixed order, so that a:b and b:a compare equal."""
    return tuple(sorted(term_parts(name)))


def term_parts(name: str) -> list[str]:
    """A term's factors, without spaces and with one kind of quotes."""
    parts, depth = [""], 0
    for character in "".join(name.split()).replace('"', "'"):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
