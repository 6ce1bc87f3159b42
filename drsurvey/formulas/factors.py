"""Factors, the pieces that terms are products of: learnt on both frames, replayed on new data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from drsurvey._typing import Floats
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.formulas import transforms
from drsurvey.formulas.expressions import describe, evaluate
from drsurvey.formulas.limits import check_level_count, looks_like_identifier
from drsurvey.formulas.scope import Scope
from drsurvey.frames.columns import as_numbers, holds_numbers, read_column
from drsurvey.frames.levels import (
    Coded,
    Level,
    as_level,
    check_text,
    compare_levels,
    declared_order,
    doubt_merged_codes,
    encode,
    sort_levels,
    stack_levels,
)
from drsurvey.frames.table import Table
from drsurvey.frames.wording import listing

_Box = type(patsy.builtins.C([]))
# No measurement is this large. Stata and SPSS store missing values as numbers that are.
_LARGEST = 1e100


@dataclass(frozen=True)
class Variable:
    """How a factor reads one column."""

    kind: str = "number"  # or "label", or "ordered" for labels that < and > can compare
    levels: list[Level] | None = None  # the labels that new data may have; None allows any


@dataclass
class Factor:
    """A factor's code, and all that it learnt from the data."""

    name: str
    code: str
    variables: dict[str, Variable]
    states: list[transforms.State] = field(default_factory=list)
    levels: list[Level] | None = None  # None for a numeric factor
    width: int = 1  # the columns of a numeric factor
    rowwise: bool = True  # whether each row's value depends on that row alone

    def needs(self) -> list[str]:
        """The columns in which a missing value makes a row unusable."""
        handled = describe(self.code).handles_missing
        return [column for column in self.variables if column not in handled]


@dataclass
class Evaluated:
    """A factor with its values on the tables that it was learnt from."""

    factor: Factor
    tables: Sequence[Table]
    stacked: Floats | Coded | None = None  # None for a numeric column, which its table can give
    contrast: Any = None
    notes: list[Note] = field(default_factory=list)

    def part(self, i: int) -> Any:
        """The numbers, or the codes of the levels, on the rows of table `i`."""
        if self.stacked is None:
            return self.tables[i][next(iter(self.factor.variables))]
        start = sum(len(table) for table in self.tables[:i])
        values = self.stacked.codes if isinstance(self.stacked, Coded) else self.stacked
        return values[start : start + len(self.tables[i])]


def learn(blank: Factor, tables: Sequence[Table], scope: Scope) -> Evaluated:
    """Evaluate a factor on the tables stacked, the sample first, and check what it gives."""
    expression = describe(blank.code)
    factor = Factor(blank.name, blank.code, {})
    result = Evaluated(factor, tables)
    if expression.plain and _is_numeric(tables, expression.plain, declared=False):
        factor.variables[expression.plain] = Variable()
    else:
        recodes = expression.recodes or any(f in scope.required for f in expression.functions)
        for column in blank.variables:
            factor.variables[column] = _learn_variable(column, result, recodes)
        raw = _run(factor, tables, scope, learn=True)
        result.stacked = _read_result(raw, factor, sum(map(len, tables)))
        if isinstance(result.stacked, Coded):
            if recodes and not isinstance(raw, _Box) and _has_text(result.stacked.levels):
                check_text(result.stacked.categorical(), "formula", factor.name, as_labels=False)
            factor.levels = result.stacked.levels
            result.contrast = _clean_contrast(raw.contrast) if isinstance(raw, _Box) else None
        elif result.stacked.ndim == 2:
            factor.width = result.stacked.shape[1]
    for i, table in enumerate(tables):
        _check_defined(factor, result.part(i), table)
    if not (expression.plain or expression.wrapped or _is_rowwise(result, scope)):
        factor.rowwise = False
        rows = " and ".join(f"the {table.name}" for table in tables)
        text = f"{factor.name} is computed from all the rows used of {rows}, without weights."
        result.notes.append(Note(text))
    return result


