"""Whether a census includes the sample's people, as far as exact matching can show."""

import numpy as np
import pandas as pd
from scipy import stats

from drsurvey._typing import Floats

# Far below a test's level, since a sample is not a random split of the rows.
_SIGNIFICANCE = 1e-6


def _counts(census: Floats, sample: Floats, frequencies: Floats | None) -> tuple[Floats, Floats]:
    """How often each distinct row occurs in the census, and in the sample."""

    def counted(matrix: Floats, people: Floats | None = None) -> pd.Series:
        hashes = np.zeros(len(matrix), dtype=np.uint64)
        for column in matrix.T[: census.shape[1]]:
            # Single precision forgives the last digits of a spline; adding 0 removes a zero's sign.
            with np.errstate(over="ignore"):
                hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(column.astype("f4") + 0))
        return pd.Series(1 if people is None else people, hashes).groupby(level=0).sum()

    in_census, in_sample = counted(census).align(counted(sample, frequencies), fill_value=0)
    return in_census.to_numpy(), in_sample.to_numpy()


def matches_rows(census: Floats, sample: Floats, frequencies: Floats | None = None) -> bool:
    """Whether every sample row matches a different census row on all columns."""
    in_census, in_sample = _counts(census, sample, frequencies)
    return bool((in_sample <= in_census).all())


def contains_people(census: Floats, sample: Floats, frequencies: Floats | None = None) -> bool:
    """Whether every sample row matches a census row, and that is unlikely to be chance.

    If the sample were other people, the rows of each covariate pattern would be split between the
    data sets binomially. Matching needs at most half of every pattern to be in the sample.
    """
    in_census, in_sample = _counts(census, sample, frequencies)
    if (in_sample > in_census).any():
        return False
    sizes, kinds = np.unique(in_census + in_sample, return_counts=True)
    each = stats.binom.logcdf(sizes // 2, sizes, in_sample.sum() / (in_sample + in_census).sum())
    return bool(kinds @ each < np.log(_SIGNIFICANCE))
