"""Reading replicate weights, and the variance multiplier of each replication method."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.checks import check_option, is_number
from drsurvey.data.column_arguments import ColumnArgument, find_column, split_columns
from drsurvey.data.messages import listing
from drsurvey.exceptions import DataError
from drsurvey.survey.plans import REPLICATE_METHODS, ReplicateWeights
from drsurvey.survey.replicate_checks import check_are_weights, check_complete


def read_replicates(
    data: pd.DataFrame,
    weights_given: Any,
    weights: Floats,
    given: list[Any],
    method: Any,
    fay_rho: Any,
    scales: Any,
) -> ReplicateWeights:
    """Check replicate weights against the full-sample weights, before any rescaling."""
    if method is None:
        raise DataError(
            f"Replicate weights need replicate_method, one of {listing(REPLICATE_METHODS)}. "
            "The survey's documentation says which."
        )
    check_option("replicate_method", method, REPLICATE_METHODS)
    columns = _find_columns(data, given)
    if isinstance(weights_given, str) and weights_given in [column.name for column in columns]:
        raise DataError(
            f"replicates includes {weights_given!r}, the survey's full-sample weight, which would "
            "be counted as one more replicate. Take it off the list."
        )
    scales = _scales(method, len(columns), fay_rho, scales)
    matrix = np.empty((len(data), len(columns)))
    for j, column in enumerate(columns):
        matrix[:, j] = column.numbers()
    # Files often leave the replicates blank for rows of weight zero.
    matrix[np.isnan(matrix) & (weights == 0)[:, None]] = 0.0
    check_complete(matrix, columns)
    check_are_weights(matrix, weights, columns, method, fay_rho)
    return ReplicateWeights(matrix, scales, method)


def list_replicates(data: pd.DataFrame, given: Any) -> list[Any]:
    """One name or array for each replicate."""
    if hasattr(given, "to_pandas"):
        given = given.to_pandas().set_axis(data.index) if len(given) == len(data) else []
    if isinstance(given, pd.DataFrame | np.ndarray) and given.ndim == 2:
        return split_columns(data, given)
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []


def _find_columns(data: pd.DataFrame, items: list[Any]) -> list[ColumnArgument]:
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
