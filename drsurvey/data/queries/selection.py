"""Selecting the rows of a subpopulation, by a boolean mask or a query."""

import ast
import contextlib
import datetime
import functools
import inspect
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.data.column_arguments import find_column
from drsurvey.data.columns import tidy
from drsurvey.data.dtype_inference import (
    by_number,
    check_number_lookups,
    evaluate_with_fallback,
    guard,
    is_used_as_text,
    label_series,
    spell_as_keys,
    text_parts,
)
from drsurvey.data.expressions.evaluation import ThreeValued, is_boolean
from drsurvey.data.expressions.syntax import column_name
from drsurvey.data.expressions.usage import Usage, find_usage
from drsurvey.data.levels import declared_order
from drsurvey.data.messages import count, listing, suggestion
from drsurvey.data.queries import syntax
from drsurvey.data.spellings import respellings
from drsurvey.data.stray_labels import respell_strays
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, Note, warn

_NUMPY = (
    "abs sqrt exp expm1 log log1p log10 floor ceil sin cos tan sinh cosh tanh arcsin arccos "
    "arctan arctan2 arcsinh arccosh arctanh inf"
)
# The names that pandas' queries know without "@".
_BUILTINS: dict[str, Any] = {name: getattr(np, name) for name in _NUMPY.split()} | {
    "Inf": np.inf,
    "Timestamp": pd.Timestamp,
    "datetime": datetime.datetime,
    "list": list,
    "tuple": tuple,
}


def read_domain(data: pd.DataFrame, condition: Any, owner: str) -> Bools:
    """Mark the rows that are known to meet a condition, which is a query or a mask."""
    if not isinstance(condition, str):
        mask = find_column(data, condition, "subset", owner).values
        return _as_condition(data, owner, mask).to_numpy(bool, na_value=False)
    names = Query(data, condition, owner).names()
    [data], notes = respell_strays({owner: data}, names, code=quoted_in([condition]))
    query = Query(data, condition, owner)
    inside = query.rows()
    warn(Note(note.text, DataWarning) for note in notes + query.notes())
    return inside


def quoted_in(codes: Iterable[str], caller: Mapping[str, Any] | None = None) -> str:
    """Some terms or queries, and the text in those of the caller's variables that they name."""
    code, scopes = " ".join(codes), (_callers_scope(), caller or {})
    values = [scope.get(word) for word in set(re.findall(r"\w+", code)) for scope in scopes]
    return code + repr([x for x in values if isinstance(x, str | list | tuple | set | dict)])


