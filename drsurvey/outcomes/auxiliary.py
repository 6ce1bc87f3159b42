"""Auxiliary columns: an outcome's status, exposure or offset, and the frequency weights.

They are given by keyword, or in the formula by the special terms ``Surv()`` and ``offset()``.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from patsy import PatsyError
from patsy.parse_formula import ParseNode, parse_formula

from drsurvey.arguments import ModelOptions
from drsurvey.data.column_arguments import ColumnArgument, find_column
from drsurvey.data.formulas.disclosure import mark_private
from drsurvey.data.formulas.factors import Factor, fit_factor
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.syntax import describe
from drsurvey.data.formulas.variables import TEXT
from drsurvey.data.miscoding import warn_if_miscoded, warn_if_sentinels
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, Note

KEYWORDS = ("status", "exposure", "offset", "freq_weights")
_SURV = ("time", "event")


@dataclass(frozen=True)
class FormulaCode:
    """The expression inside ``Surv()`` or ``offset()``, which takes the place of a keyword."""

    code: str


@dataclass(frozen=True)
class AuxiliaryColumn:
    """A column of the sample, an array with a value for each of its rows, or an expression."""

    keyword: str
    source: ColumnArgument | Factor
    scope: Scope | None = None
    origin: str | None = None  # the name of a Series that is not that column of the sample

    @property
    def name(self) -> str:
        return self.source.name

    def on(self, sample: Table) -> ColumnArgument:
        """Its values on the table's rows. An expression is NaN where its inputs are missing."""
        return self.read(sample)[0]

    def read(self, sample: Table) -> tuple[ColumnArgument, list[Note]]:
        """Its values, and the warnings that they would raise as an outcome."""
        index, title = sample.frame.index[sample.rows], f"The {self.keyword} {self.name}"
        title = title.replace(f" {self.keyword} {self.keyword}", f" {self.keyword}")
        if isinstance(self.source, ColumnArgument):
            given = ColumnArgument(self.source.values.iloc[sample.rows], self.name, title, "sample")
            if given.values.dtype.kind not in "iuf":
                return given, []
            return given, warn_if_sentinels(given.numbers(), title, sample.frequencies)
        assert self.scope is not None
        complete, values = sample.complete(self.source.needs()), np.full(len(sample), np.nan)
        notes: list[Note] = []
        if complete.any():
            evaluated = fit_factor(self.source, [sample.narrow(complete)], self.scope)
            part, levels = evaluated.part(0), evaluated.factor.levels
            if part.ndim > 1:
                raise DataError(f"{title} has several columns. Give it one.")
            values = values if levels is None else values.astype(object)
            values[complete] = part if levels is None else np.array(levels, dtype=object)[part]
            mark_private(evaluated, self.scope)
            notes += evaluated.notes
            for column, variable in evaluated.factor.variables.items():
                notes += [] if variable.kind in TEXT else warn_if_miscoded(column, evaluated.tables)
        return ColumnArgument(pd.Series(values, index=index), self.name, title, "sample"), notes

    @property
    def is_literal(self) -> bool:
        """Whether the user confirmed a status's coding: by I(), or by an unused category 0."""
        if isinstance(self.source, Factor):
            return re.fullmatch(r"I\(.*\)", self.source.code) is not None
        values = self.source.values
        return 0 in list(getattr(values.dtype, "categories", ())) and not (values == 0).any()

    @property
    def is_confirmed(self) -> bool:
        """Whether that is so of a column as it stands. I() around a condition is mere habit."""
        if isinstance(self.source, ColumnArgument):
            return self.is_literal
        return self.is_literal and describe(self.source.code[1:]).plain is not None

    @property
    def columns(self) -> list[str]:
        if isinstance(self.source, ColumnArgument):
            return [self.origin or self.name]
        return list(self.source.variables)


def auxiliary_codes(options: ModelOptions) -> list[str]:
    """Each named auxiliary column as it would be written in a formula."""
    codes = []
    for keyword in KEYWORDS:
        given = getattr(options, keyword)
        name = given if isinstance(given, str) else getattr(given, "name", None)
        if isinstance(given, FormulaCode):
            codes.append(given.code)
        elif isinstance(name, str):
            codes.append(f"Q({name!r})")
    return codes


def find_auxiliary_columns(
    options: ModelOptions,
    frame: pd.DataFrame,
    factor: Callable[[str], Factor] | None = None,
    scope: Scope | None = None,
) -> Mapping[str, AuxiliaryColumn]:
    """The auxiliary columns that were given, by keyword. `factor` resolves an expression."""
    found = {}
    for keyword in KEYWORDS:
        given = getattr(options, keyword)
        if isinstance(given, FormulaCode) and given.code not in frame.columns:
            assert factor is not None
            found[keyword] = AuxiliaryColumn(keyword, factor(given.code), scope)
        elif given is not None:
            given = given.code if isinstance(given, FormulaCode) else given
            column = find_column(frame, given, keyword, "sample")
            origin = None
            if not (isinstance(given, str | Integral) or _is_data_column(column, frame)):
                column, origin = replace(column, name=keyword), column.name
            found[keyword] = AuxiliaryColumn(keyword, column, origin=origin)
    return found


