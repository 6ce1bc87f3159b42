"""Whether a census holds the sample's people, as far as their rows can show."""

import numpy as np
import pandas as pd
from scipy import stats

from drsurvey._typing import Floats

# Far below a test's level, since a sample is no random split of the rows.
_HARDLY_CHANCE = 1e-6


def _counts(census: Floats, sample: Floats) -> tuple[Floats, Floats]:
    """How often each distinct row occurs in the census, and in the sample."""

    def counted(matrix: Floats) -> pd.Series:
        marks = np.zeros(len(matrix), dtype=np.uint64)
        for column in matrix.T[: census.shape[1]]:
            # Single precision forgives the last digits of a spline; adding 0 removes a zero's sign.
            with np.errstate(over="ignore"):
                marks = pd.util.hash_array(marks ^ pd.util.hash_array(column.astype("f4") + 0))
        return pd.Series(marks).value_counts()

    there, here = counted(census).align(counted(sample), fill_value=0)
    return there.to_numpy(), here.to_numpy()


def holds_rows(census: Floats, sample: Floats) -> bool:
    """Whether each row of the sample can be paired with a row of its own in the census."""
    there, here = _counts(census, sample)
    return bool((here <= there).all())


def holds_people(census: Floats, sample: Floats) -> bool:
    """Whether the rows can be paired, and those of other people hardly could be.

    Were they other people, the rows of each kind would fall to either frame at random, and the
    pairing would need at most half of every kind to fall to the sample.
    """
    there, here = _counts(census, sample)
    if (here > there).any():
        return False
    sizes, kinds = np.unique(there + here, return_counts=True)
    each = stats.binom.logcdf(sizes // 2, sizes, len(sample) / (len(sample) + len(census)))
    return bool(kinds @ each < np.log(_HARDLY_CHANCE))
