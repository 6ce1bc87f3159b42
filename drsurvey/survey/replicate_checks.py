"""Checks that columns are replicate weights, of the weight and by the method declared."""

from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats
from drsurvey.data.column_arguments import ColumnArgument, describe_rows, warning_about_rows
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.survey.plans import ReplicateWeights

_IN_NO_REPLICATE = (
    "Check how the replicates were merged, and that they belong to this weight. Give rows that "
    "were certain to be drawn their own weight in every replicate, and rows outside the population "
    "a full-sample weight of 0."
)


def check_complete(matrix: Floats, columns: list[ColumnArgument]) -> None:
    """Refuse missing values. Zero is the right value only in a row that other replicates keep."""
    if (blank := np.isnan(matrix).sum(axis=1) == len(columns)).any():
        raise DataError(
            "The survey's weight is positive but every replicate is missing in "
            f"{describe_rows(columns[0].values.index, blank)}. Zeros there would inflate standard "
            f"errors. {_IN_NO_REPLICATE}"
        )
    for column, values in zip(columns, matrix.T, strict=True):
        column.refuse(
            ~np.isfinite(values),
            "missing or infinite",
            "If this replicate leaves those rows out, give them 0 in it.",
        )


def check_are_weights(
    matrix: Floats, weights: Floats, columns: list[ColumnArgument], method: str, fay_rho: Any
) -> None:
    """Over the replicates, a row's weights average about its full-sample weight."""
    used = weights > 0
    first, last = columns[0].name, columns[-1].name  # the same for an array's columns
    span = "The survey's replicate columns" + f" {first!r} to {last!r}" * (first != last)
    average = matrix.mean(axis=1)[used]
    multipliers = np.sum((average - 1) ** 2) < 0.25 * np.sum((average - weights[used]) ** 2)
    ratios = matrix.sum(axis=0) / weights.sum()
    other_sums = not 0.6 < ratios.mean() < 1.6
    if (multipliers or other_sums) and (
        flags := _describe_flags(matrix[used], weights[used], method, fay_rho)
    ):
        raise DataError(f"{span} {flags}")
    if multipliers:
        raise DataError(
            f"{span} average about 1 whatever the row's weight, so they are multipliers, not "
            "weights. Multiply each by the weight first."
        )
    typical = np.median(ratios)
    if 0.6 < typical < 1.6:
        for column, ratio in zip(columns, ratios, strict=True):
            if ratio != 0 and not 0.02 < ratio < 50:
                raise DataError(
                    f"{column.title} sums to {ratio:.3g} times the weights, unlike the other "
                    "replicates. Take it off the list if it is not a replicate weight."
                )
    if other_sums and (absent := _in_no_replicate(matrix, weights, method)).any():
        raise DataError(_absent_rows_message(columns[0].values.index, absent, weights))
    if other_sums:
        raise DataError(
            f"{span} sum to {ratios.mean():.3g} times the weights, but each should sum to about "
            "the same. Use the replicates of this weight, and rescale both alike."
        )
    if (matrix == weights[:, None]).all():
        raise DataError(
            f"{span} all equal the weights, which gives no variance. Choose the replicate weights."
        )


def _describe_flags(matrix: Floats, weights: Floats, method: str, fay_rho: Any) -> str:
    """If the columns only say which rows a replicate keeps, say how to make weights of them."""
    low, high = matrix.min(), matrix.max()
    if (low, high) in ((0, 1), (-1, 1), (1, 2)) and ((matrix == low) | (matrix == high)).all():
        kept, test = matrix == high, f"column == {high:g}"
        found = f"hold only {low:g} and {high:g}, so they are flags, not weights."
    elif ((matrix == 0) | np.isclose(matrix, weights[:, None])).all() and low == 0 < high:
        kept, test = matrix > 0, "column > 0"
        found = "hold only 0 or the row's weight, so the rows kept do not make up for the others."
    else:
        return ""
    n = matrix.shape[1]
    if method == "jk1" and kept.mean() > 0.5:
        return f"{found} Replace each column by weight * np.where({test}, {n} / {n - 1}, 0)."
    if not 0.35 < kept.mean() < 0.65:
        return f"{found} Use the survey's replicate weights, or its strata and psu."
    rho = fay_rho if method == "fay" else 0
    other = "" if method in ("brr", "fay") else ", and use replicate_method='brr'"
    return (
        f"{found} For half-samples, replace each column by "
        f"weight * np.where({test}, {2 - rho:g}, {rho:g}){other}."
    )


def _in_no_replicate(matrix: Floats, weights: Floats, method: str) -> Bools:
    """The rows of positive weight that every replicate leaves out."""
    absent = (weights > 0) & ~matrix.any(axis=1)
    if method == "brr" and absent.any():
        # A Hadamard matrix's constant column drops one PSU throughout, and doubles its partner.
        doubled = weights[matrix.min(axis=1) > 1.5 * weights].sum()
        absent &= weights[absent].sum() > 3 * doubled
    return absent


def _absent_rows_message(index: pd.Index, absent: Bools, weights: Floats) -> str:
    return (
        f"The survey's weight is positive but every replicate is zero in "
        f"{describe_rows(index, absent)}, with {weights[absent].sum() / weights.sum():.1%} of the "
        f"weight, which can make standard errors many times too large. {_IN_NO_REPLICATE}"
    )


def warn_if_replicates_mismatch(
    plan: ReplicateWeights, weights: Floats, index: pd.Index
) -> list[Note]:
    """Warn if the replicates cover other rows than the weight does, or contradict their method."""
    matrix, method, notes = plan.weights, plan.method, []
    if (absent := _in_no_replicate(matrix, weights, method)).any():
        notes.append(
            warning_about_rows(_absent_rows_message(index, absent, weights), index, absent)
        )
    if (extra := (weights == 0) & matrix.any(axis=1)).any():
        text = (
            f"The survey's weight is zero but its replicates are not in "
            f"{describe_rows(index, extra)}, so standard errors may be wrong. Use the replicates "
            "of this weight, or set them to 0 in those rows."
        )
        notes.append(warning_about_rows(text, index, extra))
    return notes + _warn_if_wrong_method(matrix, plan.scales, method, weights)


def _warn_if_wrong_method(
    matrix: Floats, scales: Floats, method: str, weights: Floats
) -> list[Note]:
    """Warn when the replicates' spread does not fit the declared method.

    Under every method, the replicate variance of one row's weight is about its square. A wrong
    method multiplies this ratio and the variance of every estimate by the same factor.
    """
    used = weights > 0
    changes = matrix[used] / weights[used, None] - 1
    spread = changes**2 @ scales
    # Rows of certainty PSUs keep their weight in every replicate.
    ratio = np.median(spread[spread > 1e-6 * spread.max()]) if spread.any() else 0.0
    if 0.55 < ratio < 1.8:
        return []
    text = (
        f"The survey's replicate weights vary {np.sqrt(ratio):.2g} times as much as is usual for "
        f"replicate_method={method!r}, and standard errors may be off by that factor. "
        "Check the method, fay_rho and replicate_scales against the survey's documentation, "
        "and that every replicate is listed."
    )
    return [Note(text, DataWarning)]
