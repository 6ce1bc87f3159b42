"""The sparse design matrix, for many sample-only columns such as indicators of diagnoses."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drsurvey._typing import Bools, Floats, Ints, Matrix
from drsurvey.data.formulas.factors import Factor
from drsurvey.data.formulas.limits import check_size
from drsurvey.data.formulas.matrix import Column, fill
from drsurvey.data.formulas.syntax import describe
from drsurvey.data.messages import listing
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError

_MIN_COLUMNS = 20
_MAX_DENSITY = 1 / 3  # at 12 bytes a value, the matrix then takes half the memory or less

Nonzeros = tuple[Ints, Floats]


def nonzeros_of(factor: Factor, table: Table) -> Nonzeros | None:
    """The stored rows and values of a factor that is a sparse column by itself."""
    column = describe(factor.code).plain
    is_number = column in factor.variables and factor.levels is None
    return table.nonzeros(str(column)) if is_number else None


def sparse_terms(
    terms: Iterable[Sequence[str]], factors: Mapping[str, Factor], table: Table
) -> dict[int, Nonzeros]:
    """By position, the terms that are sparse columns, if there are enough to matter."""
    found = {
        j: stored
        for j, term in enumerate(terms)
        if len(term) == 1 and (stored := nonzeros_of(factors[term[0]], table)) is not None
    }
    return found if len(found) >= _MIN_COLUMNS else {}


def sparse_columns(
    columns: Sequence[Column], factors: Mapping[str, Factor], table: Table
) -> dict[int, Nonzeros]:
    """By position, the design columns that are sparse. Shared columns are always dense."""
    terms = ([] if c.shared else [name for name, _ in c.pieces] for c in columns)
    return sparse_terms(terms, factors, table)


def fill_design(
    columns: Sequence[Column],
    factors: Mapping[str, Factor],
    values_of: Callable[[str], Any],
    table: Table,
    other_rows: int = 0,
) -> Matrix:
    """Build the matrix, sparse if that saves memory. `other_rows` count toward the size limit."""
    stored, n = sparse_columns(columns, factors, table), len(table)
    size = n * (len(columns) - len(stored)) + sum(len(rows) for rows, _ in stored.values())
    if not stored or size > _MAX_DENSITY * n * len(columns):
        check_size(n + other_rows, len(columns))
        return fill(columns, factors, values_of, n)
    as_dense = math.ceil(1.5 * size / n)  # columns that would take as much memory
    check_size(n + other_rows, len(columns), len(columns) - as_dense)
    index = np.int32 if max(size, n) < 2**31 else np.int64
    values, rows, starts = np.empty(size), np.empty(size, index), np.zeros(len(columns) + 1, index)
    for j, column in enumerate(columns):
        if j in stored:
            where, own = stored[j]
        else:
            own = fill([column], factors, values_of, n)[:, 0]
            where, own = np.flatnonzero(own), own[own != 0]
        starts[j + 1] = stop = starts[j] + len(where)
        rows[starts[j] : stop], values[starts[j] : stop] = where, own
    return sparse.csc_array((values[:stop], rows[:stop], starts), shape=(n, len(columns)))


def with_incomplete_rows(matrix: Matrix, complete: Bools) -> Matrix:
    """Put the incomplete rows back, as NaN. A sparse matrix has it in the intercept alone."""
    shape = len(complete), matrix.shape[1]
    if isinstance(matrix, np.ndarray):
        whole = np.full(shape, np.nan, order="F")
        whole[complete] = matrix
        return whole
    rest = matrix[:, 1:]
    rows = np.flatnonzero(complete)[rest.indices]
    rest = sparse.csc_array((rest.data, rows, rest.indptr), shape=(shape[0], shape[1] - 1))
    first = sparse.csc_array(np.where(complete, 1.0, np.nan)[:, None])
    return sparse.csc_array(sparse.hstack([first, rest], format="csc"))


def check_fill_values(table: Table, columns: Iterable[str]) -> None:
    """Refuse sparse columns whose zeros pandas has made missing."""
    blank, only_ones = [], False
    for column in columns:
        dtype = table.dtype(column)
        if isinstance(dtype, pd.SparseDtype) and dtype.kind == "f" and pd.isna(dtype.fill_value):
            values = table.frame[column].array.sp_values
            if 0 < 2 * len(values) < len(table.frame) and values.all():
                blank.append(column)
                only_ones |= bool((values == 1).all())
    if only_ones or (len(blank) > 1 and not table.complete(blank).any()):
        raise DataError(
            f"The {table.name}'s sparse columns {listing(blank, 3)} have the fill value NaN and no "
            "zero, so most of their rows count as missing. Some releases of pandas make them so "
            "in from_spmatrix. If those rows mean 0, use frame[columns] = frame[columns].fillna(0)."
        )
