"""Warnings that a numeric column is miscoded.

It may be in other units in one of the data sets, or hold sentinel values: numbers such as 999 or -9
that are codes for "missing" or "none". Every count here is of people, so that aggregated rows get
the warnings of the rows that they stand for.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.data.disclosure import FEW_ROWS
from drsurvey.data.messages import listing
from drsurvey.data.table import Table
from drsurvey.exceptions import DataWarning, Note

# What questionnaires write for "refused", "don't know", "none" and "not asked".
_USUAL = [
    *(float(digit * n) for n in range(1, 11) for digit in "789"),
    *(float(digit * n) for n in range(3, 11) for digit in "56"),
    *(float("9" * n + end) for n in range(1, 10) for end in ("7", "8", ".9", ".99")),
    *(float("9" * n + end) for n in range(2, 10) for end in "456"),
]
# The limits of integer types. Stata keeps the 27 values at the top for missing.
_LIMITS = [2**16 - 1, 2**32 - 1, *(2**bits - k for bits in (15, 31) for k in range(28))]
_HUGE = 9.2e18  # from the limit of 64 bits up to those of floats
# These are too often the largest value of a skewed count to be flagged in a single row.
_AMBIGUOUS = [55, 66, 95, 96, 127, 128, 255]
_CODES = np.array([*_USUAL, *_LIMITS, *_AMBIGUOUS], dtype=np.float64)
_CODE_SET, _LEAST_CODE = frozenset(_CODES.tolist()), float(_CODES.min())
_PAIRED = [77, 88, 99]  # codes that are used together
_LOWEST_SMALL_CODE = -21  # whole numbers from -1 down to this may be codes
_FEWEST_ROWS = 20
# The relative positions of the rows that are compared. Even steps could alias with the row order.
_POSITIONS = np.sort(np.random.default_rng(0).random(500))
# Selection does not explain typical values that differ by this factor.
_RATIO = 8.0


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


def warn_if_miscoded(
    column: str, tables: Sequence[Table], focal: Bools | None = None, *, ranges: bool = True
) -> list[Note]:
    """Warn of codes for missing values in a column, or of different scales in two data sets.

    Only the sample's `focal` rows, by default all, are compared with the survey.
    """
    if any(table.times(column) is not None for table in tables):
        return []
    parts, notes = [], []
    for table in tables:
        if isinstance(part := table[column], np.ndarray) and table.nobs >= _FEWEST_ROWS:
            parts.append(part)
            title = f"Column {column!r} of the {table.name}"
            notes += warn_if_sentinels(part, title, table.frequencies)
    if len(parts) < 2 or notes:
        return notes
    if focal is not None and not focal.all():
        tables, parts = [tables[0].narrow(focal), tables[1]], [parts[0][focal], parts[1]]
    notes = _warn_if_scales_differ(column, tables, parts)
    return notes or (warn_if_wider(column, tables) if ranges else [])


def _warn_if_scales_differ(column: str, tables: Sequence[Table], parts: list[Floats]) -> list[Note]:
    lowest = [np.fmin.reduce(part) for part in parts]
    for i, (table, own) in enumerate(zip(tables, parts, strict=True)):
        if not lowest[i] < 0 <= lowest[1 - i]:
            continue
        # A few negative whole numbers, as -1 beside 0 and 1. Unless the other data set should
        # have had ten of them, their absence there may be chance.
        codes, n = np.unique(own[own < 0]), _count(own < 0, table.frequencies)
        is_frequent = n >= 2 and n * tables[1 - i].nobs >= 10 * table.nobs
        same_start = own[own >= 0].min(initial=np.inf) == lowest[1 - i]
        if is_frequent and same_start and len(codes) <= 5 and (codes == codes.round()).all():
            return _warning(
                f"Column {column!r} of the {table.name} has ",
                listing(codes),
                ", but is never negative in the other data set. Replace a code for missing by NaN, "
                "or code both data sets alike.",
                None if _are_common(codes, own, table.frequencies) else "negative values",
            )
    if difference := _describe_scales(tables, parts):
        start = f"{column} is on different scales in the two data sets"
        end = ". Check that the units and the coding are the same."
        return _warning(start, f": {difference}", end, "")
    return []


def warn_if_wider(column: str, tables: Sequence[Table]) -> list[Note]:
    """Warn if much of the sample lies outside the survey's range of a numeric column."""
    sample, survey = (table[column] for table in tables)
    if not (isinstance(sample, np.ndarray) and isinstance(survey, np.ndarray) and len(sample)):
        return []
    low, high = np.fmin.reduce(survey), np.fmax.reduce(survey)
    outside = _count((sample < low) | (sample > high), tables[0].frequencies) / tables[0].nobs
    # By chance alone about 2 / len(survey) of the sample lies outside.
    if low < high and outside > 0.1 + 10 / tables[1].nobs:
        return _warning(
            f"{outside:.0%} of the sample has {column} outside the survey's range",
            f", {low:g} to {high:g}",
            ", so the target population may have no such values, and those rows get little weight. "
            "If that is top-coding, cap both data sets alike; if not, narrow both with subset=.",
            None if _are_common([low, high], survey, tables[1].frequencies) else "",
        )
    return []


