"""Reading replicate weights, and checking that they fit the weight and the method declared."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats
from drsurvey.checks import check_option, is_number
from drsurvey.data.column_arguments import (
    ColumnArgument,
    describe_rows,
    find_column,
    split_columns,
    warning_about_rows,
)
from drsurvey.data.messages import listing
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.survey.sampling import REPLICATE_METHODS, ReplicateWeights

_IN_NO_REPLICATE = (
    "Check how the replicates were merged, and that they belong to this weight. Give rows that "
    "were certain to be drawn their own weight in every replicate, and rows outside the population "
    "a full-sample weight of 0."
)


def read_replicates(
    columns: list[ColumnArgument], weights: Floats, method: Any, fay_rho: Any, scales: Any
) -> tuple[ReplicateWeights, list[Note]]:
    """Check replicate weights against the full-sample weights, before any rescaling."""
    if method is None:
        raise DataError(
            f"Replicate weights need replicate_method, one of {listing(REPLICATE_METHODS)}. "
            "The survey's documentation says which."
        )
    check_option("replicate_method", method, REPLICATE_METHODS)
    scales = _scales(method, len(columns), fay_rho, scales)
    matrix = np.empty((len(weights), len(columns)))
    for j, column in enumerate(columns):
        matrix[:, j] = column.numbers()
    # Files often leave the replicates blank for rows of weight zero.
    matrix[np.isnan(matrix) & (weights == 0)[:, None]] = 0.0
    _check_complete(matrix, columns)
    _check_are_weights(matrix, weights, columns, method, fay_rho)
    plan, index = ReplicateWeights(matrix, scales, method), columns[0].values.index
    return plan, _warn_if_other_rows(plan, weights, index) + _warn_if_wrong_method(plan, weights)


def list_replicates(data: pd.DataFrame, given: Any) -> list[Any]:
    """One name or array for each replicate."""
    if hasattr(given, "to_pandas"):
        given = given.to_pandas().set_axis(data.index) if len(given) == len(data) else []
    if isinstance(given, pd.DataFrame | np.ndarray) and given.ndim == 2:
        return split_columns(data, given)
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []


def find_replicates(data: pd.DataFrame, items: list[Any], weights: Any) -> list[ColumnArgument]:
    """The columns that `items` stand for. `weights` is the argument for the full-sample weight."""
    if len(items) < 2:
        raise DataError(
            "replicates must list at least two replicate-weight columns of the survey, such as "
            "[f'repwt{i}' for i in range(1, 81)]."
        )
    names = Counter(item for item in items if isinstance(item, str))
    if repeated := [name for name, times in names.items() if times > 1]:
        raise DataError(
            f"replicates lists the survey's column {listing(repeated)} more than once. "
            "List each replicate once."
        )
    columns = [find_column(data, item, "replicates") for item in items]
    if isinstance(weights, str) and weights in [column.name for column in columns]:
        raise DataError(
            f"replicates includes {weights!r}, the survey's full-sample weight, which would "
            "be counted as one more replicate. Take it off the list."
        )
    return columns


def _scales(method: str, n: int, fay_rho: Any, given: Any) -> Floats:
    """The multiplier of each replicate's squared deviation in the variance."""
    for name, value, owner in (("fay_rho", fay_rho, "fay"), ("replicate_scales", given, "jkn")):
        if value is not None and method != owner:
            raise DataError(
                f"{name} has no effect with replicate_method={method!r}. "
                f"Leave it out, or use replicate_method={owner!r}."
            )
    if method == "fay":
        if not is_number(fay_rho) or not 0 <= fay_rho < 1:
            raise DataError(
                f"replicate_method='fay' needs fay_rho, at least 0 and below 1, not {fay_rho!r}. "
                "The survey's documentation gives it, often as 0.3 or 0.5."
            )
        return np.full(n, 1 / (n * (1 - fay_rho) ** 2))
    if method == "jkn":
        try:
            scales = np.array(given, dtype=np.float64)
        except (TypeError, ValueError):
            scales = np.array(np.nan)
        usable = np.isfinite(scales).all() and (scales >= 0).all() and scales.any()
        if not usable or scales.shape not in ((), (n,)):
            raise DataError(
                "replicate_method='jkn' needs replicate_scales: one positive number, or one for "
                f"each of the {n} replicates. It is (m - 1) / m for a stratum of m PSUs that has m "
                "replicates, and 1 for the paired jackknife (JK2), which has one."
            )
        return scales * np.ones(n)
    scale = {"brr": 1 / n, "jk1": (n - 1) / n, "sdr": 4 / n, "bootstrap": 1 / (n - 1)}[method]
    return np.full(n, scale)


def _check_complete(matrix: Floats, columns: list[ColumnArgument]) -> None:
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


def _check_are_weights(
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


def _warn_if_other_rows(plan: ReplicateWeights, weights: Floats, index: pd.Index) -> list[Note]:
    """Warn if the replicates cover other rows than the full-sample weight does."""
    matrix, method, notes = plan.weights, plan.method, []
    if (absent := _in_no_replicate(matrix, weights, method)).any():
        text = _absent_rows_message(index, absent, weights)
        notes.append(warning_about_rows(text, index, absent))
    if (extra := (weights == 0) & matrix.any(axis=1)).any():
        text = (
            f"The survey's weight is zero but its replicates are not in "
            f"{describe_rows(index, extra)}, so standard errors may be wrong. Use the replicates "
            "of this weight, or set them to 0 in those rows."
        )
        notes.append(warning_about_rows(text, index, extra))
    return notes


def _warn_if_wrong_method(plan: ReplicateWeights, weights: Floats) -> list[Note]:
    """Warn when the replicates' spread does not fit the declared method.

    Under every method, the replicate variance of one row's weight is about its square. A wrong
    method multiplies this ratio and the variance of every estimate by the same factor.
    """
    used = weights > 0
    changes = plan.weights[used] / weights[used, None] - 1
    spread = changes**2 @ plan.scales
    # Rows of certainty PSUs keep their weight in every replicate.
    ratio = np.median(spread[spread > 1e-6 * spread.max()]) if spread.any() else 0.0
    if 0.55 < ratio < 1.8:
        return []
    text = (
        f"The survey's replicate weights vary {np.sqrt(ratio):.2g} times as much as is usual for "
        f"replicate_method={plan.method!r}, and standard errors may be off by that factor. "
        "Check the method, fay_rho and replicate_scales against the survey's documentation, "
        "and that every replicate is listed."
    )
    return [Note(text, DataWarning)]