def replay(factor: Factor, table: Table, scope: Scope) -> Any:
    """Return a learnt factor's numbers, or the codes of its levels, on complete new rows."""
    if not factor.rowwise:
        raise DataError(
            f"{factor.name} depends on the other rows of the data, so it would mean something "
            f"else on the {table.name}. Fit again with center(), standardize() or fixed numbers "
            "in its place, or compute it as a column beforehand."
        )
    for column, variable in factor.variables.items():
        if variable.kind == "number" and not isinstance(table[column], np.ndarray):
            as_numbers(table[column], table.name, column)
        elif variable.levels is not None:
            _recode(encode(table[column]), variable.levels, column, table)
    plain = describe(factor.code).plain
    if plain in factor.variables and factor.levels is None:
        values = table[str(plain)]
    else:
        values = _read_result(_run(factor, [table], scope, learn=False), factor, len(table))
    if factor.levels is not None:
        coded = values if isinstance(values, Coded) else encode(values)
        values = _recode(coded, factor.levels, factor.name, table).codes
    elif isinstance(values, Coded) or values.size != len(table) * factor.width:
        raise DataError(
            f"{factor.name} gives other columns on the {table.name} than it did in the fit. "
            "Check that its functions and the data's types are the same."
        )
    _check_defined(factor, values, table)
    return values


def _has_text(levels: list[Level]) -> bool:
    return any(isinstance(level, str) for level in levels)


def _is_numeric(tables: Sequence[Table], column: str, *, declared: bool) -> bool:
    """Whether a column holds numbers. With `declared`, numeric categories count."""
    for table in tables:
        dtype = table.dtype(column)
        if dtype.kind not in "biuf" and not isinstance(table[column], np.ndarray):
            return False
        if isinstance(dtype, pd.CategoricalDtype) and not declared:
            return False
    return True


def _learn_variable(column: str, result: Evaluated, recodes: bool) -> Variable:
    """Decide how a column is read, and check the labels that an expression will see."""
    tables, expression = result.tables, describe(result.factor.code)
    direct = column in (expression.plain, expression.wrapped)
    literals = [as_level(value) for name, value in expression.compared if name == column]
    unmatched: list[Level]
    if not direct and _is_numeric(tables, column, declared=True):
        variable, unmatched = Variable(), [value for value in literals if isinstance(value, str)]
    else:
        if not recodes:
            for table in tables:
                check_text(
                    table[column], table.name, column, as_labels=column == expression.wrapped
                )
        if direct:  # its levels are the factor's, and are checked as such
            result.notes += [note for t in tables for note in doubt_merged_codes(t, column)]
            return Variable("label")
        coded = stack_levels(tables, column)
        if not recodes:
            result.notes += compare_levels(column, coded, len(tables[0]))
        order = declared_order(tables, column)
        if order and all(table.dtype(column).ordered for table in tables):
            variable = Variable("ordered", order)
        elif recodes or looks_like_identifier(len(coded.levels), len(tables[0])):
            variable = Variable("label")
        else:
            variable = Variable("label", coded.levels)
        unmatched = [value for value in literals if value not in coded.levels]
    if unmatched:
        # Notes are saved with the fit, so they may list levels but not the values of rows.
        levels = stack_levels(tables, column).levels
        known = f"its values: {listing(levels, 10)}" if len(levels) <= 10 else "the column"
        text = (
            f"{result.factor.name} compares {column} with {listing(unmatched)}, which no row used "
            f"has. Check the spelling against {known}."
        )
        result.notes.append(Note(text, DataWarning))
    return variable


def _run(factor: Factor, tables: Sequence[Table], scope: Scope, *, learn: bool) -> Any:
    expression = describe(factor.code)
    columns: dict[str, Any] = {}
    for column, variable in factor.variables.items():
        if variable.kind == "number":
            columns[column] = pd.Series(np.concatenate([table[column] for table in tables]))
            continue
        coded = stack_levels(tables, column)
        if column in (expression.plain, expression.wrapped):
            columns[column] = coded
        elif variable.kind == "ordered":
            columns[column] = pd.Series(coded.recode(variable.levels or []).categorical(True))
        else:
            labels = np.array([*coded.levels, np.nan], dtype=object)[coded.codes]
            columns[column] = pd.Series(labels, dtype=object)
    names = [name for name in expression.names if name not in columns]
    functions = transforms.bind(factor.states, learn=learn)
    namespace = scope.namespace([*names, *expression.functions], functions)
    try:
        return evaluate(factor.code, columns, namespace)
    except Exception as error:
        hint = ""
        if "^" in factor.code:
            hint = " A power is written I(x**2)."
        elif labelled := [name for name, v in factor.variables.items() if v.kind != "number"]:
            hint = f" It reads {listing(labelled)} as labels, not numbers."
        where = " and ".join(f"the {table.name}" for table in tables)
        cause = str(error).rstrip(".") or type(error).__name__
        raise DataError(f"{factor.name} cannot be computed on {where}: {cause}.{hint}") from error