def _warning(start: str, values: str, end: str, redacted: str | None) -> list[Note]:
    """A warning that quotes values. In saved fits `redacted`, if given, replaces them."""
    public = None if redacted is None else start + redacted + end
    return [Note(start + values + end, DataWarning, public)]


def _count(rows: Bools, frequencies: Floats | None) -> int:
    """The number of people in the marked rows."""
    return int(np.count_nonzero(rows) if frequencies is None else frequencies[rows].sum())


def _are_common(quoted: Iterable[float], values: Floats, frequencies: Floats | None) -> bool:
    """Whether each number that a warning quotes is shared by too many people to identify one."""
    return all(_count(values == number, frequencies) >= FEW_ROWS for number in quoted)


def _describe_scales(tables: Sequence[Table], parts: list[Floats]) -> str:
    """Describe how the data sets differ, if it is by more than selection would explain."""
    a, b = map(_subsample, tables, parts)
    if min(len(a), len(b)) < _FEWEST_ROWS:
        return ""
    if all(np.count_nonzero(x[1:] != x[:-1]) < 10 for x in (a, b)):
        return _describe_codings(*(np.unique(x[~np.isnan(x)]) for x in parts))
    (a_low, a_high), (b_low, b_high) = ((x[len(x) // 10], x[-1 - len(x) // 10]) for x in (a, b))
    size_a, size_b = _typical_size(a), _typical_size(b)
    far_apart = size_a > _RATIO * size_b or size_b > _RATIO * size_a
    if a_low > b_high or b_low > a_high or far_apart or b[0] == b[-1] != 0:
        return (
            f"most values are from {a_low:.4g} to {a_high:.4g} in the sample, and from "
            f"{b_low:.4g} to {b_high:.4g} in the survey"
        )
    return ""


def _subsample(table: Table, values: Floats) -> Floats:
    """The observed values of a subsample of the people, sorted."""
    n = table.nobs
    rows = (_POSITIONS * n).astype(np.intp) if n > len(_POSITIONS) else np.arange(n)
    if table.frequencies is not None:
        rows = np.searchsorted(table.frequencies.cumsum(), rows, "right")
    return np.sort(values[rows][~np.isnan(values[rows])])


def _typical_size(values: Floats) -> float:
    """The median size of the values that are not zero, or NaN if they are too few."""
    sizes = np.sort(np.abs(values[values != 0]))
    return sizes[len(sizes) // 2] if len(sizes) >= 5 else math.nan


def _describe_codings(sample: Floats, survey: Floats) -> str:
    """Describe two short lists of codes that are not the same coding, such as 1/2 and 0/1."""
    nested = set(sample) <= set(survey) or set(survey) <= set(sample)
    shifted = (sample[0] - survey[0]) * (sample[-1] - survey[-1]) > 0
    binary = len(sample) == len(survey) == 2
    if (not nested and (shifted or binary)) or (len(survey) == 1 and len(sample) > 2):
        return f"it is {listing(sample)} in the sample and {listing(survey)} in the survey"
    return ""


def warn_if_sentinels(values: Floats, title: str, frequencies: Floats | None = None) -> list[Note]:
    """Warn about the sentinel values in a column."""
    codes = find_sentinels(values, frequencies)
    if not len(codes):
        return []
    total = f"{len(values):,} rows" if frequencies is None else f"{frequencies.sum():,.0f} people"
    end = (
        f" in {_count(np.isin(values, codes), frequencies):,} of its {total}, apart from its other "
        "values. Replace a code for missing by NaN, and a code for none by 0."
    )
    redacted = None if _are_common(codes, values, frequencies) else "what look like codes"
    return _warning(f"{title} has ", listing(codes, 12), end, redacted)


def find_sentinels(values: Floats, frequencies: Floats | None = None) -> Floats:
    """Return the values that are common codes and are outlying among the others."""
    finite = np.isfinite(values)
    values = values if finite.all() else values[finite]
    if _count(finite, frequencies) < _FEWEST_ROWS:
        return values[:0]
    if frequencies is None and not _may_hold_codes(values):
        return values[:0]
    levels, counts = np.unique(values, return_counts=True)
    if frequencies is not None:
        counts = np.bincount(np.searchsorted(levels, values), frequencies[finite])
    found = _outlying_codes(-levels[::-1], counts[::-1])[::-1] & (levels < 0)
    found |= _outlying_codes(levels, counts) & (levels > 0)
    found[~found] = _point_mass(levels[~found], counts[~found])
    # Beside an 88, a 77 is a code however near the other values come.
    if (found & np.isin(levels, _PAIRED)).any():
        found |= np.isin(levels, _PAIRED) & (levels > levels[~_is_code(levels)].max(initial=0))
    found[~found] = _negative_codes(levels[~found], counts[~found])
    # Beside -7 or -9, a rare -1 is a code even where it could be part of a scale.
    others = (levels < 0) & ~found
    if (found & (levels < 0)).any() and levels[others].tolist() == [-1]:
        found |= others & (4 * counts < counts.sum())
    return levels[found]


def _may_hold_codes(values: Floats) -> bool:
    """Screen a column without sorting it: a code is its minimum, maximum or median."""
    low, high = float(values.min()), float(values.max())
    size = max(high, -low)
    if size >= _HUGE or (low < 0 and low.is_integer()):
        return True
    if size < _LEAST_CODE:
        return False
    some = np.sort(values[:: 1 + len(values) // 2000])
    typical = (some[len(some) // 2] + some[(len(some) - 1) // 2]) / 2
    return not _CODE_SET.isdisjoint(map(abs, (low, typical, high)))


def _is_code(levels: Floats) -> Bools:
    return np.isin(np.abs(levels), _CODES) | (np.abs(levels) >= _HUGE)


def _outlying_codes(levels: Floats, counts: Ints) -> Bools:
    """Mark the codes that exceed the other values by their range, or by less if frequent."""
    is_code = _is_code(levels)
    rest = levels[~is_code]
    if len(rest) < 2 or not is_code[-1]:
        return np.zeros(len(levels), dtype=bool)
    # Where a top-code holds most rows, the few below it say little about the range.
    n_rest = counts[~is_code]
    if 2 * n_rest.sum() < counts.sum() and n_rest.sum() - n_rest.max() < _FEWEST_ROWS:
        is_code &= np.abs(levels) > 99
    high, span = rest[-1], rest[-1] - rest[0]
    piled = (counts >= 0.1 * counts.sum()) & (len(rest) >= 10)
    at_limit = np.isin(np.abs(levels), _LIMITS) & (counts > 2)
    far = is_code & (levels >= high + np.select([at_limit, piled], [0.0, 0.25], 1.0) * span)
    # A score that runs on through 7, 8 and 9, or a top-code, leaves no gap.
    gap = (levels > high) & (levels - 1 > np.r_[levels[0], levels[:-1]])
    return far & (np.cumsum(gap) > 0) & ((counts > 1) | ~np.isin(np.abs(levels), _AMBIGUOUS))


def _point_mass(levels: Floats, counts: Ints) -> Bools:
    """Mark a code that many rows have, although the tail of the other values nears or passes it."""
    is_code = _is_code(levels) & (levels > 9)
    rest, n_rest = levels[~is_code], counts[~is_code]
    if not is_code.any() or len(rest) < 5:
        return np.zeros(len(levels), dtype=bool)
    code, rows = levels[is_code][counts[is_code].argmax()], counts[is_code].max()
    is_most, n_near = 2 * rows > counts.sum(), n_rest[rest >= code / 2].sum()
    if rest[-1] > code:
        stands_out = is_most and len(rest) >= 10 and 2 * n_near < n_rest.sum()
    else:
        # Under top-coding, many rows lie just below the highest value, with no gap.
        is_thin = 20 * n_near <= min(rows, n_rest.sum()) and 10 * rows >= counts.sum()
        is_cut = is_most and len(rest) >= 10 and code - rest[-1] >= 5 * np.diff(rest[-10:]).max()
        stands_out = (is_thin or is_cut) and n_rest.sum() - n_rest.max() >= _FEWEST_ROWS
    return stands_out & (levels == code)


def _negative_codes(levels: Floats, counts: Ints) -> Bools:
    """The negative values, if they are a few whole numbers that do not continue the others."""
    negative = levels < 0
    codes, rest = levels[negative], levels[~negative]
    possible = (codes == np.round(codes)) & ((codes >= _LOWEST_SMALL_CODE) | _is_code(codes))
    if not 0 < len(codes) <= 10 or len(rest) < 2 or not possible.all():
        return np.zeros(len(levels), dtype=bool)
    return negative & _is_discontinuous(codes, counts[negative], rest, counts[~negative])


def _is_discontinuous(codes: Floats, n_codes: Ints, rest: Floats, n_rest: Ints) -> bool:
    """Whether the distribution breaks at zero, unlike that of a centred score or a difference."""
    if _changes_at_zero(codes, n_codes, rest, n_rest):
        return True
    depth, rows = -codes[0], n_codes.sum()
    mirrored = np.array_equal(-codes[::-1], rest[(rest > 0) & (rest <= depth)])
    if rest[-1] < 2 * depth and (mirrored or len(codes) > 5):
        return False  # much the same below zero as above it
    step = max(float(np.median(np.diff(rest[:6]))), 1.0)
    # The other values begin abruptly, well above the codes.
    tenth = rest[min(int(np.searchsorted(np.cumsum(n_rest), 10)), len(rest) - 1)]
    if rest[0] - codes[-1] >= 2 * max(float(tenth - rest[0]), step):
        return True
    # A real lower tail does not skip values and then pile up, or jump to -7, -8 or -9.
    jumps = np.diff(np.r_[codes, rest[0]]) / step
    unlikely = np.cumsum(n_codes) * np.log(jumps) > np.log(1e4)
    if ((jumps >= 5) & (unlikely | (_is_code(codes) & (len(codes) <= 5)))).any():
        return True
    # Whole numbers below zero, but fractions above it.
    if rows > 1 and len(rest) >= 10 and np.mean(rest != np.round(rest)) > 0.6:
        return True
    if rows < 5 or rest[-1] < 15 * depth:
        return False
    # What is left is a long scale that starts at zero, with its codes right beside it.
    if rows >= 50 * n_rest[(rest > 0) & (rest <= depth)].sum():
        return True
    return bool(8 * rows < n_rest.sum() and (depth == 1 or not 1 / 3 < n_codes[-1] / n_rest[0] < 3))


def _changes_at_zero(codes: Floats, n_codes: Ints, rest: Floats, n_rest: Ints) -> bool:
    """Whether a few codes adjoin a count, whose frequencies they do not continue."""
    depth = int(-codes[0])
    is_count = len(rest) > 3 and (rest == np.round(rest)).all() and np.diff(rest).min() == 1
    if depth > 9 or not is_count or 2 * n_codes.sum() > n_rest.sum():
        return False
    below, above = np.zeros(depth), np.zeros(5)  # the rows at -1, -2, ... and at 0, 1, ...
    below[(-1 - codes).astype(int)] = n_codes
    above[rest[rest < 5].astype(int)] = n_rest[rest < 5]
    if depth > 1:  # a score's lowest value may be frequent through a floor effect
        below[-1] = min(below[-1], below[:-1].max())
    # Rows thin out toward zero from both sides. A scale may skip zero itself.
    valley, peak = above[int(rest[0] == 1) :][: min(depth, 4)], n_rest.max(keepdims=True)
    if len(rest) > 5 and all(_exceeds([side, valley], [1, -1], 3.5) for side in (below, peak)):
        return True
    if depth < 3:
        return False
    # Frequencies fall across zero, and then stay level where a tail would go on falling. The rows
    # at zero are left out, since many differences are exactly that.
    far, near, positive = below[2:], below[:2], above[1:3]
    slope = depth / 6  # the distance from `near` to `far`, over that from `positive` to `near`
    is_level = 2 * far.mean() >= near.mean() and _exceeds([positive, near], [1, -1], 3.5)
    return is_level and _exceeds([far, near, positive], [1, -1 - slope, slope], 2.5)


def _exceeds(groups: list[Any], powers: list[float], errors: float) -> bool:
    """Whether a contrast of log mean counts exceeds both log 1.5 and `errors` standard errors."""
    totals, weights = np.array([group.sum() + 0.5 for group in groups]), np.array(powers)
    log = weights @ np.log(totals / [len(group) for group in groups])
    return bool(log > max(np.log(1.5), errors * np.sqrt(weights**2 @ (1 / totals))))
