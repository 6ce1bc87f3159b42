"""The levels of categorical data: one encoding for both data sets, and checks that they agree."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from drsurvey._typing import Floats, Ints
from drsurvey.data.columns import code_type, read_column, read_labels, read_text, text_remedy
from drsurvey.data.messages import IF_TERM_REMOVED, group_by, listing
from drsurvey.data.spellings import folded, respellings
from drsurvey.data.table import Table, Values
from drsurvey.exceptions import DataError, DataWarning, Note

Level = str | float  # whole numbers are int, and booleans are bool

_MISSING_MARK = re.compile(r"\.|-+|[?–—]|NA|(?i:n/a|null|nan)|#[A-Z/0]+[!?]?")
_WRITTEN_NUMBER = re.compile(r"[<>]?=? ?[-+−(]?[$€£]? ?\d[\d.,' ]*(e[+-]?\d+)? ?[%$€£)]?")


@dataclass(frozen=True)
class Coded:
    """Categorical values as positions in a list of levels, with -1 for a missing value."""

    codes: NDArray[np.signedinteger]
    levels: list[Level]

    def occurring(self, rows: slice = slice(None)) -> list[Level]:
        """The levels that these rows have."""
        counts = np.bincount(self.codes[rows] + 1, minlength=len(self.levels) + 1)[1:]
        return [level for level, count in zip(self.levels, counts, strict=True) if count]

    def recode(self, levels: Sequence[Level]) -> Coded:
        """Encode the same values by other levels. A value that is not among them becomes -1."""
        position = {level: i for i, level in enumerate(levels)}
        lookup = [*(position.get(level, -1) for level in self.levels), -1]
        return Coded(np.array(lookup, code_type(len(levels)))[self.codes], list(levels))

    def respell(self, known: Sequence[Level]) -> Coded:
        """Give the known spelling to the levels that differ from it by case or the like."""
        pairs = respellings(self.occurring(), known)
        return Coded(self.codes, [pairs.get(x, x) for x in self.levels]) if pairs else self

    def categorical(self) -> pd.Categorical:
        """The values as a pandas Categorical."""
        return pd.Categorical.from_codes(self.codes, pd.Index(self.levels, dtype=object))


def as_level(value: Any) -> Level:
    """Spell a value as it is spelt among the levels, so that 2, 2.0 and "2" are the same."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | pd.Interval):
        value = read_text(str(value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def spelling(level: Level) -> Level:
    """A label without its case, accents, spaces and full stops, for finding likely misspellings."""
    if not isinstance(level, str) or not any(map(str.isalpha, level)):
        return level
    letters = unicodedata.normalize("NFKD", level).casefold()
    return re.sub(r"[\u0300-\u036f _.]", "", letters)


def encode(values: Values) -> Coded:
    """Encode a cleaned column. Numbers are sorted, and labels keep their order."""
    if isinstance(values, np.ndarray):
        codes, found = pd.factorize(values, sort=True)
    else:
        codes, found = values.codes, values.categories
    levels = [v if isinstance(v, str) else as_level(v) for v in found.tolist()]
    return Coded(codes.astype(code_type(len(levels))), levels)


def sort_levels(levels: Any) -> list[Level]:
    """Sort levels, with numbers before text."""
    return sorted(levels, key=lambda level: (isinstance(level, str), level))


def declared_order(
    tables: Sequence[Table], column: str, *, text: bool = False
) -> list[Level] | None:
    """The order of the categories, or of their `text`, if every data set declares the same."""
    orders: list[list[Level]] = []
    for table in tables:
        dtype = table.dtype(column)
        if not isinstance(dtype, pd.CategoricalDtype):
            return None
        read = read_labels if text else read_column
        if (values := read(pd.Series(dtype.categories), table.name, column)) is None:
            return None
        coded = encode(values).respell(orders[0] if orders else [])
        orders.append(list(dict.fromkeys(coded.levels[code] for code in coded.codes if code >= 0)))
    longest = max(orders, key=len)
    for order in orders:
        members = set(order)
        if [level for level in longest if level in members] != order:
            return None
    return longest


def stack_levels(tables: Sequence[Table], column: str) -> Coded:
    """Encode a column of several tables, stacked in order, by the levels that occur."""
    return stack_parts([encode(table[column]) for table in tables], declared_order(tables, column))


def stack_parts(parts: Sequence[Coded], order: list[Level] | None = None) -> Coded:
    """Concatenate encoded values, in the first part's spelling."""
    parts = [parts[0], *(part.respell(parts[0].levels) for part in parts[1:])]
    if order and any(not set(part.levels) <= set(order) for part in parts):
        parts = [part.respell(order) for part in parts]
    found = {level for part in parts for level in part.levels}
    levels = [level for level in order or () if level in found]
    levels = levels if len(levels) == len(found) else sort_levels(found)
    return Coded(np.concatenate([part.recode(levels).codes for part in parts]), levels)


def cross(parts: Sequence[Coded]) -> Ints:
    """Number each row's combination of levels."""
    cells = np.zeros(len(parts[0].codes), dtype=np.int64)
    for part in parts:
        cells = cells * len(part.levels) + part.codes
    return cells


def note_respellings(name: str, parts: Sequence[Coded]) -> list[Note]:
    """Note which of the survey's levels were respelt to match the sample's."""
    pairs = respellings(parts[-1].levels, parts[0].levels)
    text = f"Read the survey's levels {listing(pairs)} of {name} as {listing(pairs.values())}."
    public = f"Read the survey's levels of {name} in the sample's spelling."
    return [Note(text, public=public)] if pairs else []


def recode_known(coded: Coded, levels: list[Level], name: str, owner: str) -> Coded:
    """Encode new data by the levels of a fit, refusing others."""
    known = set(levels)
    # Each on its own, since several spellings may mean one level.
    unique = {group[0] for group in group_by(levels, folded).values() if len(group) == 1}
    usual = {} if known >= set(coded.levels) else {folded(level): level for level in unique}
    coded = Coded(coded.codes, [usual.get(folded(x), x) if usual else x for x in coded.levels])
    if unseen := [level for level in coded.occurring() if level not in known]:
        raise DataError(
            f"{name} has levels in the {owner} that the fit has not seen: {listing(unseen)}. "
            f"It knows {listing(levels, 12)}. Recode them, or leave those rows out."
        )
    return coded.recode(levels)


def check_text(
    values: Values, owner: str, column: str, frequencies: Floats | None = None, *, as_labels: bool
) -> None:
    """Refuse text that marks missing values, and stray text in a column that is mostly numbers.

    With `as_labels` the user has asked for categories, so numbers and text may mix.
    """
    if isinstance(values, np.ndarray):
        return
    levels = list(values.categories)
    text = [level for level in levels if isinstance(level, str)]
    if not as_labels:
        numeric = [not isinstance(v, str) or bool(_WRITTEN_NUMBER.fullmatch(v)) for v in levels]
        people = np.bincount(values.codes + 1, frequencies, len(levels) + 1)[1:]
        is_mostly_numeric = 2 * sum(numeric) > len(levels) or 2 * (people @ numeric) > people.sum()
        # "<40" and ">=40" are labels of bands, as long as no plain number is among them.
        bands = all(str(v)[0] in "<>" for v in itertools.compress(levels, numeric))
        if is_mostly_numeric and not bands:
            raise DataError(
                f"Column {column!r} of the {owner} is mostly numbers, but has the text "
                f"{listing(text)}. {text_remedy(text)} If the values are categories, use C()."
            )
    marks = [level for level in text if _MISSING_MARK.fullmatch(level)]
    if "+" in text:  # the results of a test
        marks = [mark for mark in marks if mark != "-"]
    if marks:
        raise DataError(
            f"Column {column!r} of the {owner} has {listing(marks)}, which looks like a mark "
            "for missing values. Make it missing (na_values= when reading the file), or rename "
            "it if it is a real level."
        )


def warn_if_codes_merge(table: Table, column: str) -> list[Note]:
    """Warn when codes that differ as text, such as "250.0" and "250.00", are the same number."""
    labels = table.text(column)
    groups = group_by(() if labels is None else labels.categories, read_text).values()
    merged = sorted(cell for group in groups if len(group) > 1 for cell in group)
    start = (
        f"Column {column!r} of the {table.name} has codes that spell the same number, and are "
        "taken as one level"
    )
    end = ". To keep them apart, store the column as text in both data sets, and use C()."
    return [Note(f"{start}: {listing(merged)}{end}", DataWarning, start + end)] if merged else []


def compare_levels(name: str, coded: Coded, n_sample: int) -> list[Note]:
    """Refuse levels that only the survey has, or that the data sets spell differently."""
    sample = coded.occurring(slice(n_sample))
    survey = coded.occurring(slice(n_sample, None)) if len(coded.codes) > n_sample else sample
    in_sample, in_survey = set(sample), set(survey)
    both = f"The sample has {listing(sample, 12)}; the survey has {listing(survey, 12)}."
    groups = group_by(dict.fromkeys(sample + survey), spelling).values()
    alike = [level for group in groups if len(group) > 1 for level in group]
    if not set(alike) <= in_sample & in_survey:
        raise DataError(
            f"The levels of {name} are spelt differently: {listing(alike)}. {both} "
            "Recode them to one spelling."
        )
    if unmatched := [level for level in survey if level not in in_sample]:
        raise DataError(
            f"{name} has levels that occur only in the survey: {listing(unmatched)}. {both} Code "
            "both data sets alike, or leave these levels out of the population with subset=. "
            f"{IF_TERM_REMOVED}"
        )
    if not alike:
        return []
    start = f"{name} has levels that differ only in spelling"
    end = ". They are kept apart; recode them if they mean the same."
    return [Note(f"{start}: {listing(alike)}{end}", DataWarning, public=start + end)]
