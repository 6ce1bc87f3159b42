"""How a factor reads each of its columns: as numbers, as levels, or as the frame holds them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey.data import dtype_inference as held
from drsurvey.data.columns import as_numbers, tidy
from drsurvey.data.formulas.expressions import Search, describe
from drsurvey.data.formulas.limits import looks_like_identifier
from drsurvey.data.keys import FEW_ROWS
from drsurvey.data.levels import (
    Coded,
    Level,
    as_level,
    check_text,
    compare_levels,
    declared_order,
    doubt_merged_codes,
    encode,
    note_respellings,
    recode_known,
    stack_levels,
    stack_parts,
)
from drsurvey.data.messages import listing
from drsurvey.data.spellings import folded
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, Note

# Floats, and whole numbers or truth values for code that can tell the difference.
NUMERIC = ("number", "integer", "truth")
# Levels, among which "02" is the number 2; and text as it is held. "ordered" allows < and >.
LABELS, TEXT = ("label", "ordered"), ("text", "ordered text")
MOST_CODES = 12  # more distinct numbers than this are more likely a measurement
_FEW_CODES = 7  # the longest of the usual rating scales


@dataclass(frozen=True)
class Variable:
    """How a factor reads one column."""

    kind: str = "number"
    levels: list[Level] | None = None  # the labels that new data may have; None allows any
    caseless: bool = False  # the fit's labels never differed by case or by zeros alone
    public: bool = False  # `levels` is a short scale whose every step many rows share


def holds_measurement(tables: Sequence[Table], column: str) -> tuple[bool, list[Note]]:
    """Whether a column that is a term by itself enters as a number."""
    if not _is_numeric(tables, column):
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
    as_number = n_levels > MOST_CODES and (labelled or one_sided)
    text = (
        f"{start}, and is read as {'a number' if as_number else 'categories'}. Write C({column}) "
        f"for categories, or I({column}) for a number."
    )
    if not (labelled or ordered or one_sided):
        return False, []
    return as_number, [Note(text, DataWarning if n_levels > _FEW_CODES else None)]


def _is_numeric(tables: Sequence[Table], column: str) -> bool:
    return all(t.dtype(column).kind in "biuf" or isinstance(t[column], np.ndarray) for t in tables)


def learn_categories(
    tables: Sequence[Table], column: str, as_labels: bool
) -> tuple[Variable, list[Note]]:
    """Read a column whose levels are the factor's own, and are checked as such."""
    for table in tables:
        check_text(table[column], table.name, column, as_labels=as_labels)
    notes = note_respellings(column, [encode(table[column]) for table in tables])
    if all(table.text(column) is not None for table in tables):
        parts = held.text_parts(tables, column)
        if any(len(found) > 1 for part in parts for found in held.by_number(part.levels).values()):
            text = f"{column} has codes that spell the same number. They are kept apart."
            return Variable("text"), [*notes, Note(text)]
    return Variable("label"), notes + [n for t in tables for n in doubt_merged_codes(t, column)]


def learn_variables(
    name: str,
    code: str,
    tables: Sequence[Table],
    searches: dict[str, Search],
    run: Callable[[dict[str, Variable], held.Views], Any],
    recodes: bool,
) -> tuple[dict[str, Variable], list[Note]]:
    """Decide how an expression reads its columns, and check the labels that it will see.

    `run` evaluates it with these variables, of which some have the given values.
    """
    found: dict[str, Variable] = {}
    others: dict[str, Variable] = {}
    texts, wholes = {}, {}
    for column, search in searches.items():
        found[column] = _cleaned(tables, column)
        kinds = {table.dtype(column).kind for table in tables}
        if any(table.text(column) is not None for table in tables):
            if not _spellable(tables, column, search):
                continue
            coded = held.stack_text(tables, column, search.keys, searched=True)
            variable = _as_text(tables, column, coded, search)
            if not held.by_number(coded.levels) or (search.text and search.joined):
                found[column] = variable
            elif search.text or not search.keys:
                others[column] = variable
                texts[column] = view(variable, tables, column, search)
        elif kinds & set("biu") and _is_numeric(tables, column) and not describe(code).arithmetic:
            others[column] = Variable("truth" if "b" in kinds else "integer")
            wholes[column] = view(others[column], tables, column, search)
    chosen = held.choose_views(
        lambda views: run(found | {column: others[column] for column in views}, views),
        texts,
        wholes,
        [column for column in texts if searches[column].text],
    )
    found |= {column: others[column] for column in chosen}
    notes = []
    for column, search in searches.items():
        found[column], doubts = _checked(name, tables, column, found[column], search, recodes)
        notes += doubts
    return found, notes


def _spellable(tables: Sequence[Table], column: str, search: Search) -> bool:
    """Whether one frame's numbers can be written as the other's text. For keys they must be."""
    try:
        held.text_parts(tables, column, search.keys, searched=True)
    except DataError:
        if search.text or search.inspected:
            raise
        return False
    return True


def _order(tables: Sequence[Table], column: str, *, text: bool) -> list[Level] | None:
    if all(getattr(table.dtype(column), "ordered", False) for table in tables):
        return declared_order(tables, column, text=text)
    return None


def _cleaned(tables: Sequence[Table], column: str) -> Variable:
    if _is_numeric(tables, column):
        return Variable()
    order = _order(tables, column, text=False)
    return Variable("ordered", order) if order else Variable("label")


def _as_text(tables: Sequence[Table], column: str, coded: Coded, search: Search) -> Variable:
    parts = held.text_parts(tables, column, search.keys, searched=True)
    written = {level for part in parts for level in part.levels}
    forms = {folded(as_level(level)) for level in coded.levels}
    absent = {folded(key) for key in search.text if tidy(key) not in written}
    caseless = len(forms) == len(coded.levels) and not absent & forms
    order = _order(tables, column, text=True)
    return Variable("ordered text" if order else "text", order, caseless)


