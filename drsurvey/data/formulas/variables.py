"""How a factor reads each of its columns: as numbers, as levels or as text."""

import ast
import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from drsurvey.data import dtype_inference
from drsurvey.data.columns import as_numbers, tidy
from drsurvey.data.disclosure import FEW_ROWS
from drsurvey.data.expressions.usage import Usage
from drsurvey.data.formulas.limits import looks_like_identifier
from drsurvey.data.formulas.syntax import describe
from drsurvey.data.levels import (
    Coded,
    Level,
    as_level,
    check_text,
    compare_levels,
    declared_order,
    encode,
    note_respellings,
    recode_known,
    stack_levels,
    stack_parts,
    warn_if_codes_merge,
)
from drsurvey.data.messages import listing
from drsurvey.data.spellings import folded
from drsurvey.data.table import Table
from drsurvey.data.times import as_times, describe_times
from drsurvey.exceptions import DataError, DataWarning, Note

# The kinds of variable, as saved files name them. These are floats, integers and booleans.
NUMERIC = ("number", "integer", "truth")
# A "label" reads "02" as the number 2, while "text" keeps it. The ordered kinds allow < and >.
LABELS, TEXT = ("label", "ordered"), ("text", "ordered text")
TIME = "time"  # dates, durations or periods. Its "levels" are a description and any time unit.
MAX_CODES = 12  # more distinct numbers than this are more likely a measurement
_FEW_CODES = 7  # the longest of the usual rating scales


@dataclass(frozen=True)
class Variable:
    """How a factor reads one column."""

    kind: str = "number"
    levels: list[Level] | None = None  # the labels that new data may have; None allows any
    caseless: bool = False  # no two labels in the fit differed only by letter case or by zeros
    public: bool = False  # `levels` is a short scale without rare levels, so it may be saved


def is_numeric_term(tables: Sequence[Table], column: str) -> tuple[bool, list[Note]]:
    """Whether a column that is a term by itself enters as a number."""
    if not is_numeric(tables, column):
        return False, []
    declared = [table for table in tables if isinstance(table.dtype(column), pd.CategoricalDtype)]
    if not declared:
        return True, []
    n_levels, dtypes = len(stack_levels(tables, column).levels), [t.dtype(column) for t in declared]
    start = f"{column} is a Categorical of {n_levels:,} numbers in the {declared[0].name}"
    # One value label makes pandas read a whole column of a Stata or SPSS file so.
    labelled = any(isinstance(as_level(c), str) for dtype in dtypes for c in dtype.categories)
    # read_stata forgets a label that no row has, and leaves only an ordered Categorical.
    ordered, one_sided = any(dtype.ordered for dtype in dtypes), len(declared) < len(tables)
    as_number = n_levels > MAX_CODES and (labelled or one_sided)
    text = (
        f"{start}, and is read as {'a number' if as_number else 'categories'}. Write C({column}) "
        f"for categories, or I({column}) for a number."
    )
    if not (labelled or ordered or one_sided):
        return False, []
    return as_number, [Note(text, DataWarning if n_levels > _FEW_CODES else None)]


def is_numeric(tables: Sequence[Table], column: str) -> bool:
    """Whether a column is read as numbers in every table."""
    return all(t.dtype(column).kind in "biuf" or isinstance(t[column], np.ndarray) for t in tables)


def infer_categorical(
    tables: Sequence[Table], column: str, as_labels: bool
) -> tuple[Variable, list[Note]]:
    """Choose how to read a column whose values are a factor's levels, and check them."""
    for table in tables:
        check_text(table[column], table.name, column, table.frequencies, as_labels=as_labels)
    notes = note_respellings(column, [encode(table[column]) for table in tables])
    texts = [text.categories for table in tables if (text := table.text(column)) is not None]
    if len(texts) == len(tables) and any(map(dtype_inference.has_synonyms, texts)):
        note = Note(f"{column} has codes that spell the same number. They are kept apart.")
        return Variable("text"), [*notes, note]
    return Variable("label"), notes + [n for t in tables for n in warn_if_codes_merge(t, column)]


