"""Factors, the pieces that terms are products of: learnt on both frames, replayed on new data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from drsurvey._typing import Floats
from drsurvey.data.column_statistics import Glance, is_varied
from drsurvey.data.columns import as_numbers, holds_numbers, read_column, read_labels, tidy
from drsurvey.data.dtype_inference import Views, by_number, stack_text
from drsurvey.data.formulas import transforms
from drsurvey.data.formulas.expressions import Search, describe, evaluate, find_searches
from drsurvey.data.formulas.limits import check_level_count
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.variables import (
    NUMERIC,
    TEXT,
    Variable,
    check_new,
    holds_measurement,
    learn_categories,
    learn_variables,
    view,
)
from drsurvey.data.levels import (
    Coded,
    Level,
    as_level,
    check_text,
    compare_levels,
    declared_order,
    encode,
    recode_known,
    sort_levels,
    stack_levels,
)
from drsurvey.data.messages import listing
from drsurvey.data.spellings import respellings
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, Note

_Box = type(patsy.builtins.C([]))
# No measurement is this large. Stata and SPSS store missing values as numbers that are.
_LARGEST = 1e100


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

    def glance(self, i: int) -> Glance | None:
        """What table `i` knows of the factor, if that is one of its numeric columns."""
        plain = self.stacked is None
        return self.tables[i].glance(next(iter(self.factor.variables))) if plain else None

    def is_varied(self, i: int) -> bool:
        """Whether a numeric factor plainly has over two values on table `i`."""
        return glance.varied if (glance := self.glance(i)) else is_varied(self.part(i))


def learn(blank: Factor, tables: Sequence[Table], scope: Scope) -> Evaluated:
    """Evaluate a factor on the tables stacked, the sample first, and check what it gives."""
    expression = describe(blank.code)
    factor = Factor(blank.name, blank.code, {})
    result = Evaluated(factor, tables)
    is_number = False
    if expression.plain:
        is_number, result.notes = holds_measurement(tables, expression.plain)
    if is_number:
        factor.variables[str(expression.plain)] = Variable()
    else:
        recodes = expression.recodes or any(f in scope.required for f in expression.functions)
        _learn_columns(blank, result, scope, recodes)
        raw = _run(factor, tables, scope, learn=True)
        result.stacked = _read_result(raw, factor, sum(map(len, tables)))
        if _passes_numbers_on(result, raw, scope):
            result.stacked = _as_floats(result.stacked, factor)
        if isinstance(result.stacked, Coded):
            if not (expression.plain or isinstance(raw, _Box)) and (
                recodes or _reads_numerals(result)
            ):
                cleaned = read_column(result.stacked.categorical(), "formula", factor.name)
                check_text(cleaned, "formula", factor.name, as_labels=False)
            factor.levels = result.stacked.levels
            if isinstance(raw, _Box):
                result.contrast = _clean_contrast(raw.contrast, factor.levels)
        elif result.stacked.ndim == 2:
            factor.width = result.stacked.shape[1]
    for i, table in enumerate(tables):
        glance = result.glance(i)
        if not glance or glance.has_gaps or max(glance.high, -glance.low) > _LARGEST:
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
    for column, search in searches_of(factor, scope).items():
        check_new(factor.variables[column], table, column, search)
    plain = describe(factor.code).plain
    if plain in factor.variables and factor.levels is None:
        values = table[str(plain)]
    else:
        values = _read_result(_run(factor, [table], scope, learn=False), factor, len(table))
        if factor.levels is None and _text_columns(factor):
            values = _as_floats(values, factor)
    if factor.levels is not None:
        coded = values if isinstance(values, Coded) else encode(values)
        values = recode_known(coded, factor.levels, factor.name, table.name).codes
    elif isinstance(values, Coded) or values.size != len(table) * factor.width:
        raise DataError(
            f"{factor.name} gives other columns on the {table.name} than it did in the fit. "
            "Check that its functions and the data's types are the same."
        )
    _check_defined(factor, values, table)
    return values


def searches_of(factor: Factor, scope: Scope) -> dict[str, Search]:
    """What the factor's code looks for in each of its columns."""
    if describe(factor.code).plain:
        return {column: Search() for column in factor.variables}
    return find_searches(factor.code, factor.variables, _namespace(factor, scope, {}))


def _namespace(factor: Factor, scope: Scope, functions: dict[str, Any]) -> dict[str, Any]:
    expression = describe(factor.code)
    names = [name for name in expression.names if name not in factor.variables]
    return scope.namespace([*names, *expression.functions], functions)


def _text_columns(factor: Factor) -> list[str]:
    return [column for column, variable in factor.variables.items() if variable.kind in TEXT]


