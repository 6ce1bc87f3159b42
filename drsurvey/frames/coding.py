"""Signs that a numeric column is not what it seems: other units, or codes for missing values."""

from collections.abc import Sequence

import numpy as np

from drsurvey._typing import Floats
from drsurvey.exceptions import DataWarning, Note
from drsurvey.frames.table import Table
from drsurvey.frames.wording import listing

# What questionnaires write for "refused", "don't know" and "not asked".
_HIGH_CODES = frozenset(
    [float(digit * n) for n in range(1, 8) for digit in "789"]
    + [float("9" * n + end) for n in range(1, 7) for end in ("7", "8", ".9", ".99")]
)
_LOW_CODES = frozenset([*(-code for code in _HIGH_CODES), -1.0, -2.0, -3.0, -4.0, -5.0, -6.0])
_CODES = np.array([*_HIGH_CODES, *_LOW_CODES])
_ENOUGH_ROWS = 20
# Where to pick the rows that are compared. Even steps would fall in with a repeating row order.
_PICKS = np.sort(np.random.default_rng(0).random(500))
# Typical values this far apart are past what sicker patients explain.
_RATIO = 8.0


def doubt_coding(column: str, tables: Sequence[Table]) -> list[Note]:
    """Warn about a numeric column of the sample, or of the sample and the survey."""
    parts = [table[column] for table in tables]
    if any(not isinstance(part, np.ndarray) or len(part) < _ENOUGH_ROWS for part in parts):
        return []
    texts = [
        f"Column {column!r} of the {table.name} has {listing(codes)}, far from its other values. "
        "If that is a code for missing, replace it by NaN."
        for table, part in zip(tables, parts, strict=True)
        if len(codes := _missing_codes(part))
    ]
    if len(parts) == 2 and not texts:
        texts = _compare(column, *parts)
    return [Note(text, DataWarning) for text in texts]


def _compare(column: str, sample: Floats, survey: Floats) -> list[str]:
    if difference := _difference(sample, survey):
        return [
            f"{column} is on different scales in the two frames: {difference}. Check that the "
            "units and the coding are the same."
        ]
    low, high = np.fmin.reduce(survey), np.fmax.reduce(survey)
    outside = np.count_nonzero((sample < low) | (sample > high)) / len(sample)
    # By chance alone about 2 / len(survey) of the sample lies outside.
    if low < high and outside > 0.1 + 10 / len(survey):
        return [
            f"{outside:.0%} of the sample has {column} outside the survey's range, {low:g} to "
            f"{high:g}, so those rows may stand for no one. Narrow both frames alike with subset=, "
            "and check for top-coding."
        ]
    return []


def _missing_codes(values: Floats) -> Floats:
    if values.max() not in _HIGH_CODES and values.min() not in _LOW_CODES:
        return values[:0]
    is_code = np.isin(values, _CODES)
    rest, codes = values[~is_code], np.unique(values[is_code])
    if len(rest) < len(values) / 2 or rest.min() == rest.max():
        return values[:0]
    low, high = rest.min(), rest.max()
    suspect = (codes >= high + (high - low)) | (codes < min(low - (high - low), -6))
    if low >= 0 and np.count_nonzero(codes < 0) <= 3:  # more would be a scale that goes below zero
        suspect |= codes < (0 if low > 0 and high > 3 else -6)
    return codes[suspect]


def _difference(sample: Floats, survey: Floats) -> str:
    """Describe how the frames differ, if it is by more than selection would explain."""
    a, b = (
        np.sort(x[(_PICKS * len(x)).astype(np.intp)] if len(x) > len(_PICKS) else x)
        for x in (sample, survey)
    )
    if np.isnan(a[-1]) or np.isnan(b[-1]):
        a, b = a[~np.isnan(a)], b[~np.isnan(b)]
        if min(len(a), len(b)) < _ENOUGH_ROWS:
            return ""
    if max(np.count_nonzero(x[1:] != x[:-1]) for x in (a, b)) < 10:
        return _recoded(np.unique(sample[sample == sample]), np.unique(survey[survey == survey]))
    (a_low, a_high), (b_low, b_high) = ((x[len(x) // 10], x[-1 - len(x) // 10]) for x in (a, b))
    sizes = [np.sort(np.abs(x[x != 0])) for x in (a, b)]
    typical = sorted(size[len(size) // 2] for size in sizes if len(size) >= 5)
    far_apart = len(typical) == 2 and typical[1] > _RATIO * typical[0]
    if a_low > b_high or b_low > a_high or far_apart or b[0] == b[-1] != 0:
        return (
            f"most values are from {a_low:.4g} to {a_high:.4g} in the sample, and from "
            f"{b_low:.4g} to {b_high:.4g} in the survey"
        )
    return ""


def _recoded(sample: Floats, survey: Floats) -> str:
    """Describe two short lists of codes that are not the same coding, such as 1/2 and 0/1."""
    nested = set(sample) <= set(survey) or set(survey) <= set(sample)
    shifted = (sample[0] - survey[0]) * (sample[-1] - survey[-1]) > 0
    binary = len(sample) == len(survey) == 2
    if (not nested and (shifted or binary)) or (len(survey) == 1 and len(sample) > 2):
        return f"it is {listing(sample)} in the sample and {listing(survey)} in the survey"
    return ""


def note_conversions(columns: Sequence[str], table: Table) -> list[Note]:
    """Say which columns held numbers as text or objects, since they may be codes."""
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
