"""The columns that go with an outcome: its status, its exposure and each row's frequency."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.exceptions import DataError
from drsurvey.formulas.factors import Factor, learn
from drsurvey.formulas.scope import Scope
from drsurvey.frames.given import GivenColumn, find_column
from drsurvey.frames.table import Table
from drsurvey.study.options import ModelOptions
from drsurvey.study.outcomes.specials import Written

KEYWORDS = ("status", "exposure", "offset", "freq_weights")


@dataclass(frozen=True)
class Companion:
    """A column of the sample, an array with a value for each of its rows, or code."""

    keyword: str
    source: GivenColumn | Factor
    scope: Scope | None = None

    @property
    def name(self) -> str:
        return self.source.name

    def on(self, sample: Table) -> GivenColumn:
        """Its values on the table's rows. Code is missing where a column that it needs is."""
        index, title = sample.frame.index[sample.rows], f"The {self.keyword} {self.name}"
        title = title.replace(f" {self.keyword} {self.keyword}", f" {self.keyword}")
        if isinstance(self.source, GivenColumn):
            return GivenColumn(self.source.values.iloc[sample.rows], self.name, title, "sample")
        assert self.scope is not None
        complete, values = sample.complete(self.source.needs()), np.full(len(sample), np.nan)
        found: Floats | Any = values
        if complete.any():
            evaluated = learn(self.source, [sample.narrow(complete)], self.scope)
            part, levels = evaluated.part(0), evaluated.factor.levels
            if part.ndim > 1:
                raise DataError(f"{title} has several columns. Give it one.")
            found = values if levels is None else values.astype(object)
            found[complete] = part if levels is None else np.array(levels, dtype=object)[part]
        return GivenColumn(pd.Series(found, index=index), self.name, title, "sample")

    def logged_column(self) -> str | None:
        """The column whose log an offset's code takes, if it does nothing else."""
        found = re.fullmatch(r"(?:np\.)?log\((\w+)\)", self.name)
        return found[1] if found and self.keyword == "offset" else None

    @property
    def columns(self) -> list[str]:
        return [self.name] if isinstance(self.source, GivenColumn) else list(self.source.variables)


def companion_codes(options: ModelOptions) -> list[str]:
    """The code by which a formula would name each, for those that have a name."""
    codes = []
    for keyword in KEYWORDS:
        given = getattr(options, keyword)
        name = given if isinstance(given, str) else getattr(given, "name", None)
        if isinstance(given, Written):
            codes.append(given.code)
        elif isinstance(name, str):
            codes.append(f"Q({name!r})")
    return codes


def find_companions(
    options: ModelOptions,
    frame: pd.DataFrame,
    factor: Callable[[str], Factor] | None = None,
    scope: Scope | None = None,
) -> Mapping[str, Companion]:
    """By keyword. `factor` resolves the names in code."""
    found = {}
    for keyword in KEYWORDS:
        given = getattr(options, keyword)
        if isinstance(given, Written) and given.code not in frame.columns:
            assert factor is not None
            found[keyword] = Companion(keyword, factor(given.code), scope)
        elif given is not None:
            given = given.code if isinstance(given, Written) else given
            column = find_column(frame, given, keyword, "sample")
            if keyword == "offset" and not isinstance(given, str):
                column = replace(column, name=keyword)  # np.log() leaves a Series its name
            found[keyword] = Companion(keyword, column)
    return found