def _checked(
    name: str,
    tables: Sequence[Table],
    column: str,
    variable: Variable,
    search: Search,
    recodes: bool,
) -> tuple[Variable, list[Note]]:
    """Refuse labels that the frames disagree on, and remember those that new data may have."""
    is_text, notes = variable.kind in TEXT, []
    if variable.kind in NUMERIC and not search.text:
        return variable, []
    if is_text:
        parts = held.text_parts(tables, column, search.keys, searched=search.only)
        notes += _doubt_zeros(column, parts)
    else:
        parts = [encode(table[column]) for table in tables]
        if search.text and any(table.text(column) is not None for table in tables):
            merged = [note for table in tables for note in doubt_merged_codes(table, column)]
            if merged or held.by_number(set(search.text) - set(search.literals)):
                raise DataError(
                    f"{name} uses {column} both as text and as a number. Where it is a number, "
                    f"write {column}.astype(float)."
                )
    coded = stack_parts(parts)
    if variable.kind not in NUMERIC:
        notes += note_respellings(column, parts)
        # Codes are many, so each frame may well have some of its own.
        are_codes = is_text and bool(held.by_number(coded.levels))
        are_names = looks_like_identifier(len(parts[0].levels), len(tables[0]))
        is_open = recodes or are_codes or are_names or _are_many(parts)
        for table in [] if recodes else tables:
            check_text(table[column], table.name, column, as_labels=is_text)
        if not is_open:
            notes += compare_levels(column, coded, len(tables[0]))
        levels, public = variable.levels, False
        if levels is not None:
            rows = np.bincount(coded.recode(levels).codes + 1)[1:]
            public = len(levels) <= MOST_CODES and bool(((rows == 0) | (rows >= FEW_ROWS)).all())
        elif not (is_open or looks_like_identifier(len(coded.levels), len(tables[0]))):
            levels = coded.levels
        variable = Variable(variable.kind, levels, variable.caseless, public)
    return variable, notes + _doubt_keys(name, column, parts, search, is_text)


def _are_many(parts: list[Coded]) -> bool:
    """Whether labels are like diagnoses: so many that some are in one frame alone."""
    shared = set.intersection(*(set(map(folded, part.levels)) for part in parts))
    return len(shared) > 20


def _doubt_zeros(column: str, parts: list[Coded]) -> list[Note]:
    """Warn when the frames write one number as different text."""
    first, last = (held.by_number(parts[k].levels) for k in (0, -1))
    apart = [
        n for n in first if n in last and not {*map(folded, first[n])} & {*map(folded, last[n])}
    ]
    if not apart:
        return []
    start = f"{column} is read as text, and the frames write the same number differently"
    end = ". If those are one code, spell it alike in both."
    example = f": {min(first[apart[0]])!r} in the sample and {min(last[apart[0]])!r} in the survey"
    return [Note(start + example + end, DataWarning, public=start + end)]


def _doubt_keys(
    name: str, column: str, parts: list[Coded], search: Search, is_text: bool
) -> list[Note]:
    """Warn of literals that no row has, and of constants of which no row has any."""
    levels = list(dict.fromkeys(level for part in parts for level in part.levels))
    known = set(levels) | (set(map(as_level, levels)) if is_text else set())
    clean = (lambda key: tidy(key) if isinstance(key, str) else key) if is_text else as_level
    unmatched = [clean(key) for key in search.literals if clean(key) not in known]
    if not any(isinstance(level, str) for level in levels):
        unmatched = [key for key in unmatched if isinstance(key, str)]
    what = f"{listing(unmatched)}, which no row used has"
    if not unmatched:
        given = [key for key in search.text if key not in search.literals]
        if not given or search.joined or (is_text and known & set(map(clean, given))):
            return []
        if not is_text and known & set(given):
            return []
        what = "text that no row used has"
    start = f"{name} compares {column} with {what}. Check the spelling against"
    shown = f"its values: {listing(levels, 10)}" if len(levels) <= 10 else "the column"
    return [Note(f"{start} {shown}.", DataWarning, public=f"{start} the column.")]


def check_new(variable: Variable, table: Table, column: str, search: Search) -> None:
    """Refuse new data that cannot be read as the fit read this column."""
    if variable.kind in NUMERIC:
        if not isinstance(table[column], np.ndarray):
            as_numbers(table[column], table.name, column)
    elif variable.kind in LABELS:
        if variable.levels is not None:
            recode_known(encode(table[column]), variable.levels, column, table.name)
    elif table.text(column) is None:
        takes_numbers = search.only and variable.caseless
        if not (takes_numbers or table.missing(column).all()):
            held.raise_for_numbers(table, column)


def view(variable: Variable, tables: Sequence[Table], column: str, search: Search) -> pd.Series:
    """The Series that an expression is given for a column of the tables stacked."""
    if variable.kind == "number":
        return pd.Series(np.concatenate([table[column] for table in tables]))
    if variable.kind in NUMERIC:
        return held.whole_series(tables, column, variable.kind)
    is_text, ordered = variable.kind in TEXT, variable.kind.startswith("ordered")
    if is_text:
        coded = held.stack_text(tables, column, search.keys, searched=True)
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
    labels: list[Any] = coded.levels
    if is_text:
        labels = held.as_keys(labels, search.keys, caseless=variable.caseless)
        labels = held.as_numeric_keys(labels, search.keys)
    return held.text_series(coded.codes, labels, ordered=ordered)
