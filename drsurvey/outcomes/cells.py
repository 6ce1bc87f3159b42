"""Rows whose outcome summarises the people that `freq_weights` counts: shares, means and sums."""

from dataclasses import replace

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.exceptions import DataWarning, Note
from drsurvey.outcomes.base import OutcomeValues

SHARE_REMEDY = (
    "For counts of successes s and failures f, make the outcome the share s / (s + f), with "
    "family='binomial' and freq_weights=s + f."
)
_BY_OUTCOME = (
    "Give a row for each person, or count the people with each value of the outcome and of any "
    "exposure, as DataFrame.value_counts does."
)


def _are_whole(totals: Floats, tolerance: Floats | float) -> bool:
    return bool((np.abs(totals - np.rint(totals)) <= tolerance).all())


def _rounding_error(shares: Floats) -> float:
    """Half a unit in the last decimal place that the shares use, or that of single precision."""
    places = next((d for d in range(1, 7) if _are_whole(shares * 10**d, 10.0 ** (d - 7))), 7)
    return 0.5 * 10.0**-places + 1e-7


def are_means(y: Floats, n: Floats) -> bool:
    """Whether the values have endless decimals that vanish when multiplied by the frequencies."""
    endless = np.abs(y * 1e4 - np.rint(y * 1e4)) > 1e-3
    return len(np.unique(n[endless])) >= 3 and _are_whole(100 * y * n, 1e-6)


def split_shares(
    name: str, values: OutcomeValues, is_summary: bool
) -> tuple[OutcomeValues, Ints, list[Note]]:
    """Read a Binomial share as successes out of trials: a row of ones, then a row of zeros.

    Also return the row that each came from. `is_summary` says that the rows are known to be cells.
    """
    y, n = values.endog, values.frequencies
    assert n is not None
    start = f"The outcome {name} times freq_weights is not a whole number of successes"
    if _are_whole(y * n, n * _rounding_error(y)):
        events, rest = np.rint(y * n), np.zeros(len(y))
        note = Note(f"The outcome {name} is read as the share of successes in freq_weights trials.")
    elif is_summary:
        # One person takes the remainder, which keeps the cell's mean.
        events, rest = np.divmod(np.round(y * n, 6), 1)
        text = (
            f"{start}, but its rows look like cell means. It is given the binomial variance, the "
            "largest that such a mean allows. Check that the frequencies count only the people "
            f"whose outcome is known. {_BY_OUTCOME}"
        )
        note = Note(text, DataWarning)
    else:
        text = (
            f"{start}, so each of a row's people is taken to have that very fraction. If it is a "
            "share of successes, the standard errors are far too small: give the number of trials "
            "behind it as freq_weights."
        )
        is_own_value = (y[n == 1] % 1 > 0).any()  # one trial has a share of 0 or 1
        return values, np.arange(len(y)), [Note(text, None if is_own_value else DataWarning)]
    people = np.column_stack([events, rest > 0, n - events - (rest > 0)])
    rows, kind = np.nonzero(people)
    endog = np.choose(kind, [1.0, rest[rows], 0.0])
    return replace(values.take(rows), endog=endog, frequencies=people[rows, kind]), rows, [note]


def summary_warning(name: str, may_be_share: bool) -> Note:
    """The warning for cell means or sums, from which the variance cannot be recovered."""
    text = (
        f"The outcome {name} looks like a mean or a sum over each row's people, but freq_weights "
        "says that all of them have that very value. The variance within cells cannot be recovered "
        f"from such rows, so the standard errors may be far too small. {_BY_OUTCOME}"
    )
    share = " If it is the share of them with an event, pass family='binomial'."
    return Note(text + share * may_be_share, DataWarning)
