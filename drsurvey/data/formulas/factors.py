"""Factors, of which terms are products: fitted on the stacked data sets, applied to new data."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from drsurvey._typing import Floats
from drsurvey.data.columns import as_numbers, has_numeric_dtype, read_column, read_labels, tidy
from drsurvey.data.dtype_inference import by_number, evaluate_with_fallback, guard, stack_text
from drsurvey.data.expressions.evaluation import Evaluator
from drsurvey.data.expressions.usage import Usage, find_usage
from drsurvey.data.formulas.limits import check_level_count, options
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.syntax import describe
from drsurvey.data.formulas.transforms import USER_DEFINED, State, StatefulTransforms
from drsurvey.data.formulas.variables import (
    NUMERIC,
    TEXT,
    TIME,
    Variable,
    as_series,
    check_new_column,
    check_variable,
    infer_categorical,
    infer_variable,
    is_numeric,
    is_numeric_term,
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

_CategoricalBox = type(patsy.builtins.C([]))
# No measurement is this large. Stata and SPSS store missing values as numbers that are.
_LARGEST = 1e100
_COPIES = 20  # of a column, roughly, that evaluating an expression holds at once


@dataclass
class Factor:
    """A factor's code, with the levels and transform states that were fitted to the data."""

    name: str
    code: str
    variables: dict[str, Variable]
    states: list[State] = field(default_factory=list)
    levels: list[Level] | None = None  # None for a numeric factor
    width: int = 1  # the columns of a numeric factor
    rowwise: bool = True  # whether each row's value depends on that row alone

    def needs(self) -> list[str]:
        """The columns in which a missing value makes a row unusable."""
        handled = describe(self.code).handles_missing
        return [column for column in self.variables if column not in handled]


@dataclass
class Evaluated:
    """A factor with its values on the tables on which it was fitted."""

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

    def is_varied(self, i: int) -> bool:
        """Whether the first rows of table `i` show that a numeric factor is not binary."""
        values = self.part(i)
        return values.ndim > 1 or len(set(values[:20].tolist())) > 2


def fit_factor(unfitted: Factor, tables: Sequence[Table], scope: Scope) -> Evaluated:
    """Fit a factor on the stacked tables, the sample first, and check its values."""
    expression = describe(unfitted.code)
    column = expression.plain or ""
    is_number, notes = is_numeric_term(tables, column) if column else (False, [])
    if is_number:
        result = Evaluated(Factor(unfitted.name, unfitted.code, {column: Variable()}), tables)
    else:
        result = _fit_expression(unfitted, tables, scope)
    factor, result.notes = result.factor, notes + result.notes
    for i, table in enumerate(tables):
        _check_defined(factor, result.part(i), table)
    if not (expression.plain or expression.wrapped or _is_rowwise(result, scope)):
        factor.rowwise = False
        rows = " and ".join(f"the {table.name}" for table in tables)
        text = f"{factor.name} is computed from all the rows used of {rows}, without weights."
        result.notes.append(Note(text))
    pools_rows = not factor.rowwise or any(s["function"] == USER_DEFINED for s in factor.states)
    if pools_rows and any(table.frequencies is not None for table in tables):
        return _fit_by_person(unfitted, tables, scope)
    return result


def _fit_by_person(unfitted: Factor, tables: Sequence[Table], scope: Scope) -> Evaluated:
    """Fit on repeated rows a factor whose code, like ``x.median()``, takes no frequency weights."""
    counts = np.concatenate([table.counts for table in tables]).astype(np.intp)
    if 8 * _COPIES * counts.sum() > options.max_design_bytes:
        raise DataError(
            f"{unfitted.name} depends on other rows, so it needs a row for each of the "
            f"{counts.sum():,} people in freq_weights, which takes too much memory. Use center(), "
            "standardize() or fixed numbers in its place, or compute it as a column beforehand, "
            "with the same centre or cut points in every data set."
        )
    result = fit_factor(unfitted, [table.by_person() for table in tables], scope)
    first, found = counts.cumsum() - counts, result.stacked
    assert found is not None
    values = Coded(found.codes[first], found.levels) if isinstance(found, Coded) else found[first]
    return replace(result, tables=tables, stacked=values)