class Query:
    """A query on one data set, with a record of how it read the columns.

    `data` may be a Table of all the rows, whose cleaned columns are then reused. Labels take the
    spelling of the table `spelt_like`, where they differ from it only in letter case or the like.
    """

    def __init__(
        self, data: pd.DataFrame | Table, text: str, owner: str, spelt_like: Table | None = None
    ) -> None:
        self.table = data if isinstance(data, Table) else Table(data, owner)
        self.text, self.owner, self.spelt_like = text, owner, spelt_like
        self.as_text: dict[str, list[Any]] = {}  # columns read as text, with the keys looked up
        self.respelt: dict[str, dict[str, str]] = {}  # by column, from its labels to the query's
        self._results: dict[ast.expr, pd.Series] = {}
        frame = self.table.frame
        namespace = {f"@{name}": value for name, value in _callers_scope().items()} | _BUILTINS
        namespace["_condition_"] = functools.partial(_as_condition, frame, owner)
        self._evaluator = ThreeValued(namespace | {"__builtins__": {}}, frame.index)
        with self._explaining_errors():
            self.tree = syntax.parse_query(text)

    def names(self) -> list[str]:
        """The names that could be columns."""
        return syntax.query_columns(self.tree)

    def rows(self) -> Bools:
        """Mark the rows in which the query is true, rather than false or unknown."""
        with self._explaining_errors():
            return self.evaluate(self.tree).to_numpy(bool, na_value=False)

    def notes(self) -> list[Note]:
        """Report discarded results and respelt labels, after checking the letter case."""
        with self._explaining_errors():
            self._check_letter_case()
        notes = [
            Note(
                f"In the query, {name}() is true in {count(n, 'row')} of the {self.owner} where a "
                "value that it reads is missing. They count as unknown. Say what a missing value "
                "means, as in x.fillna(0) in place of x.",
                DataWarning,
            )
            for name, n in self._evaluator.discarded.items()
        ]
        start = f"The query spells the {self.owner}'s labels"
        for name, pairs in self.respelt.items():
            text = f"{start} {listing(pairs)} of {name} as {listing(pairs.values())}."
            notes.append(Note(text, public=f"{start} of {name} otherwise."))
        return notes

    def evaluate(self, node: ast.expr) -> pd.Series:
        """Return a part of the query as nullable booleans, missing where it is unknown."""
        match node:
            case ast.BoolOp(op, parts):
                combine = operator.and_ if isinstance(op, ast.And) else operator.or_
                return functools.reduce(combine, map(self.evaluate, parts))
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~self.evaluate(operand)
        if node not in self._results:
            self._results[node] = self._evaluate_condition(node)
        return self._results[node]

    def _evaluate_condition(self, condition: ast.expr) -> pd.Series:
        """Each elementary condition infers its own dtypes: ``x == "06" or x > 60`` uses both."""
        tree, table, code = syntax.translate(condition), self.table, ast.unparse(condition)
        columns = {n: x for n in syntax.query_columns(tree) if (x := self._column(n)) is not None}
        # ``x.cat`` needs the Categorical as it is stored.
        attributes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        stored = [column_name(node.value) for node in attributes if node.attr == "cat"]
        columns |= {name: table.frame[name] for name in columns if name in stored}
        readable = [name for name in columns if name not in stored and self.is_readable(name)]
        labels = [name for name in readable if not isinstance(table[name], np.ndarray)]
        usage = find_usage(tree, columns, self._evaluator.namespace, labels)
        if any(isinstance(node, ast.Pow) for node in ast.walk(tree)):  # integers would overflow
            for name in readable:
                if columns[name].dtype.kind == "i" and not usage[name].needs_integers:
                    columns[name] = pd.Series(table[name], table.frame.index)
        texts = {n: x for n in readable if (x := self._text(code, n, usage[n])) is not None}
        numerals = [name for name in texts if by_number(texts[name].unique())]
        undecided = {name: usage[name] for name in numerals if "unknown" in usage[name].roles}

        def attempt(falls_back: bool) -> tuple[pd.Series, list[str]]:
            given = {n: guard(x) if n in undecided else x for n, x in texts.items()}
            given = {n: x for n, x in given.items() if not (falls_back and n in undecided)}
            cleaned = [name for name in readable if name not in given]
            for name in cleaned:
                if (text := table.text(name)) is not None:
                    check_number_lookups(code, name, usage[name], text.categories)
            copies = {name: x.copy() for name, x in (columns | given).items()}
            return self._evaluator.evaluate(tree, copies, cleaned), list(given)

        def is_plausible(found: tuple[pd.Series, list[str]]) -> bool:
            return any(usage[name].text_keys for name in undecided) or _splits_rows(found[0])

        result, as_text = (
            evaluate_with_fallback(code, attempt, undecided, is_plausible)
            if undecided
            else attempt(False)
        )
        for name in as_text:
            if name in numerals:
                self.as_text.setdefault(name, []).extend(usage[name].text_keys)
        return result

    def _column(self, name: str) -> pd.Series | None:
        """A column or an index level, cleaned so that how a file stored it does not matter."""
        index = self.table.frame.index
        if name not in self.table:
            levels = [f"ilevel_{k}" if n is None else n for k, n in enumerate(index.names)]
            if name in levels:
                return pd.Series(index.get_level_values(levels.index(name)), index)
            return index.to_series() if name == "index" else None
        values = find_column(self.table.frame, name, "subset", self.owner).values
        dtype = values.dtype
        if dtype.kind in "iu":
            # Short integers overflow, and unsigned ones do so below zero.
            is_wide = dtype.itemsize == 8 and (dtype.kind == "i" or (values >= 2**63).any())
            is_kept = is_wide and not (dtype.kind == "i" and isinstance(dtype, pd.ArrowDtype))
            return values if is_kept else values.astype("Int64")
        if is_boolean(values):
            return values if dtype == np.dtype(bool) else values.astype("boolean")
        if not self.is_readable(name):
            return values if (times := self.table.times(name)) is None else times
        read = self.table[name]
        if getattr(dtype, "ordered", False):
            order = [x for x in declared_order([self.table], name) or () if not isinstance(x, str)]
            if not isinstance(read, np.ndarray) or order != sorted(order):
                return values
        return pd.Series(read if isinstance(read, np.ndarray) else read.astype(object), index)

    def _text(self, code: str, name: str, usage: Usage) -> pd.Series | None:
        """A column's text in the query's spelling, or None if the condition needs its numbers."""
        wanted, is_stored_as_text = {*map(tidy, usage.text_keys)}, self.table.text(name) is not None
        if not is_stored_as_text and not by_number(wanted):
            return None
        [coded] = text_parts([self.table], name, usage.keys, searched=True)
        if not is_used_as_text(code, name, usage, coded.levels):
            if not is_stored_as_text:
                check_number_lookups(code, name, usage, [])
            return None
        if ordered := is_stored_as_text and getattr(self.table.dtype(name), "ordered", False):
            coded = coded.recode(declared_order([self.table], name, text=True) or [])
        pairs = respellings(coded.levels, wanted)
        if self.spelt_like is not None and (known := self.spelt_like.text(name)) is not None:
            alike = respellings(coded.levels, known.categories)
            pairs = {old: new for old, new in alike.items() if old not in wanted} | pairs
        if pairs:
            self.respelt.setdefault(name, {}).update(pairs)
        labels = spell_as_keys([pairs.get(x, x) for x in coded.levels], usage.keys, caseless=False)
        return label_series(coded.codes, labels, ordered=ordered).set_axis(self.table.frame.index)

    def is_readable(self, name: str) -> bool:
        """Whether a column has numbers or labels. Dates and other objects are used as they are."""
        try:
            self.table[name]
        except DataError:
            return False
        return True

    def _check_letter_case(self) -> None:
        """Refuse a test of characters that misses every label, but only by its letter case."""
        for condition in filter(_reads_characters, syntax.conditions(self.tree)):
            if _splits_rows(self.evaluate(condition)):
                continue
            for name in filter(self.is_readable, syntax.query_columns(condition)):
                text = self.table.text(name)
                if text is None or getattr(self.table.dtype(name), "ordered", False):
                    continue
                for recase in (str.lower, str.upper, str.title, str.capitalize):
                    data = self.table.frame.copy(deep=False)
                    data[name] = label_series(text.codes, [*map(recase, text.categories)]).array
                    other = Query(data, self.text, self.owner, self.spelt_like)
                    finds_labels = _splits_rows(other.evaluate(condition))
                    if finds_labels and (other.rows() != self.rows()).any():
                        raise DataError(
                            f"The query {self.text!r} misses the {self.owner}'s labels of {name} "
                            f"by their letter case: it has {listing(text.categories)}. Recode the "
                            f"column, or write {name}.str.lower() and the text in lower case."
                        )

    @contextlib.contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            raise
        except Exception as error:  # a query is the user's code, and can fail in any way
            unknown = error.name if isinstance(error, NameError) else None
            hint = suggestion(unknown, self.table.frame.columns) if unknown else ""
            cause = error.msg if isinstance(error, SyntaxError) else str(error).rstrip(".")
            raise DataError(
                f"The query {self.text!r} fails on the {self.owner}: {cause}.{hint} Write a "
                "condition on its columns, such as 'age >= 65', with @ before your own variables."
            ) from error