def _learn_columns(blank: Factor, result: Evaluated, scope: Scope, recodes: bool) -> None:
    """Decide how each of a factor's columns is read."""
    expression, tables = describe(blank.code), result.tables
    searches, direct = searches_of(blank, scope), {}
    if (column := expression.plain or expression.wrapped) in searches:
        direct[column], notes = learn_categories(tables, column, not expression.plain)
        result.notes += notes
        del searches[column]

    def trial(variables: dict[str, Variable], views: Views) -> Any:
        factor = Factor(blank.name, blank.code, direct | variables)
        raw = _run(factor, tables, scope, learn=True, views=views)
        values = _read_result(raw, factor, sum(map(len, tables)))
        if isinstance(values, Coded):
            return np.array([*values.levels, np.nan], dtype=object)[values.codes]
        return values

    found, notes = learn_variables(blank.name, blank.code, tables, searches, trial, recodes)
    result.factor.variables = {column: (direct | found)[column] for column in blank.variables}
    result.notes += notes


def _reads_numerals(result: Evaluated) -> bool:
    texts = (t.text(column) for column in _text_columns(result.factor) for t in result.tables)
    return any(by_number(text.categories) for text in texts if text is not None)


def _passes_numbers_on(result: Evaluated, raw: Any, scope: Scope) -> bool:
    """Whether labels are the cells of a measurement, as in ``age.where(age != '999', 50)``."""
    factor, coded = result.factor, result.stacked
    if not isinstance(coded, Coded) or isinstance(raw, _Box | Coded) or not _reads_numerals(result):
        return False
    if isinstance(_as_floats(coded, factor), Coded) or np.asarray(raw).dtype.kind == "b":
        return False
    numeric = replace(factor, states=[], variables=dict.fromkeys(factor.variables, Variable()))
    try:
        raw = _run(numeric, result.tables, scope, learn=True)
        values = _read_result(raw, numeric, len(coded.codes))
    except (TypeError, ValueError):
        return False
    return isinstance(values, np.ndarray) and not np.isnan(values).all()


def _as_floats(values: Any, factor: Factor) -> Floats | Coded:
    """Levels as numbers, if they all are."""
    if not isinstance(values, Coded):
        return values
    read = read_column(values.categorical(), "formula", factor.name)
    return read if isinstance(read, np.ndarray) else values


def _run(
    factor: Factor,
    tables: Sequence[Table],
    scope: Scope,
    *,
    learn: bool,
    views: Views | None = None,
) -> Any:
    expression, columns = describe(factor.code), dict[str, Any](views or {})
    for column, search in searches_of(factor, scope).items():
        variable = factor.variables[column]
        if column in columns:
            continue
        if column not in (expression.plain, expression.wrapped) or variable.kind in NUMERIC:
            columns[column] = view(variable, tables, column, search)
        elif variable.kind in TEXT:
            coded, order = stack_text(tables, column), declared_order(tables, column, text=True)
            in_order = [level for level in order or () if level in coded.levels]
            columns[column] = (
                coded.recode(in_order) if len(in_order) == len(coded.levels) else coded
            )
        else:
            columns[column] = stack_levels(tables, column)
    namespace = _namespace(factor, scope, transforms.bind(factor.states, learn=learn))
    try:
        return evaluate(factor.code, columns, namespace, _text_columns(factor))
    except Exception as error:
        hint = ""
        if "^" in factor.code:
            hint = " A power is written I(x**2)."
        elif labelled := [name for name, v in factor.variables.items() if v.kind not in NUMERIC]:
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
        levels = list(dict.fromkeys(level_among(level, values.levels) for level in raw.levels))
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
    if _text_columns(factor) and (text := read_labels(series, "formula", factor.name)) is not None:
        # Codes such as "250.0" and "250.00" stay text, in the fit and ever after.
        apart = len(text.categories) > len(coded.levels)
        if apart if factor.levels is None else _are_numerals(factor.levels):
            coded = encode(text)
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    return coded if declared else coded.recode(sort_levels(coded.levels))


def _are_numerals(levels: list[Level]) -> bool:
    return any(isinstance(x, str) and not isinstance(as_level(x), str) for x in levels)


def level_among(value: Any, levels: list[Level]) -> Any:
    """Spell a level that the user names as the data's levels are spelt."""
    if isinstance(value, str) and tidy(value) in levels:
        return tidy(value)
    level = as_level(value)
    return respellings([level], levels).get(level, level) if isinstance(level, str) else level


def _clean_contrast(contrast: Any, levels: list[Level]) -> Any:
    if type(contrast) is patsy.Treatment:
        return patsy.Treatment(level_among(contrast.reference, levels))
    if type(contrast) is patsy.Sum:
        return patsy.Sum(level_among(contrast.omit, levels))
    return contrast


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
