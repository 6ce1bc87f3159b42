"""A query as a saved fit may show it: without the values that could identify people."""

import ast
import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from drsurvey.data.disclosure import FEW_ROWS, FEW_VALUES, identifying_keys
from drsurvey.data.expressions.syntax import lookups
from drsurvey.data.levels import as_level
from drsurvey.data.queries.selection import Query
from drsurvey.data.queries.syntax import conditions, is_ordering, is_text, parse_query
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError


def redact(text: str, data_sets: Mapping[str, pd.DataFrame | Table]) -> str:
    """The query with "..." for the values that are identifiers in one of the data sets."""
    queries = [Query(data, text, owner) for owner, data in data_sets.items()]
    tree, tables, hidden = parse_query(text), [query.table for query in queries], []
    for condition in conditions(tree):
        nodes, cuts = list(ast.walk(condition)), _cut_offs(condition)
        names = {node.id for node in nodes if isinstance(node, ast.Name)}
        keys = [n for _, source, _ in lookups(condition) for n in ast.walk(source)]
        constants = [node for node in nodes if isinstance(node, ast.Constant)]
        sought = [node for node in constants if node not in cuts]
        if sought and _selects_few(queries, condition, names, len(sought)):
            hidden += sought
        for node in constants:
            # A small number that is not looked up, such as the 2 of x % 2, identifies no one.
            is_setting = isinstance(node.value, int | float) and node.value < 100
            if node not in keys and (is_setting or node in cuts and not is_text(node)):
                continue
            if any(_identifies_row(t, n, node.value, node in cuts) for t in tables for n in names):
                hidden.append(node)
    for node in hidden:
        node.value = ...
    return ast.unparse(tree) if hidden else text


def _cut_offs(condition: ast.expr) -> list[ast.AST]:
    """The nodes that are compared by order, and so stand for a range of values."""
    if not is_ordering(condition):
        return []
    nodes = list(ast.walk(condition))
    tests = [n for n in nodes if isinstance(n, ast.Compare) and not is_ordering(n)]
    tests += [source for _, source, _ in lookups(condition)]  # type: ignore[misc]
    inner = [node for test in tests for node in ast.walk(test)]
    return [node for node in nodes if node not in inner]


def _selects_few(queries: Sequence[Query], condition: ast.expr, names: set[str], n: int) -> bool:
    """Whether a condition selects or excludes only a few rows for each of its `n` values."""
    rows = 0
    for query in queries:
        with contextlib.suppress(Exception):  # a column may be absent
            if any(query.table.frame[x].nunique() > FEW_VALUES for x in names if x in query.table):
                truth = query.evaluate(condition)
                rows += int(min(truth.sum(), (~truth).sum()))
    return 0 < rows < FEW_ROWS * n


def _identifies_row(table: Table, name: str, value: Any, is_cut: bool) -> bool:
    """Whether a value is an identifier in a column, a date, or a label in the index."""
    if name not in table:
        return name == "index" or name.startswith("ilevel_") or name in table.frame.index.names
    try:
        return bool(identifying_keys(table[name], [as_level(value)]))
    except DataError:  # a column of dates. A year identifies no one.
        return not is_cut and sum(map(str.isdigit, str(value))) > 4
