"""Detecting sentinel values: numbers such as 999 or -9 that are codes for "missing" or "none"."""

import math
from typing import Any

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.data.column_statistics import ColumnStatistics, column_statistics
from drsurvey.data.disclosure import are_common
from drsurvey.data.messages import listing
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
_PAIRS = [77, 88, 99]
_LOWEST_SMALL = -21
_FEWEST_ROWS = 20


def warn_if_sentinels(
    values: Floats, title: str, statistics: ColumnStatistics | None = None
) -> list[Note]:
    """Warn about the sentinel values in a column."""
    codes = find_sentinels(values, statistics)
    if not len(codes):
        return []
    end = (
        f"in {np.isin(values, codes).sum():,} of its {len(values):,} rows, apart from its other "
        "values. Replace a code for missing by NaN, and a code for none by 0."
    )
    public = None if are_common(codes, values) else f"{title} has what look like codes {end}"
    return [Note(f"{title} has {listing(codes, 12)} {end}", DataWarning, public)]


def find_sentinels(values: Floats, statistics: ColumnStatistics | None = None) -> Floats:
    """Return the values that are common codes and are outlying among the others."""
    statistics = statistics or column_statistics(values)
    if statistics.has_missing or not math.isfinite(statistics.high - statistics.low):
        values = values[np.isfinite(values)]
        statistics = column_statistics(values)
    if len(values) < _FEWEST_ROWS or not _may_hold_codes(values, statistics.low, statistics.high):
        return values[:0]
    levels, counts = np.unique(values, return_counts=True)
    found = _outlying_codes(-levels[::-1], counts[::-1])[::-1] & (levels < 0)
    found |= _outlying_codes(levels, counts) & (levels > 0)
    found[~found] = _point_mass(levels[~found], counts[~found])
    # Beside an 88, a 77 is a code however near the other values come.
    if (found & np.isin(levels, _PAIRS)).any():
        found |= np.isin(levels, _PAIRS) & (levels > levels[~_is_code(levels)].max(initial=0))
    found[~found] = _negative_codes(levels[~found], counts[~found])
    # Beside -7 or -9, a rare -1 is a code even where it could be part of a scale.
    others = (levels < 0) & ~found
    if (found & (levels < 0)).any() and levels[others].tolist() == [-1]:
        found |= others & (4 * counts < counts.sum())
    return levels[found]


def _may_hold_codes(values: Floats, low: float, high: float) -> bool:
    """Screen a column without sorting it: a code is its minimum, maximum or median."""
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
        # A top-code gathers a tail, so many rows lie near it, and they reach it without a gap.
        is_thin = 20 * n_near <= min(rows, n_rest.sum()) and 10 * rows >= counts.sum()
        is_cut = is_most and len(rest) >= 10 and code - rest[-1] >= 5 * np.diff(rest[-10:]).max()
        stands_out = (is_thin or is_cut) and n_rest.sum() - n_rest.max() >= _FEWEST_ROWS
    return stands_out & (levels == code)


def _negative_codes(levels: Floats, counts: Ints) -> Bools:
    """The negative values, if they are a few whole numbers that do not continue the others."""
    negative = levels < 0
    codes, rest = levels[negative], levels[~negative]
    possible = (codes == np.round(codes)) & ((codes >= _LOWEST_SMALL) | _is_code(codes))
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
    # The rest begins abruptly, well above the codes.
    tenth = rest[min(int(np.searchsorted(np.cumsum(n_rest), 10)), len(rest) - 1)]
    if rest[0] - codes[-1] >= 2 * max(float(tenth - rest[0]), step):
        return True
    # A tail thins out. It does not skip values and then pile up, or jump to -7, -8 or -9.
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
    if depth > 1:  # a score's floor gathers its tail, so a pile there tells nothing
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
