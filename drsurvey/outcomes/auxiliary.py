"""Auxiliary columns: an outcome's status, exposure or offset, and the frequency weights."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.arguments import ModelOptions
from drsurvey.data.column_arguments import ColumnArgument, find_column
from drsurvey.data.formulas.disclosure import mark_private
from drsurvey.data.formulas.factors import Factor, fit_factor
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.variables import TEXT
from drsurvey.data.miscoding import warn_if_miscoded, warn_if_sentinels
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, Note
from drsurvey.outcomes.specials import FormulaCode

KEYWORDS = ("status", "exposure", "offset", "freq_weights")


@dataclass(frozen=True)
class AuxiliaryColumn:
    """A column of the sample, an array with a value for each of its rows, or code."""

    keyword: str
    source: ColumnArgument | Factor
    scope: Scope | None = None
    origin: str | None = None  # the name of a Series that is not that column of the sample

    @property
    def name(self) -> str:
        return self.source.name

    def on(self, sample: Table) -> ColumnArgument:
        """Its values on the table's rows. Code is missing where a column that it needs is."""
        return self.read(sample)[0]

    def read(self, sample: Table) -> tuple[ColumnArgument, list[Note]]:
        """Its values, and the warnings that the same code or column would raise as an outcome."""
        index, title = sample.frame.index[sample.rows], f"The {self.keyword} {self.name}"
        title = title.replace(f" {self.keyword} {self.keyword}", f" {self.keyword}")
        if isinstance(self.source, ColumnArgument):
            given = ColumnArgument(self.source.values.iloc[sample.rows], self.name, title, "sample")
            if given.values.dtype.kind not in "iuf":
                return given, []
            return given, warn_if_sentinels(given.numbers(), title, sample.frequencies)
        assert self.scope is not None
        complete, values = sample.complete(self.source.needs()), np.full(len(sample), np.nan)
        found: Floats | Any = values
        notes: list[Note] = []
        if complete.any():
            evaluated = fit_factor(self.source, [sample.narrow(complete)], self.scope)
            part, levels = evaluated.part(0), evaluated.factor.levels
            if part.ndim > 1:
                raise DataError(f"{title} has several columns. Give it one.")
            found = values if levels is None else values.astype(object)
            found[complete] = part if levels is None else np.array(levels, dtype=object)[part]
            mark_private(evaluated, self.scope)
            notes += evaluated.notes
            for column, variable in evaluated.factor.variables.items():
                notes += [] if variable.kind in TEXT else warn_if_miscoded(column, evaluated.tables)
        return ColumnArgument(pd.Series(found, index=index), self.name, title, "sample"), notes

    @property
    def is_literal(self) -> bool:
        """Whether the user confirmed a status's codes: by I(), or by an unused category 0."""
        if isinstance(self.source, Factor):
            return re.fullmatch(r"I\(.*\)", self.source.code) is not None
        values = self.source.values
        return 0 in list(getattr(values.dtype, "categories", ())) and not (values == 0).any()

    def logged_column(self) -> str | None:
        """The column whose log an offset's code takes, if it does nothing else."""
        found = re.fullmatch(r"(?:np\.)?log\((\w+)\)", self.name)
        return found[1] if found and self.keyword == "offset" else None

    @property
    def columns(self) -> list[str]:
        if isinstance(self.source, ColumnArgument):
            return [self.origin or self.name]
        return list(self.source.variables)


def auxiliary_codes(options: ModelOptions) -> list[str]:
    """The code by which a formula would name each, for those that have a name."""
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
    """By keyword. `factor` resolves the names in code."""
    found = {}
    for keyword in KEYWORDS:
        given = getattr(options, keyword)
        if isinstance(given, FormulaCode) and given.code not in frame.columns:
            assert factor is not None
            found[keyword] = AuxiliaryColumn(keyword, factor(given.code), scope)
        elif given is not None:
            given = given.code if isinstance(given, FormulaCode) else given
            column = find_column(frame, given, keyword, "sample")
            if isinstance(given, str | Integral) or _is_own(column, frame):
                found[keyword] = AuxiliaryColumn(keyword, column)
            else:
                found[keyword] = AuxiliaryColumn(
                    keyword, replace(column, name=keyword), None, column.name
                )
    return found


def _is_own(column: ColumnArgument, frame: pd.DataFrame) -> bool:
    """Whether a Series is the frame's column of that name, which arithmetic would not rename."""
    own = frame.get(column.name)
    if not isinstance(own, pd.Series):
        return False
    if own.equals(column.values):
        return True
    known = own.notna().to_numpy()
    return np.array_equal(known, column.values.notna()) and np.array_equal(
        own[known].to_numpy(object), column.values[known].to_numpy(object)
    )