def _as_condition(data: pd.DataFrame, owner: str, mask: Any) -> pd.Series:
    """Convert a mask to nullable booleans, refusing values other than true, false and missing."""
    mask = np.full(len(data), mask) if np.ndim(mask) == 0 else mask
    values = find_column(data, mask, "subset", owner).values
    missing = values.isna().to_numpy(bool)
    if values.dtype.kind != "b" and not values[~missing].isin([True, False, 0, 1]).all():
        raise DataError(
            f"The subset of the {owner} must be true or false in each row. Give a comparison, "
            f"such as 'age >= 65' or {owner}['age'] >= 65."
        )
    truth = np.zeros(len(data), dtype=bool)
    truth[~missing] = values[~missing].to_numpy(dtype=bool)
    return pd.Series(pd.arrays.BooleanArray(truth, missing), data.index)


def _reads_characters(condition: ast.expr) -> bool:
    """Whether a condition tests text against the characters of labels, not against whole labels."""
    nodes = list(ast.walk(condition))
    has_text = any(syntax.is_text(n) or getattr(n, "id", "").startswith("@") for n in nodes)
    return has_text and any(getattr(n, "attr", "") == "str" or syntax.is_ordering(n) for n in nodes)


def _splits_rows(truth: pd.Series) -> bool:
    """Whether a condition is true in some rows and false in others."""
    return bool(truth.any() and not truth.all())


def _callers_scope() -> dict[str, Any]:
    """The variables of the nearest caller outside the package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("drsurvey."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