def apply_factor(factor: Factor, table: Table, scope: Scope) -> Any:
    """Apply a fitted factor to complete new rows, giving numbers or the codes of its levels."""
    if not factor.rowwise:
        raise DataError(
            f"{factor.name} depends on the other rows of the data, so it would mean something else "
            f"on the {table.name}. Fit again with center(), standardize() or fixed numbers in its "
            "place, or compute it as a column beforehand, with the same centre or cut points in "
            "every data set."
        )
    usage = usage_of(factor, scope)
    for column, variable in factor.variables.items():
        check_new_column(variable, table, column, usage[column])
    plain = describe(factor.code).plain
    if plain in factor.variables and factor.levels is None:
        values = table[str(plain)]
    else:
        values = _evaluate(factor, [table], scope, usage, fitting=False)[1]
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


def usage_of(factor: Factor, scope: Scope, labels: Collection[str] = ()) -> dict[str, Usage]:
    """How a factor's code uses each of its columns, of which `labels` are not numeric."""
    if (expression := describe(factor.code)).plain:
        return {column: Usage() for column in factor.variables}
    return find_usage(expression.tree, factor.variables, _namespace(factor, scope), labels)


def _namespace(factor: Factor, scope: Scope) -> dict[str, Any]:
    expression = describe(factor.code)
    names = [name for name in expression.names if name not in factor.variables]
    return scope.namespace([*names, *expression.functions])


def _text_columns(factor: Factor) -> list[str]:
    return [column for column, variable in factor.variables.items() if variable.kind in TEXT]


def _fit_expression(unfitted: Factor, tables: Sequence[Table], scope: Scope) -> Evaluated:
    """Choose how each column is read, evaluate the code, and classify its result."""
    expression = describe(unfitted.code)
    recodes = expression.recodes or any(name in scope.required for name in expression.functions)
    timeless = (c for c in unfitted.variables if all(t.times(c) is None for t in tables))
    labels = [column for column in timeless if not is_numeric(tables, column)]
    usage = usage_of(unfitted, scope, labels)
    name, variables = unfitted.name, dict(unfitted.variables)
    fallbacks, notes = dict[str, Variable](), list[Note]()

    def checked(column: str, variable: Variable) -> Variable:
        variable, found = check_variable(name, tables, column, variable, usage[column], recodes)
        notes.extend(found)
        return variable

    for column in variables:
        if column in (expression.plain, expression.wrapped):
            variables[column], found = infer_categorical(tables, column, not expression.plain)
            notes += found
            continue
        variable, fallback = infer_variable(unfitted.code, tables, column, usage[column])
        variables[column] = variable if fallback else checked(column, variable)
        fallbacks |= {column: fallback} if fallback else {}
    # The second attempt reads undecided text as numbers or, if there is none, floats as integers.
    undecided = [column for column in fallbacks if variables[column].kind in TEXT]
    changed = {column: fallbacks[column] for column in undecided or fallbacks}
    has_keys = any(usage[column].text_keys for column in undecided)

    def attempt(falls_back: bool) -> tuple[Factor, Any, Floats | Coded]:
        factor = Factor(name, unfitted.code, variables | (changed if falls_back else {}))
        guarded = () if falls_back else undecided
        return factor, *_evaluate(factor, tables, scope, usage, fitting=True, guarded=guarded)

    def is_plausible(found: tuple[Factor, Any, Floats | Coded]) -> bool:
        """A lookup of the wrong type finds nothing, so it gives a constant."""
        values = found[2].codes if isinstance(found[2], Coded) else found[2]
        return has_keys or bool(np.fmin.reduce(values, None) < np.fmax.reduce(values, None))

    factor, raw, values = (
        evaluate_with_fallback(name, attempt, {c: usage[c] for c in undecided}, is_plausible)
        if changed
        else attempt(False)
    )
    for column in fallbacks:
        factor.variables[column] = checked(column, factor.variables[column])
    result = Evaluated(factor, tables, values, notes=notes)
    if isinstance(values, Coded) and not isinstance(raw, _CategoricalBox | Coded):
        texts = (table.text(column) for column in _text_columns(factor) for table in tables)
        reads_numerals = any(by_number(text.categories) for text in texts if text is not None)
        if reads_numerals and _returns_measurement(result, scope, usage):
            result.stacked = values = _as_floats(values, factor)
        elif recodes or reads_numerals:
            cleaned = read_column(values.categorical(), "formula", factor.name)
            check_text(cleaned, "formula", factor.name, as_labels=False)
    if isinstance(values, Coded):
        factor.levels = values.levels
        if isinstance(raw, _CategoricalBox):
            result.contrast = _clean_contrast(raw.contrast, factor.levels)
    elif values.ndim == 2:
        factor.width = values.shape[1]
    return result


