"""Reading replicate weights, and the scale that each method gives their spread."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.checks import check_option, is_number
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.frames.given import GivenColumn, find_column
from drsurvey.frames.wording import listing

METHODS = ("brr", "fay", "jk1", "jkn", "sdr", "bootstrap")


@dataclass(frozen=True)
class Replicates:
    """The variance of an estimate t is the sum of scales * (t_replicate - t)**2."""

    weights: Floats  # rows by replicates
    scales: Floats
    method: str


def read_replicates(
    data: pd.DataFrame,
    weights_given: Any,
    weights: Floats,
    given: list[Any],
    method: Any,
    fay_rho: Any,
    scales: Any,
) -> Replicates:
    """Check replicate weights against the full-sample weights, before any rescaling."""
    if method is None:
        raise DataError(
            f"Replicate weights need replicate_method, one of {listing(METHODS)}. "
            "The survey's documentation says which."
        )
    check_option("replicate_method", method, METHODS)
    columns = _find_columns(data, given)
    if isinstance(weights_given, str) and weights_given in [column.name for column in columns]:
        raise DataError(
            f"replicates includes {weights_given!r}, the survey's full-sample weight, which would "
            "be counted as one more replicate. Take it off the list."
        )
    scales = _scales(method, len(columns), fay_rho, scales)
    matrix = np.empty((len(data), len(columns)))
    for j, column in enumerate(columns):
        values = column.numbers()
        # Files often leave the replicates blank for rows that stand for no one.
        matrix[:, j] = np.where(np.isnan(values) & (weights == 0), 0.0, values)
        column.refuse(
            ~np.isfinite(matrix[:, j]),
            "missing or infinite",
            "Give weight 0 to rows that a replicate leaves out.",
        )
    _check_are_weights(matrix, weights, columns)
    return Replicates(matrix, scales, method)


def list_replicates(data: pd.DataFrame, given: Any) -> list[Any]:
    """One name or array for each replicate."""
    if hasattr(given, "to_pandas"):
        given = given.to_pandas().set_axis(data.index) if len(given) == len(data) else []
    if isinstance(given, pd.DataFrame):
        return [values for _, values in given.items()]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []


def _find_columns(data: pd.DataFrame, items: list[Any]) -> list[GivenColumn]:
    if len(items) < 2:
        raise DataError(
            "replicates must list at least two replicate-weight columns of the survey, such as "
            "[f'repwt{i}' for i in range(1, 81)]."
        )
    names = Counter(item for item in items if isinstance(item, str))
    repeated = [name for name, times in names.items() if times > 1]
    if repeated:
        raise DataError(
            f"replicates lists the survey's column {listing(repeated)} more than once. "
            "List each replicate once."
        )
    return [find_column(data, item, "replicates") for item in items]


def _scales(method: str, n: int, fay_rho: Any, given: Any) -> Floats:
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
                f"each of the {n} replicates. It is (m - 1) / m for a stratum of m PSUs."
            )
        return scales * np.ones(n)
    return np.full(
        n, {"brr": 1 / n, "jk1": (n - 1) / n, "sdr": 4 / n, "bootstrap": 1 / (n - 1)}[method]
    )


def _check_are_weights(matrix: Floats, weights: Floats, columns: list[GivenColumn]) -> None:
    """Over the replicates, a row's weights average about its full-sample weight."""
    used = weights > 0
    span = f"The survey's replicate columns {columns[0].name!r} to {columns[-1].name!r}"
    average = matrix.mean(axis=1)[used]
    if np.sum((average - 1) ** 2) < 0.25 * np.sum((average - weights[used]) ** 2):
        raise DataError(
            f"{span} average about 1 whatever the row's weight, so they are multipliers, not "
            "weights. Multiply each by the weight first."
        )
    ratios = matrix.sum(axis=0) / weights.sum()
    typical = np.median(ratios)
    if 0.6 < typical < 1.6:
        for column, ratio in zip(columns, ratios, strict=True):
            if ratio != 0 and not 0.02 < ratio < 50:
                raise DataError(
                    f"{column.title} sums to {ratio:.3g} times the weights, unlike the other "
                    "replicates. Take it off the list if it is not a replicate weight."
                )
    if not 0.6 < ratios.mean() < 1.6:
        raise DataError(
            f"{span} sum to {ratios.mean():.3g} times the weights, but each should sum to about "
            "the same. Use the replicates of this weight, and rescale both alike."
        )
    if (matrix == weights[:, None]).all():
        raise DataError(
            f"{span} all equal the weights, which gives no variance. Choose the replicate weights."
        )


def doubt_method(replicates: Replicates, weights: Floats) -> tuple[Note, ...]:
    """Warn when the replicates' spread does not fit the declared method.

    Under every method, the replicate variance of one row's weight is about its square. A wrong
    method multiplies this ratio and the variance of every estimate by the same factor.
    """
    used = weights > 0
    changes = replicates.weights[used] / weights[used, None] - 1
    spread = changes**2 @ replicates.scales
    # Rows of certainty PSUs keep their weight in every replicate.
    ratio = np.median(spread[spread > 1e-6 * spread.max()]) if spread.any() else 0.0
    if 0.55 < ratio < 1.8:
        return ()
    text = (
        f"The survey's replicate weights vary {np.sqrt(ratio):.2g} times as much as is usual for "
        f"replicate_method={replicates.method!r}, and standard errors may be off by that factor. "
        "Check the method, fay_rho and replicate_scales against the survey's documentation, "
        "and that every replicate is listed."
    )
    return (Note(text, DataWarning),)
