"""The values that code looks for in a column, as in ``==``, ``isin`` and ``map``."""

import ast
import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

FEW_ROWS = 5  # fewer than this can tell about one person
MOST_SHARED = 20  # a column with no more distinct values than this names no one


def lookups(
    tree: ast.AST, column_of: Callable[[ast.AST], str | None]
) -> Iterator[tuple[str, ast.expr, str]]:
    """Each column that is searched, the node of the keys, and how.

    That is "test" for a comparison, "recode" for a mapping, and "joined" if it is part of a sum.
    """
    for node in ast.walk(tree):
        pairs, how = [], "test"
        if isinstance(node, ast.Compare):
            if isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                pairs = [(node.left, node.comparators[0]), (node.comparators[0], node.left)]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
            if node.func.attr == "isin" and len(node.args) == 2:  # NumPy's
                pairs = [(node.args[0], node.args[1])]
            elif node.func.attr in ("isin", "eq", "ne", "map", "replace") and given:
                pairs = [(node.func.value, given[0])]
                how = "recode" if node.func.attr in ("map", "replace") else how
        for subject, keys in pairs:
            parts = _summands(subject)
            for part in parts:
                if isinstance(part, ast.Call) and getattr(part.func, "attr", "") == "fillna":
                    part = part.func.value  # type: ignore[attr-defined]
                if column := column_of(part):
                    yield column, keys, how if len(parts) == 1 else "joined"


def _summands(node: ast.expr) -> list[ast.expr]:
    parts = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        parts.append(node.right)
        node = node.left
    return [*parts, node]


def keys_in(value: Any) -> list[Any]:
    """The text and the numbers that a value, a collection or a mapping's keys hold."""
    many = list | tuple | set | frozenset | range | Mapping | pd.Index | pd.Series
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        value = np.ravel(value).tolist()
    items = value if isinstance(value, many) else [value]
    return [key for key in items if isinstance(key, str | numbers.Real) and key == key]


def are_common(quoted: Any, values: Any) -> bool:
    """Whether each of the numbers that a note quotes is in too many rows to be anyone's."""
    return all(np.count_nonzero(values == number) >= FEW_ROWS for number in quoted)


def singles_out(values: Any, keys: list[Any]) -> list[Any]:
    """Those of the keys that are, or as text hold, a record number of a column's cleaned values."""
    counts = pd.Series(values).value_counts()
    counts = counts[counts > 0]
    if len(counts) <= MOST_SHARED:
        return []
    # A patient with many visits still has a tiny share of the rows. Some diagnoses are common.
    are_visits = len(counts) > 100 and counts.max() < counts.sum() / 20
    limit = max(FEW_ROWS, counts.sum() / 100) if are_visits else FEW_ROWS
    rare, unique = set(counts.index[counts < limit]), len(counts) > counts.sum() / 2
    labels = [label.casefold() for label in rare if isinstance(label, str)]
    text = "\n".join(labels)

    def is_rare(key: Any) -> bool:
        if not isinstance(key, str):
            return key in rare and (unique or key >= 1000)
        # The code may cut a record number, or change its case, before it looks it up.
        is_part = len(key) > 3 and any(map(str.isdigit, key)) and (unique or are_visits)
        return key in rare or (is_part and 0 < text.count(key.casefold()) < FEW_ROWS)

    def holds_rare(key: str) -> bool:
        """Whether a pattern, or a list written as one text, has a record number in it."""
        plain = re.sub(r"\\[bAZ]|\\|\{[\d,]*\}", "", key).casefold()
        words = re.findall(r"\w+", plain)
        if any(is_rare(word) or (word.isdecimal() and is_rare(int(word))) for word in words):
            return True
        return len(plain) > 3 and any(len(label) > 3 and label in plain for label in labels)

    return [key for key in keys if is_rare(key) or (isinstance(key, str) and holds_rare(key))]


def is_identifying(values: Any) -> bool:
    """Whether a column is of labels or whole numbers, nearly each of them in few rows."""
    counts = pd.Series(values).value_counts()
    are_whole = counts.index.dtype.kind != "f" or (counts.index.to_numpy() % 1 == 0).all()
    return bool(are_whole and (counts > 0).sum() > 100 and counts.max() < counts.sum() / 20)