def _returns_measurement(result: Evaluated, scope: Scope, usage: dict[str, Usage]) -> bool:
    """Whether a result of numerals is a measurement, as that of ``x.where(x != "99", 5)`` is."""
    factor, coded = result.factor, result.stacked
    assert isinstance(coded, Coded)
    if isinstance(_as_floats(coded, factor), Coded) or any(type(x) is bool for x in coded.levels):
        return False
    # Code that passes numbers on also runs on numbers, unlike code that takes a prefix or the like.
    numeric = replace(factor, states=[], variables=dict.fromkeys(factor.variables, Variable()))
    try:
        values = _evaluate(numeric, result.tables, scope, usage, fitting=True)[1]
    except (TypeError, ValueError):
        return False
    return isinstance(values, np.ndarray) and not np.isnan(values).all()


def _as_floats(values: Any, factor: Factor) -> Floats | Coded:
    """Convert levels to numbers, if all of them are numbers."""
    if not isinstance(values, Coded):
        return values
    read = read_column(values.categorical(), "formula", factor.name)
    return read if isinstance(read, np.ndarray) else values


def _evaluate(
    factor: Factor,
    tables: Sequence[Table],
    scope: Scope,
    usage: dict[str, Usage],
    *,
    fitting: bool,
    guarded: Collection[str] = (),
) -> tuple[Any, Floats | Coded]:
    """Evaluate a factor on the stacked tables. Return the raw result, and numbers or levels."""
    expression, columns = describe(factor.code), dict[str, Any]()
    for column, variable in factor.variables.items():
        if column not in (expression.plain, expression.wrapped) or variable.kind in NUMERIC:
            series = as_series(variable, tables, column, usage[column])
            columns[column] = guard(series) if column in guarded else series
        elif variable.kind in TEXT:
            coded, order = stack_text(tables, column), declared_order(tables, column, text=True)
            in_order = [level for level in order or () if level in coded.levels]
            is_complete = len(in_order) == len(coded.levels)
            columns[column] = coded.recode(in_order) if is_complete else coded
        else:
            columns[column] = stack_levels(tables, column)
    is_aggregated = any(table.frequencies is not None for table in tables)
    frequencies = np.concatenate([table.counts for table in tables]) if is_aggregated else None
    transforms = StatefulTransforms(factor.states, frequencies, fitting=fitting)
    namespace = _namespace(factor, scope)
    namespace |= {name: f for name, f in transforms.builtins().items() if not scope.has(name)}
    cleaned = [c for c, v in factor.variables.items() if v.kind not in (*TEXT, TIME)]
    try:
        raw = Evaluator(namespace, transforms.wrap).evaluate(expression.tree, columns, cleaned)
    except Exception as error:
        hint = ""
        if "^" in factor.code:
            hint = " A power is written I(x**2)."
        elif labelled := [
            name for name, v in factor.variables.items() if v.kind not in (*NUMERIC, TIME)
        ]:
            hint = f" It reads {listing(labelled)} as labels, not numbers."
        where = " and ".join(f"the {table.name}" for table in tables)
        cause = str(error).rstrip(".") or type(error).__name__
        raise DataError(f"{factor.name} cannot be computed on {where}: {cause}.{hint}") from error
    return raw, _read_result(raw, factor, sum(map(len, tables)))