def infer_variable(
    code: str, tables: Sequence[Table], column: str, usage: Usage
) -> tuple[Variable, Variable | None]:
    """Choose how an expression reads a column, and a fallback if its syntax leaves that open."""
    for times in (table.times(column) for table in tables):
        if times is not None:
            unit = [] if times.dtype.kind == "O" else [times.dt.unit]
            return Variable(TIME, [describe_times(times), *unit], public=True), None
    cleaned = Variable()
    if not is_numeric(tables, column):
        order = _order(tables, column, text=False)
        cleaned = Variable("ordered", order) if order else Variable("label")
    if all(table.text(column) is None for table in tables):
        is_number = cleaned.kind == "number"
        return _infer_numeric(code, tables, column, usage) if is_number else (cleaned, None)
    try:
        parts = dtype_inference.text_parts(tables, column, usage.keys, searched=True)
    except DataError:  # one table's numbers cannot be written as the other's text
        if usage.text_keys or "text" in usage.roles:
            raise
        return cleaned, None
    labels = stack_parts(parts).levels
    if not dtype_inference.is_used_as_text(code, column, usage, labels):
        return cleaned, None
    written = {level for part in parts for level in part.levels}
    forms = {folded(as_level(label)) for label in labels}
    absent = {folded(key) for key in usage.text_keys if tidy(key) not in written}
    order = _order(tables, column, text=True)
    caseless = len(forms) == len(labels) and not absent & forms
    is_undecided = "unknown" in usage.roles and bool(dtype_inference.by_number(labels))
    as_text = Variable("ordered text" if order else "text", order, caseless)
    return as_text, cleaned if is_undecided else None


def _infer_numeric(
    code: str, tables: Sequence[Table], column: str, usage: Usage
) -> tuple[Variable, Variable | None]:
    """Integers and booleans are read as floats, which cannot overflow, where the code allows."""
    kinds, operators = {table.dtype(column).kind for table in tables}, describe(code).operators
    # On integers R's power x^2 is an exclusive or, and ~x is -x - 1. Floats refuse both.
    is_negated = "b" not in kinds and usage.is_negated and ast.BitAnd not in operators
    if not kinds & set("biu") or ast.BitXor in operators or is_negated:
        return Variable(), None
    stored = Variable("truth" if "b" in kinds else "integer")
    size = max(np.fmax.reduce(np.abs(table[column]), initial=0) for table in tables)
    is_rounded = size >= 2**53 and not operators & {ast.Mult, ast.Pow}
    has_boolean_keys = "b" in kinds and any(isinstance(key, bool) for key in usage.keys)
    if usage.needs_integers or is_rounded or has_boolean_keys:
        return stored, None
    return Variable(), stored


def _order(tables: Sequence[Table], column: str, *, text: bool) -> list[Level] | None:
    if all(getattr(table.dtype(column), "ordered", False) for table in tables):
        return declared_order(tables, column, text=text)
    return None


def check_variable(
    name: str, tables: Sequence[Table], column: str, variable: Variable, usage: Usage, recodes: bool
) -> tuple[Variable, list[Note]]:
    """Refuse labels on which the data sets disagree, and record those that new data may have."""
    is_text = variable.kind in TEXT
    if variable.kind == TIME or (variable.kind in NUMERIC and not usage.text_keys):
        return variable, []
    if is_text:
        parts = dtype_inference.text_parts(tables, column, usage.keys, searched=usage.lookup_only)
        notes = _warn_if_zeros_differ(column, parts)
    else:
        parts, notes = [encode(table[column]) for table in tables], []
        for text in (table.text(column) for table in tables):
            if text is not None:
                dtype_inference.check_number_lookups(name, column, usage, text.categories)
    if variable.kind not in NUMERIC:
        coded, n_sample = stack_parts(parts), len(tables[0])
        notes += note_respellings(column, parts)
        for table in [] if recodes else tables:
            check_text(table[column], table.name, column, table.frequencies, as_labels=is_text)
        # Codes and identifiers are so many that each data set may well have some of its own.
        allows_any = (
            recodes
            or (is_text and dtype_inference.by_number(coded.levels))
            or looks_like_identifier(len(parts[0].levels), tables[0].nobs)
            or len(set.intersection(*({*map(folded, part.levels)} for part in parts))) > 20
        )
        if not allows_any:
            notes += compare_levels(column, coded, n_sample)
        if variable.levels is not None:
            counts = np.concatenate([table.counts for table in tables])
            people = np.bincount(coded.recode(variable.levels).codes + 1, counts)[1:]
            is_rare = ((people > 0) & (people < FEW_ROWS)).any()
            variable = replace(variable, public=len(variable.levels) <= MAX_CODES and not is_rare)
        elif not (allows_any or looks_like_identifier(len(coded.levels), tables[0].nobs)):
            variable = replace(variable, levels=coded.levels)
    return variable, notes + _warn_if_keys_absent(name, column, parts, usage, is_text)


