"""Reading strata, PSUs and the finite population correction."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats, Ints
from drsurvey.data.column_arguments import find_column
from drsurvey.data.messages import count, listing
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.survey.sampling import Clusters

_LARGE_FRACTION = 0.1  # below it, a standard error is at most 5% too small


@dataclass(frozen=True)
class Grouping:
    """The strata or the PSUs: one for each combination of some columns' labels."""

    codes: Ints  # of each row
    labels: list[Any]  # of each code
    title: str
    parts: list[tuple[str, Ints]]  # each column's name and codes, if there are several


def read_grouping(data: pd.DataFrame, given: list[Any], argument: str) -> Grouping:
    """Cross the columns given for strata or psu."""
    if not given:
        raise DataError(f"{argument} is an empty list. Name a column, or leave it out.")
    columns = [find_column(data, item, argument) for item in given]
    coded = [column.codes() for column in columns]
    if len(columns) == 1:
        return Grouping(*coded[0], columns[0].title, [])
    codes = _crossed(*(own for own, _ in coded))
    first = np.unique(codes, return_index=True)[1]
    labels = list(zip(*([names[k] for k in own[first]] for own, names in coded), strict=True))
    parts = [(column.name, own) for column, (own, _) in zip(columns, coded, strict=True)]
    title = f"The combination of {listing(name for name, _ in parts)} ({argument}) in the survey"
    return Grouping(codes, labels, title, parts)


def _crossed(codes: Ints, *others: Ints) -> Ints:
    for other in others:
        codes = pd.factorize(codes.astype(np.int64) * (int(other.max()) + 1) + other)[0]
    return codes


def warn_if_psu_has_stages(strata: Grouping | None, psu: Grouping | None) -> list[Note]:
    """Say how several columns for psu were read, since R's survey takes them for stages."""
    if psu is None or not psu.parts:
        return []
    stratum = np.zeros_like(psu.codes) if strata is None else strata.codes
    splitting = [
        (name, n) for name, own in psu.parts if (n := _crossed(stratum, own).max()) > stratum.max()
    ]
    n_all = _crossed(stratum, psu.codes).max()
    if not splitting or splitting[0][1] == n_all:
        return []
    text = (
        f"Each combination of {listing(name for name, _ in psu.parts)} is one PSU. If these are "
        "stages of sampling, standard errors are too small: give psu the first stage alone."
    )
    # If the last column alone identifies the units, the others are probably earlier stages.
    return [Note(text, DataWarning if splitting[-1][1] == n_all else None)]


def warn_if_fpc_omits_stages(clusters: Clusters, weights: Floats) -> list[Note]:
    """Note that a large first-stage fpc also removes the variance of sampling within PSUs."""
    stratum = clusters.stratum[clusters.psu]
    fraction = 1 - clusters.unsampled[stratum]
    # In a PSU that was taken whole, weights are about one over the fraction of PSUs drawn.
    rows = np.bincount(stratum, weights > 0)
    ratio = np.bincount(stratum, weights * fraction) / np.maximum(rows, 1)
    subsampled = (rows > clusters.size) & (np.abs(ratio - 1) > 0.25)
    lost = np.average(fraction * subsampled[stratum], weights=weights)
    text = (
        f"fpc removes about {lost:.0%} of the survey's variance, including that of any sampling "
        "within PSUs. If PSUs were subsampled, as the weights suggest, standard errors are too "
        "small: leave fpc out, which is conservative."
    )
    return [Note(text)] if lost > _LARGE_FRACTION else []


def read_clusters(
    data: pd.DataFrame, strata: Grouping | None, psu: Grouping | None, fpc: Any, lonely_psu: str
) -> Clusters:
    """Nest the PSUs in strata. By default there is one stratum, and each row is a PSU."""
    stratum = np.zeros(len(data), dtype=np.intp) if strata is None else strata.codes
    unit = np.arange(len(data)) if psu is None else psu.codes
    if strata is None and psu is not None and not unit.any():
        raise DataError(
            f"{psu.title} has one value, and one PSU gives no variance. "
            "Choose the column that tells the PSUs apart."
        )
    span = int(unit.max()) + 1
    pairs, nested = np.unique(stratum.astype(np.int64) * span + unit, return_inverse=True)
    psu_stratum = (pairs // span).astype(np.intp)
    size = np.bincount(psu_stratum)
    sampled = np.zeros(len(size)) if fpc is None else _sampling_fractions(data, fpc, stratum, size)
    clusters = Clusters(nested, psu_stratum, size, 1 - sampled, lonely_psu, fpc is not None)

    if strata is None:
        return clusters
    lonely = np.flatnonzero(clusters.lonely)
    if len(lonely) == len(size):
        raise DataError(
            f"{strata.title} has only one PSU in every stratum, which gives no variance. "
            "Check that strata and psu are not swapped or the same column."
        )
    if len(lonely) and lonely_psu == "raise":
        raise DataError(
            f"{strata.title} has only one PSU in {count(len(lonely), 'stratum', 'strata')}: "
            f"{listing(strata.labels[i] for i in lonely)}. If rows were filtered out, build the "
            "design from the whole survey and use design.subset(). Otherwise merge strata, or set "
            "lonely_psu to 'adjust' or 'average'. 'certainty' gives such a stratum no variance: "
            "if its PSU was certain to be drawn but was subsampled, give psu the units drawn "
            "within it."
        )
    return clusters


def _sampling_fractions(data: pd.DataFrame, fpc: Any, stratum: Ints, size: Ints) -> Floats:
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