def _read_result(raw: Any, factor: Factor, n_rows: int) -> Floats | Coded:
    """Turn what a factor's code returned into numbers or levels, as patsy would classify it."""
    if isinstance(raw, _CategoricalBox):
        values = _read_result(raw.data, factor, n_rows)
        if not isinstance(values, Coded):
            values = encode(as_numbers(values, "formula", factor.name))
        if raw.levels is None:
            return values
        levels = list(dict.fromkeys(match_level(level, values.levels) for level in raw.levels))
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
    if has_numeric_dtype(series):
        return values
    coded = encode(values)
    if _text_columns(factor) and (text := read_labels(series, "formula", factor.name)) is not None:
        # Codes such as "250.0" and "250.00" stay text, in the fit and on new data.
        apart = len(text.categories) > len(coded.levels)
        if apart if factor.levels is None else _are_numerals(factor.levels):
            coded = encode(text)
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    return coded if declared else coded.recode(sort_levels(coded.levels))


def _are_numerals(levels: list[Level]) -> bool:
    return any(isinstance(x, str) and not isinstance(as_level(x), str) for x in levels)


def match_level(value: Any, levels: list[Level]) -> Any:
    """Spell a level that the user names as the data's levels are spelt."""
    if isinstance(value, str) and tidy(value) in levels:
        return tidy(value)
    level = as_level(value)
    return respellings([level], levels).get(level, level) if isinstance(level, str) else level


def _clean_contrast(contrast: Any, levels: list[Level]) -> Any:
    if type(contrast) is patsy.Treatment:
        return patsy.Treatment(match_level(contrast.reference, levels))
    if type(contrast) is patsy.Sum:
        return patsy.Sum(match_level(contrast.omit, levels))
    return contrast


def _check_defined(factor: Factor, values: Any, table: Table) -> None:
    """Refuse infinite values, and missing ones that the formula made from complete rows."""
    lowest = -_LARGEST if factor.levels is None else 0
    if values.min() >= lowest and values.max() <= _LARGEST:
        return
    bad = ~((values >= lowest) & (values <= _LARGEST)).reshape(len(table), -1).all(axis=1)
    first = int(np.argmax(bad))
    label = listing(table.frame.index[table.rows[first : first + 1]])
    cells = {name: table.times(name) for name in factor.variables}
    row = {name: table[name][first] if x is None else x.iloc[first] for name, x in cells.items()}
    inputs = ", ".join(f"{name} = {listing([value])}" for name, value in row.items())
    raise DataError(
        f"{factor.name} is infinite or undefined in {bad.sum():,} of the {table.name}'s rows, such "
        f"as row {label} ({inputs}). Correct those values, or use a term that is defined for them. "
        "Set them to missing only if they are errors: leaving out true values, such as zeros "
        "under a log, biases the estimate."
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
            alone = apply_factor(result.factor, table.narrow(np.arange(len(table)) == row), scope)
        except DataError:
            return False
        if np.abs(alone[0] - values[row]).max() > tolerance:
            return False
    return True


def check_levels(result: Evaluated) -> list[Note]:
    """Check that a categorical covariate has few enough levels, and the same in both data sets."""
    if not isinstance(result.stacked, Coded):
        return []
    name, n_sample = result.factor.name, len(result.tables[0])
    check_level_count(name, len(result.stacked.levels), result.tables[0].nobs)
    return compare_levels(name, result.stacked, n_sample)