def _warn_if_zeros_differ(column: str, parts: list[Coded]) -> list[Note]:
    """Warn when the data sets write one number as different text, such as "021" and "21"."""
    first, last = (dtype_inference.by_number(parts[k].levels) for k in (0, -1))
    in_both = (n for n in first if n in last)
    apart = [n for n in in_both if not {*map(folded, first[n])} & {*map(folded, last[n])}]
    if not apart:
        return []
    start = f"{column} is read as text, and the data sets write the same number differently"
    end = ". If those are one code, spell it alike in both."
    example = f": {min(first[apart[0]])!r} in the sample and {min(last[apart[0]])!r} in the survey"
    return [Note(start + example + end, DataWarning, public=start + end)]


def _warn_if_keys_absent(
    name: str, column: str, parts: list[Coded], usage: Usage, is_text: bool
) -> list[Note]:
    """Warn of a literal that no row has, and of a list of text of which no row has any item."""
    levels = list(dict.fromkeys(level for part in parts for level in part.levels))
    known = set(levels) | (set(map(as_level, levels)) if is_text else set())
    clean = (lambda key: tidy(key) if isinstance(key, str) else key) if is_text else as_level
    unmatched = [clean(key) for key in usage.literals if clean(key) not in known]
    if not any(isinstance(level, str) for level in levels):
        unmatched = [key for key in unmatched if isinstance(key, str)]
    what = f"{listing(unmatched)}, which no row used has"
    if not unmatched:
        given = {tidy(k) if is_text else k for k in usage.text_keys if k not in usage.literals}
        if not given or usage.concatenated or known & given:
            return []
        what = "text that no row used has"
    start = f"{name} compares {column} with {what}. Check the spelling against"
    shown = f"its values: {listing(levels, 10)}" if len(levels) <= 10 else "the column"
    return [Note(f"{start} {shown}.", DataWarning, public=f"{start} the column.")]


def check_new_column(variable: Variable, table: Table, column: str, usage: Usage) -> None:
    """Refuse new data that cannot be read as the fit read this column."""
    if variable.kind in NUMERIC:
        if not isinstance(table[column], np.ndarray):
            as_numbers(table[column], table.name, column)
    elif variable.kind in LABELS:
        if variable.levels is not None:
            recode_known(encode(table[column]), variable.levels, column, table.name)
    elif variable.kind in TEXT and table.text(column) is None:
        takes_numbers = usage.lookup_only and variable.caseless
        if not (takes_numbers or table.missing(column).all()):
            dtype_inference.raise_for_numbers(table, column)


def _read_times(variable: Variable, table: Table, column: str) -> pd.Series:
    """A table's times, if they are of the variable's kind. Text must be dates, year first."""
    times, [kind, *unit] = table.times(column), variable.levels or ["dates"]
    if times is None and (text := table.text(column)) is not None:
        with contextlib.suppress(ValueError):
            times = as_times(pd.to_datetime(pd.Series(text, dtype=object), format="ISO8601"))
    if times is None or describe_times(times) != kind:
        raise DataError(
            f"Column {column!r} of the {table.name} must hold {kind}, as it does elsewhere in the "
            "model. Convert it with pd.to_datetime(), dt.tz_convert() or the like."
        )
    return times.dt.as_unit(unit[0]) if unit else times  # astype(int) counts in that unit


def as_series(variable: Variable, tables: Sequence[Table], column: str, usage: Usage) -> pd.Series:
    """The Series that an expression is given for a column of the stacked tables."""
    if variable.kind == TIME:
        return pd.concat([_read_times(variable, t, column) for t in tables], ignore_index=True)
    if variable.kind == "number":
        return pd.Series(np.concatenate([table[column] for table in tables]))
    if variable.kind in NUMERIC:
        return dtype_inference.integer_series(tables, column, boolean=variable.kind == "truth")
    is_text, ordered = variable.kind in TEXT, variable.kind.startswith("ordered")
    if is_text:
        coded = dtype_inference.stack_text(tables, column, usage.keys, searched=True)
    else:
        coded = stack_levels(tables, column)
    levels = variable.levels
    if ordered and levels is None and (levels := _order(tables, column, text=is_text)) is None:
        raise DataError(
            f"The order of the levels of {column} was not saved with the fit. Give the "
            f"{tables[0].name} an ordered Categorical in that column."
        )
    if levels is not None:
        coded = recode_known(coded, levels, column, tables[0].name)
    keys = usage.keys if is_text else ()
    labels = dtype_inference.spell_as_keys(coded.levels, keys, caseless=variable.caseless)
    return dtype_inference.label_series(coded.codes, labels, ordered=ordered)
