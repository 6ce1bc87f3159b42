"""Turning a mask or a query string into the rows of a domain."""

import ast
import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats
from drsurvey.data.column_arguments import find_column
from drsurvey.data.columns import tidy
from drsurvey.data.dtype_inference import (
    Views,
    as_keys,
    as_numeric_keys,
    by_number,
    choose_views,
    text_parts,
    text_series,
)
from drsurvey.data.keys import keys_in, lookups
from drsurvey.data.levels import declared_order
from drsurvey.data.messages import count, listing, suggestion
from drsurvey.data.queries.logic import Evaluator, as_truth
from drsurvey.data.queries.syntax import conditions, is_ordering, is_text, name_of, parse_query
from drsurvey.data.spellings import respellings
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, Note, warn


def read_domain(data: pd.DataFrame, condition: Any, owner: str) -> Bools:
    """The rows known to meet a condition."""
    if not isinstance(condition, str):
        return as_truth(data, condition, owner) == 1
    query = Query(data, condition, owner)
    inside = query.rows()
    warn(Note(note.text, DataWarning) for note in query.notes())
    return inside


class Query(Evaluator):
    """A query on one frame, and how it came to read the frame's columns."""

    def __init__(
        self, data: pd.DataFrame, text: str, owner: str, spelt_like: Table | None = None
    ) -> None:
        super().__init__(data, owner, _callers_scope())
        self.text, self.table = text, Table(data, owner)
        self.spelt_like = spelt_like  # the frame whose spelling of labels the query is given
        self.as_text: dict[str, list[Any]] = {}  # with the text that they were searched for
        self.respelt: dict[str, dict[str, str]] = {}  # by column, from its labels to the query's
        with self._explained():
            self.tree = parse_query(text)

    def names(self) -> list[str]:
        """The names that could be columns."""
        nodes = list(ast.walk(self.tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        found = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
        return [name for name in dict.fromkeys(found) if not name.startswith("@")]

    def rows(self) -> Bools:
        """The rows in which the query is true, and not false or unknown."""
        with self._explained(), np.errstate(all="ignore"):
            return self.decide(self.tree) == 1

    def notes(self) -> list[Note]:
        """Say which labels were taken for the query's, and which answers were not taken.

        Labels that it misses by their letter case are refused.
        """
        with self._explained(), np.errstate(all="ignore"):
            self._check_case()
        start = f"The query spells the {self.owner}'s labels"
        doubts = [
            Note(
                f"In the query, {name}() is true in {count(n, 'row')} of the {self.owner} where a "
                "value that it reads is missing. They count as unknown. Say what a missing value "
                "means, as in x.fillna(0) in place of x.",
                DataWarning,
            )
            for name, n in self.overruled.items()
        ]
        return doubts + [
            Note(
                f"{start} {listing(pairs)} of {name} as {listing(pairs.values())}.",
                public=f"{start} of {name} otherwise.",
            )
            for name, pairs in self.respelt.items()
        ]

    def _check_case(self) -> None:
        """Refuse a test of characters that misses every label, but only by its letter case."""
        for condition in filter(_reads_characters, conditions(self.tree)):
            if _divides(self.decide(condition)):
                continue
            for name in set(filter(None, map(self._column_of, ast.walk(condition)))):
                text = self.table.text(name) if self._is_readable(name) else None
                if text is None or getattr(self.table.dtype(name), "ordered", False):
                    continue
                for recase in (str.lower, str.upper, str.title, str.capitalize):
                    data = self.data.copy(deep=False)
                    data[name] = text_series(text.codes, [*map(recase, text.categories)]).array
                    other = Query(data, self.text, self.owner, self.spelt_like)
                    if _divides(other.decide(condition)) and (other.rows() != self.rows()).any():
                        raise DataError(
                            f"The query {self.text!r} misses the {self.owner}'s labels of {name} "
                            f"by their letter case: it has {listing(text.categories)}. Recode the "
                            f"column, or write {name}.str.lower() and the text in lower case."
                        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            raise
        except Exception as error:  # a query is the user's code, and can fail in any way
            unknown = error.name if isinstance(error, NameError) else None
            hint = suggestion(unknown, self.data.columns) if unknown else ""
            cause = error.msg if isinstance(error, SyntaxError) else str(error).rstrip(".")
            raise DataError(
                f"The query {self.text!r} fails on the {self.owner}: {cause}.{hint} Write a "
                "condition on its columns, such as 'age >= 65', with @ before your own variables."
            ) from error

    def column(self, name: str) -> pd.Series:
        """A column as a formula would read it, so that how a file stored it does not matter."""
        values = find_column(self.data, name, "subset", self.owner).values
        dtype = values.dtype
        if dtype.kind in "iu":
            # Short integers overflow, and unsigned ones do so below zero.
            is_wide = dtype.itemsize == 8 and (dtype.kind == "i" or (values >= 2**63).any())
            return values if is_wide else values.astype("Int64")
        if dtype.kind in "bmM" or not self._is_readable(name):
            return values
        if pd.api.types.infer_dtype(values) == "boolean":
            return values.astype("boolean")
        read = self.table[name]
        if getattr(dtype, "ordered", False) and not (
            isinstance(read, np.ndarray) and _is_sorted(declared_order([self.table], name))
        ):
            return values
        return pd.Series(
            read.copy() if isinstance(read, np.ndarray) else read.astype(object)
        ).set_axis(self.data.index)

    def views(self, node: ast.expr) -> Views:
        """Text where the condition means text, as in ``state == '06'`` but not ``age > 60``."""
        keys: dict[str, list[Any]] = {}
        joined = set()
        for name, source, how in lookups(node, self._column_of):
            if not any(map(self._column_of, ast.walk(source))):
                keys.setdefault(name, []).extend(keys_in(self.value(source, {})[0]))
                joined |= {name} if how == "joined" else set()
        subjects = [n.value for n in ast.walk(node) if getattr(n, "attr", "") == "cat"]  # type: ignore[attr-defined]
        views = {name: self.data[name] for name in map(self._column_of, subjects) if name}
        texts, meant = {}, {}
        for name in dict.fromkeys(filter(None, map(self._column_of, ast.walk(node)))):
            if name in views or not self._is_readable(name):
                continue
            meant[name] = wanted = [key for key in keys.get(name, []) if isinstance(key, str)]
            if self.table.text(name) is None and not by_number(map(tidy, wanted)):
                continue
            view, has_numerals = self._text(name, keys.get(name, []))
            if not has_numerals or (wanted and name in joined):
                views[name] = view
            elif wanted or not keys.get(name):
                texts[name] = view
        pinned = [name for name in texts if meant[name]]
        chosen = choose_views(lambda tried: self.test(node, {**views, **tried}), texts, {}, pinned)
        for name in chosen:
            views[name] = texts[name]
            self.as_text.setdefault(name, []).extend(meant[name])
        return views

    def _text(self, name: str, keys: list[Any]) -> tuple[pd.Series, bool]:
        """A column's text as the query spells it, and whether any of it spells a number."""
        [coded] = text_parts([self.table], name, keys, searched=True)
        ordered = getattr(self.table.dtype(name), "ordered", False)
        if ordered := ordered and self.table.text(name) is not None:
            coded = coded.recode(declared_order([self.table], name, text=True) or [])
        wanted = {tidy(key) for key in keys if isinstance(key, str)}
        pairs = respellings(coded.levels, wanted)
        if self.spelt_like is not None and (known := self.spelt_like.text(name)) is not None:
            alike = respellings(coded.levels, known.categories)
            pairs = {old: new for old, new in alike.items() if old not in wanted} | pairs
        if pairs:
            self.respelt.setdefault(name, {}).update(pairs)
        labels = as_keys([pairs.get(x, x) for x in coded.levels], keys, caseless=False)
        if any(isinstance(key, str) for key in keys):  # a list may mix numbers with text
            labels = as_numeric_keys(labels, keys)
        view = text_series(coded.codes, labels, ordered=ordered).set_axis(self.data.index)
        mixed = not all(isinstance(label, str) for label in labels)
        return view, bool(by_number(coded.levels)) and not mixed

    def _column_of(self, node: ast.AST) -> str | None:
        return node.id if isinstance(node, ast.Name) and node.id in self.table else None

    def _is_readable(self, name: str) -> bool:
        """Dates and other objects are not: only the query can make sense of them."""
        try:
            self.table[name]
        except DataError:
            return False
        return True


def _reads_characters(condition: ast.expr) -> bool:
    """Whether a condition holds text against the characters of labels, not against whole ones."""
    nodes = list(ast.walk(condition))
    has_text = any(is_text(node) or (name_of(node) or "").startswith("@") for node in nodes)
    return has_text and any(getattr(n, "attr", "") == "str" or is_ordering(n) for n in nodes)


def _divides(truth: Floats) -> bool:
    return bool((truth == 0).any() and (truth == 1).any())


def _is_sorted(order: Any) -> bool:
    numbers = [level for level in order if not isinstance(level, str)]
    return numbers == sorted(numbers)


def _callers_scope() -> dict[str, Any]:
    """The variables of the nearest caller outside the package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("drsurvey."):
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