def _is_data_column(column: ColumnArgument, frame: pd.DataFrame) -> bool:
    """Whether a Series equals the column of its name. One made by arithmetic keeps the name."""
    own = frame.get(column.name)
    if not isinstance(own, pd.Series):
        return False
    if own.equals(column.values):
        return True
    known = own.notna().to_numpy()
    return np.array_equal(known, column.values.notna()) and np.array_equal(
        own[known].to_numpy(object), column.values[known].to_numpy(object)
    )


def extract_specials(
    formula: Any, options: ModelOptions, caller: Mapping[str, Any]
) -> tuple[Any, ModelOptions]:
    """Move ``Surv()`` and ``offset()`` from the formula to the options.

    If the caller has defined a function named ``offset``, a call to it stays a term.
    """
    if not isinstance(formula, str) or not re.search(r"\b(Surv|offset)\s*\(", formula):
        return formula, options
    try:
        *left, right = parse_formula(formula).args
    except (PatsyError, SyntaxError):
        return formula, options  # the error is reported when the formula is parsed
    edits, found = [], {}
    for node in left:
        if call := _call(node, "Surv"):
            time, found["status"] = _read_surv(call, node.token.extra)
            edits.append((node.origin, time))
    for node in () if callable(caller.get("offset")) else _summands(right):
        if call := _call(node, "offset"):
            if "offset" in found or len(call.args) != 1 or call.keywords:
                raise DataError(
                    "A formula takes one offset() of one value, as in offset(np.log(years)). "
                    "Add up several inside it."
                )
            found["offset"] = ast.unparse(call.args[0])
            edits.append((node.origin, "1"))
    for name in found:
        if getattr(options, name) is not None:
            raise DataError(f"The {name} is given twice: in the formula, and as {name}=. Keep one.")
    for origin, text in sorted(edits, key=lambda edit: -edit[0].start):
        formula = formula[: origin.start] + text + formula[origin.end :]
    written: dict[str, Any] = {name: FormulaCode(code) for name, code in found.items()}
    return formula, replace(options, **written)


def _summands(node: ParseNode) -> list[ParseNode]:
    """The operands that a sum adds."""
    found = []
    while node.type in ("+", "-") and len(node.args) == 2:
        found += [node.args[1]] * (node.type == "+")
        node = node.args[0]
    return [*found, node]


def _call(node: ParseNode, name: str) -> ast.Call | None:
    if node.type != "PYTHON_EXPR":
        return None
    try:
        root = ast.parse(node.token.extra, mode="eval").body
    except SyntaxError:
        return None
    return root if isinstance(root, ast.Call) and getattr(root.func, "id", None) == name else None


def _read_surv(call: ast.Call, text: str) -> tuple[str, str]:
    """The code of the time, as a term, and that of the status."""
    given = dict(zip(_SURV, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    n_given = len(call.args) + len(call.keywords)
    kind = getattr(given.get("type"), "value", None)
    if kind in ("left", "interval", "interval2"):
        raise DataError(
            f"{text} is left- or interval-censored, and only right censoring is supported. Taking "
            "an end of each interval for the time would bias the estimate. If everyone was "
            "examined at the horizon, fit the 0/1 outcome of having had the event by then."
        )
    if "time2" in given or len(call.args) > 2:
        raise DataError(
            f"{text} has a start and a stop. Late entry (left truncation) and covariates that "
            "change over time are out of scope. Do not just drop the start: no one could have an "
            "event before entering, and counting that immortal time understates the risk. If the "
            "start is when the arm was assigned, as with ages or calendar times, write "
            "Surv(stop - start, event). If people entered after that, keep only the rows with a "
            "start of 0. Or choose a landmark time L, keep the rows with start <= L < stop, and "
            "write Surv(stop - L, event), for the risk among those who are event-free at L. If a "
            "person has several rows, first make them one, with the covariates at baseline."
        )
    if n_given != 2 or set(given) != set(_SURV):
        raise DataError(
            f"{text} cannot be read. Write Surv(time, event), with those two alone: the time since "
            "the arm was assigned, and 0 for censored or 1, 2, ... for an event."
        )
    time, event = (ast.unparse(given[name]) for name in _SURV)
    return time if isinstance(given["time"], ast.Name | ast.Call) else f"I({time})", event
