"""Covariate patterns: numbering the distinct rows of a data set, and recognising a cross-table."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from drsurvey._typing import Ints
from drsurvey.data.table import Table

MOST_COLUMNS = 30  # of those outside the model, how many are read
_EXPECTED_TIES = 8.0  # individual records would then have none with probability exp(-8)


def value_codes(values: pd.Series | pd.DataFrame) -> Ints:
    """Number a column's values from 0, with missing as a value. An unreadable one is constant."""
    try:
        return pd.factorize(values)[0] + 1
    except (TypeError, ValueError, NotImplementedError):
        return np.zeros(len(values), dtype=np.intp)


def refine(patterns: Ints, codes: Ints) -> Ints:
    """Number the combinations of the patterns so far with one more column."""
    return pd.factorize(patterns.astype(np.int64) * (int(codes.max()) + 1) + codes)[0]


def is_cross_table(table: Table, keys: Iterable[str], skip: Collection[str] | None = None) -> bool:
    """Whether there is one row for each combination of `keys`, as after ``groupby``.

    That is, no two rows tie, although individual records with so few values would. With `skip`, the
    table may also be crossed by any other of its columns but those.
    """
    n, keys = len(table), list(keys)
    patterns, expected = np.zeros(n, dtype=np.intp), n * (n - 1) / 2

    def read(name: str) -> Ints:
        return value_codes(table.frame[name].iloc[table.rows])

    def columns() -> Iterable[Ints]:
        yield from map(read, keys)
        others = [] if skip is None else [c for c in table.frame if c not in {*keys, *skip}]
        yield from sorted(map(read, others[:MOST_COLUMNS]), key=np.max)

    for codes in columns():
        sizes, before, patterns = np.bincount(codes), patterns.max(), refine(patterns, codes)
        if patterns.max() > before:  # a column that follows from the others breaks no ties
            expected *= float(sizes @ (sizes - 1)) / (n * (n - 1))
        if expected < min(_EXPECTED_TIES, (n - 4) / 8):
            return False
        if patterns.max() == n - 1:
            return True
    return n == 1