def _read_result(raw: Any, factor: Factor, n_rows: int) -> Floats | Coded:
    """Turn what a factor's code returned into numbers or levels, as patsy would class it."""
    if isinstance(raw, _Box):
        values = _read_result(raw.data, factor, n_rows)
        if not isinstance(values, Coded):
            values = encode(as_numbers(values, "formula", factor.name))
        if raw.levels is None:
            return values
        levels = list(dict.fromkeys(map(as_level, raw.levels)))
        if unlisted := [level for level in values.levels if level not in levels]:
            raise DataError(
                f"{factor.name} does not list the levels {listing(unlisted)}, which occur in the "
                "data. Add them to levels=, or leave their rows out with subset=."
            )
        return values.recode(levels)
    if isinstance(raw, Coded):
        return raw
    if np.ndim(raw) not in (1, 2) or len(raw) != n_rows:
        raise DataError(
            f"{factor.name} must give one value for each row, but its shape is {np.shape(raw)}. "
            "Use a function that works row by row."
        )
    if np.ndim(raw) == 2:
        frame = pd.DataFrame(raw, copy=False)
        parts = [as_numbers(column, "formula", factor.name) for _, column in frame.items()]
        return parts[0] if len(parts) == 1 else np.array(parts).T
    series = pd.Series(raw).infer_objects()
    values = read_column(series, "formula", factor.name)
    if series.dtype.kind == "b":
        coded = encode(values)
        return Coded(coded.codes, [bool(level) for level in coded.levels])
    if holds_numbers(series):
        return values
    coded = encode(values)
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    return coded if declared else coded.recode(sort_levels(coded.levels))


def _clean_contrast(contrast: Any) -> Any:
    """Spell the level that Treatment() or Sum() names as the data's levels are spelt."""
    if type(contrast) is patsy.Treatment:
        return patsy.Treatment(as_level(contrast.reference))
    if type(contrast) is patsy.Sum:
        return patsy.Sum(as_level(contrast.omit))
    return contrast


def _recode(coded: Coded, levels: list[Level], name: str, table: Table) -> Coded:
    known = set(levels)
    if unseen := [level for level in coded.occurring() if level not in known]:
        raise DataError(
            f"{name} has levels in the {table.name} that the fit has not seen: {listing(unseen)}. "
            f"It knows {listing(levels, 12)}. Recode them, or leave those rows out."
        )
    return coded.recode(levels)


def _check_defined(factor: Factor, values: Any, table: Table) -> None:
    """Refuse infinite values, and missing ones that the formula made from complete rows."""
    lowest = -_LARGEST if factor.levels is None else 0
    if values.min() >= lowest and values.max() <= _LARGEST:
        return
    bad = ~((values >= lowest) & (values <= _LARGEST)).reshape(len(table), -1).all(axis=1)
    first = int(np.argmax(bad))
    label = listing(table.frame.index[table.rows[first : first + 1]])
    inputs = ", ".join(f"{name} = {listing([table[name][first]])}" for name in factor.variables)
    raise DataError(
        f"{factor.name} is infinite or undefined in {bad.sum():,} of the {table.name}'s rows, "
        f"such as row {label} ({inputs}). Correct those values, set them to missing in the "
        "frame, or use a term that is defined for them."
    )


def _is_rowwise(result: Evaluated, scope: Scope) -> bool:
    """Whether rows taken alone get the values that they got among the others.

    ``I(x - x.mean())`` fails this, and would silently use another mean on new data. Where the code
    hides the statistic in a function, the rows with the extreme values show it most surely.
    """
    if describe(result.factor.code).summarised & result.factor.variables.keys():
        return False
    values, table = result.part(0), result.tables[0]
    first = values.reshape(len(table), -1)[:, 0]
    tolerance = 1e-9 * max(values.max(), -values.min())
    for row in {int(first.argmin()), int(first.argmax())}:
        try:
            alone = replay(result.factor, table.one_row(row, result.factor.variables), scope)
        except DataError:
            return False
        if np.abs(alone[0] - values[row]).max() > tolerance:
            return False
    return True


def check_levels(result: Evaluated) -> list[Note]:
    """Check that a categorical covariate has few enough levels, and the same in both frames."""
    if not isinstance(result.stacked, Coded):
        return []
    name, n_sample = result.factor.name, len(result.tables[0])
    check_level_count(name, len(result.stacked.levels), n_sample)
    return compare_levels(name, result.stacked, n_sample)
