"""Reading strata, PSUs and the finite population correction."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats, Ints
from drsurvey.exceptions import DataError
from drsurvey.frames.given import find_column
from drsurvey.frames.wording import count, listing
from drsurvey.survey.sampling import Clusters


def read_clusters(data: pd.DataFrame, strata: Any, psu: Any, fpc: Any, lonely_psu: str) -> Clusters:
    """Nest the PSUs in strata. By default there is one stratum, and each row is a PSU."""
    stratum = np.zeros(len(data), dtype=np.intp)
    unit = np.arange(len(data))
    if strata is not None:
        strata_column = find_column(data, strata, "strata")
        stratum, labels = strata_column.codes()
    if psu is not None:
        psu_column = find_column(data, psu, "psu")
        unit, _ = psu_column.codes()
        if strata is None and not unit.any():
            raise DataError(
                f"{psu_column.title} has one value, and one PSU gives no variance. "
                "Choose the column that tells the PSUs apart."
            )
    span = int(unit.max()) + 1
    pairs, nested = np.unique(stratum.astype(np.int64) * span + unit, return_inverse=True)
    psu_stratum = (pairs // span).astype(np.intp)
    size = np.bincount(psu_stratum)
    unsampled = np.ones(len(size)) if fpc is None else 1 - _fractions(data, fpc, stratum, size)
    clusters = Clusters(nested, psu_stratum, size, unsampled, lonely_psu)

    lonely = np.flatnonzero(clusters.lonely)
    if len(lonely) == len(size):
        raise DataError(
            f"{strata_column.title} has only one PSU in every stratum, which gives no variance. "
            "Check that strata and psu are not swapped or the same column."
        )
    if len(lonely) and lonely_psu == "raise":
        raise DataError(
            f"{strata_column.title} has only one PSU in {count(len(lonely), 'stratum', 'strata')}: "
            f"{listing(labels[i] for i in lonely)}. If rows were filtered out, build the design "
            "from the whole survey and use design.subset(). Otherwise merge strata, or set "
            "lonely_psu to 'adjust', 'average' or 'certainty'."
        )
    return clusters


def _fractions(data: pd.DataFrame, fpc: Any, stratum: Ints, size: Ints) -> Floats:
    """The share of each stratum's PSUs that the survey drew."""
    if isinstance(fpc, numbers.Real) and fpc not in data.columns:
        fpc = np.full(len(data), float(fpc))
    column = find_column(data, fpc, "fpc")
    values = column.numbers()
    meaning = "Give the number of PSUs in each stratum's population, or each sampling fraction."
    column.refuse(np.isnan(values), "missing", meaning)
    column.refuse(values < 0, "negative", meaning)
    by_stratum = values[np.unique(stratum, return_index=True)[1]]
    column.refuse(
        ~np.isclose(values, by_stratum[stratum], rtol=1e-9, atol=0),
        "not constant within its stratum",
        meaning,
    )
    if (by_stratum == 1).all():
        raise DataError(
            f"{column.title} is 1 in every row, which declares a census with no sampling error. "
            "Leave fpc out for no correction; for a census, give the number of PSUs."
        )
    if by_stratum.max() <= 1:
        return by_stratum
    if by_stratum.min() < 1:
        raise DataError(f"{column.title} mixes values below 1 and above 1. {meaning}")
    column.refuse((by_stratum < size)[stratum], "below the number of PSUs drawn", meaning)
    return size / by_stratum
