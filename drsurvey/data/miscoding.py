"""Warnings that a numeric column is miscoded: in other units, or with codes for missing values."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.data.column_statistics import ColumnStatistics, chunks
from drsurvey.data.disclosure import are_common
from drsurvey.data.messages import listing
from drsurvey.data.missing_codes import warn_if_sentinels
from drsurvey.data.table import Table
from drsurvey.exceptions import DataWarning, Note

_ENOUGH_ROWS = 20
# The relative positions of the rows that are compared. Even steps could alias with the row order.
_POSITIONS = np.sort(np.random.default_rng(0).random(500))
# Selection does not explain typical values that differ by this factor.
_RATIO = 8.0


def warn_if_miscoded(column: str, tables: Sequence[Table]) -> list[Note]:
    """Warn of codes for missing values in a column, or of different scales in two data sets."""
    parts, summaries, notes = [], [], []
    for table in tables:
        if isinstance(part := table[column], np.ndarray) and len(part) >= _ENOUGH_ROWS:
            parts.append(part)
            summaries.append(table.statistics(column))
            notes += warn_if_sentinels(
                part, f"Column {column!r} of the {table.name}", summaries[-1]
            )
    if len(parts) == 2 and not notes:
        return _warn_if_scales_differ(column, parts[0], parts[1], *summaries)
    return notes


def _warn_if_scales_differ(
    column: str,
    sample: Floats,
    survey: Floats,
    of_sample: ColumnStatistics,
    of_survey: ColumnStatistics,
) -> list[Note]:
    for name, own, other, is_alone in (
        ("sample", sample, survey, of_sample.low < 0 <= of_survey.low),
        ("survey", survey, sample, of_survey.low < 0 <= of_sample.low),
    ):
        if is_alone and len(codes := _negative_codes(own, other)):
            return _warning(
                f"Column {column!r} of the {name} has ",
                listing(codes),
                ", but is never negative in the other data set. Replace a code for missing by NaN, "
                "or code both data sets alike.",
                None if are_common(codes, own) else "negative values",
            )
    if difference := _describe_scales(sample, survey):
        start = f"{column} is on different scales in the two data sets"
        end = ". Check that the units and the coding are the same."
        return _warning(start, f": {difference}", end, "")
    low, high = of_survey.low, of_survey.high
    outside = sum(np.count_nonzero((x < low) | (x > high)) for x in chunks(sample)) / len(sample)
    # By chance alone about 2 / len(survey) of the sample lies outside.
    if low < high and outside > 0.1 + 10 / len(survey):
        return _warning(
            f"{outside:.0%} of the sample has {column} outside the survey's range",
            f", {low:g} to {high:g}",
            ", so the target population may have no such values, and those rows get little weight. "
            "Narrow both data sets alike with subset=, and "
            "check for top-coding.",
            None if are_common([low, high], survey) else "",
        )
    return []


def _warning(start: str, values: str, end: str, redacted: str | None) -> list[Note]:
    """A warning that quotes values. In saved fits `redacted`, if given, replaces them."""
    public = None if redacted is None else start + redacted + end
    return [Note(start + values + end, DataWarning, public)]


def _negative_codes(own: Floats, other: Floats) -> Floats:
    """A few negative whole numbers that only one data set has, as -1 beside 0 and 1."""
    negative = own[own < 0]
    # Unless the other data set should have had ten, their absence may be chance.
    if len(negative) < 2 or len(negative) * len(other) < 10 * len(own):
        return own[:0]
    codes = np.unique(negative)
    same_start = np.fmin.reduce(own[own >= 0], initial=np.inf) == np.fmin.reduce(other)
    return codes if same_start and len(codes) <= 5 and (codes == codes.round()).all() else own[:0]


def _describe_scales(sample: Floats, survey: Floats) -> str:
    """Describe how the data sets differ, if it is by more than selection would explain."""
    a, b = _subsample(sample), _subsample(survey)
    if math.isnan(a[-1]) or math.isnan(b[-1]):
        a, b = a[~np.isnan(a)], b[~np.isnan(b)]
        if min(len(a), len(b)) < _ENOUGH_ROWS:
            return ""
    if all(np.count_nonzero(x[1:] != x[:-1]) < 10 for x in (a, b)):
        return _describe_codings(
            np.unique(sample[sample == sample]), np.unique(survey[survey == survey])
        )
    (a_low, a_high), (b_low, b_high) = ((x[len(x) // 10], x[-1 - len(x) // 10]) for x in (a, b))
    size_a, size_b = _typical_size(a), _typical_size(b)
    far_apart = size_a > _RATIO * size_b or size_b > _RATIO * size_a
    if a_low > b_high or b_low > a_high or far_apart or b[0] == b[-1] != 0:
        return (
            f"most values are from {a_low:.4g} to {a_high:.4g} in the sample, and from "
            f"{b_low:.4g} to {b_high:.4g} in the survey"
        )
    return ""


def _subsample(values: Floats) -> Floats:
    """A sorted subsample of the values."""
    subsample = values[_positions(len(values))]
    subsample.sort()
    return subsample


def _typical_size(values: Floats) -> float:
    """The median size of the values that are not zero, or NaN if they are too few."""
    sizes, n = np.abs(values), np.count_nonzero(values)
    sizes.sort()
    return sizes[n // 2 - n] if n >= 5 else math.nan


@functools.lru_cache(maxsize=4)
def _positions(n_rows: int) -> Ints:
    return (_POSITIONS * n_rows).astype(np.intp) if n_rows > len(_POSITIONS) else np.arange(n_rows)


def _describe_codings(sample: Floats, survey: Floats) -> str:
    """Describe two short lists of codes that are not the same coding, such as 1/2 and 0/1."""
    nested = set(sample) <= set(survey) or set(survey) <= set(sample)
    shifted = (sample[0] - survey[0]) * (sample[-1] - survey[-1]) > 0
    binary = len(sample) == len(survey) == 2
    if (not nested and (shifted or binary)) or (len(survey) == 1 and len(sample) > 2):
        return f"it is {listing(sample)} in the sample and {listing(survey)} in the survey"
    return ""


def note_conversions(columns: Sequence[str], table: Table) -> list[Note]:
    """Note which columns stored numbers as text or objects, since they may be codes."""
    converted = [
        column
        for column in columns
        if table.dtype(column).kind not in "biuf"
        and isinstance(table[column], np.ndarray)
        and not np.isin(table[column], (0, 1)).all()
    ]
    text = (
        f"Read as numbers, though the {table.name} does not store them so: {listing(converted)}. "
        "If they are codes for categories, use C()."
    )
    return [Note(text)] if converted else []
