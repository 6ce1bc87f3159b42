"""A segment's standardised design columns, and every sum over its rows that the numerics take.

Arrays are columns by rows, so that a set of columns is cheap to take.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from drsurvey._typing import Bools, Floats, Ints

# Elements in a slab, a block of rows small enough to be scaled and multiplied in the cache.
_SLAB = 120_000
_CACHE_SIZE = 4
ALL = slice(None)

# For a pair of models, each row's derivative of one's equation in the other's linear predictor.
Slopes = Mapping[tuple, Floats]


class Columns(ABC):
    """A standardised design matrix, however it is stored.

    By default sums are taken one slab of rows at a time. Subclasses override what they do faster.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def take(self, columns: Ints, rows: slice | Ints = ALL) -> Floats:
        """Some columns, in increasing order, on some rows. The result may be a view."""

    @abstractmethod
    def predictor(self, coef: Floats) -> Floats: ...

    @abstractmethod
    def totals(self, values: Floats) -> Floats:
        """X' values: for each column, its sum over the rows times their values."""

    @property
    def every(self) -> Ints:
        """The positions of all columns."""
        return np.arange(self.shape[0])

    def column(self, position: int | np.integer) -> Floats:
        return self.take(np.array([position]))[0]

    def materialised(self) -> Columns:
        """The same columns in the form that is fastest for many passes."""
        return self

    def runs(self, width: int) -> Iterator[slice]:
        """Consecutive slices of rows, each of which makes one slab of this many columns."""
        length = max(512, _SLAB // max(width, 1))
        return (slice(start, start + length) for start in range(0, self.shape[1], length))

    def slabs(self, columns: Ints) -> Iterator[tuple[slice, Floats]]:
        return ((rows, self.take(columns, rows)) for rows in self.runs(len(columns)))

    def squares(self, values: Floats, columns: Ints) -> Floats:
        """Like `totals`, for the squares of some columns. `values` may stack several vectors."""
        total = np.zeros((*values.shape[:-1], len(columns)))
        for rows, slab in self.slabs(columns):
            total += np.einsum("...n,an,an->...a", values[..., rows], slab, slab)
        return total

    def lengths(self, columns: Ints) -> Floats:
        """Each row's squared Euclidean length on some columns."""
        return np.hstack([np.einsum("an,an->n", slab, slab) for _, slab in self.slabs(columns)])

    def extremes(self, counted: Bools | None = None) -> tuple[Floats, Floats]:
        """Each column's minimum and maximum, over all rows or over those marked."""
        low, high = np.full((2, self.shape[0]), [[np.inf], [-np.inf]])
        for rows, slab in self.slabs(self.every):
            slab = slab if counted is None else slab[:, counted[rows]]
            low = np.minimum(low, slab.min(axis=1, initial=np.inf))
            high = np.maximum(high, slab.max(axis=1, initial=-np.inf))
        return low, high

    def by_group(self, groups: Ints, n_groups: int, values: Floats, columns: Ints) -> Floats:
        """Each group's `totals`, groups by columns."""
        return membership(groups, n_groups, values) @ self.take(columns).T

    def add_grams(
        self, out: Floats, columns: Ints, slopes: Slopes, counted: Bools | None = None
    ) -> None:
        """Add X' diag(slopes[k, m]) X to out[k, :, m, :]. Slopes are zero outside `counted`."""
        if counted is not None and 2 * np.count_nonzero(counted) >= len(counted):
            counted = None
        signs = {
            pair: 1 if slope.min() >= 0 else -1 if slope.max() <= 0 else 0
            for pair, slope in slopes.items()
        }
        for run, slab in self.slabs(columns):
            rows: slice | Ints = run
            if counted is not None:
                inside = counted[run].nonzero()[0]
                rows, slab = run.start + inside, slab.take(inside, 1)
            for (k, m), slope in slopes.items():
                if sign := signs[k, m]:
                    # BLAS halves the work for a matrix times its own transpose.
                    root = slab * np.sqrt(np.abs(slope[rows]))
                    out[k, :, m, :] += sign * (root @ root.T)
                else:
                    out[k, :, m, :] += (slab * slope[rows]) @ slab.T

    def quadratic(self, columns: Ints, slopes: Slopes, forms: Floats) -> Floats:
        """For each row, the sum over pairs of its slope times x' forms[pair] x."""
        total = np.zeros(self.shape[1])
        for rows, slab in self.slabs(columns):
            for pair, slope in slopes.items():
                total[rows] += slope[rows] * np.einsum("an,an->n", forms[pair] @ slab, slab)
        return total


def membership(groups: Ints, n_groups: int, values: Floats) -> sparse.csr_array:
    """The sparse groups-by-rows matrix that has each row's value in its group."""
    return sparse.csr_array((values, (groups, np.arange(len(values)))), (n_groups, len(values)))


@dataclass(frozen=True)
class DenseColumns(Columns):
    """A standardised copy of the columns."""

    array: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def take(self, columns: Ints, rows: slice | Ints = ALL) -> Floats:
        if len(columns) == len(self.array):
            return self.array[:, rows]
        return self.array[columns if isinstance(rows, slice) else columns[:, None], rows]

    def predictor(self, coef: Floats) -> Floats:
        used = coef.nonzero()[0]
        if 4 * len(used) > len(coef):
            return coef @ self.array
        return coef[used] @ self.array[used]

    def totals(self, values: Floats) -> Floats:
        return self.array @ values

    def extremes(self, counted: Bools | None = None) -> tuple[Floats, Floats]:
        if counted is not None:
            return super().extremes(counted)
        return self.array.min(axis=1), self.array.max(axis=1)


@dataclass(frozen=True)
class LazyColumns(Columns):
    """Rows of a matrix that is too large to copy, standardised as they are used.

    `matrix` is rows by columns, with the intercept first, and `rows` selects from it (None for
    all). Columns beyond the matrix's own are zero. The last few linear predictors are cached,
    because each takes a pass over the whole matrix and is usually needed again.
    """

    matrix: Floats
    rows: Ints | None
    center: Floats
    scale: Floats
    _recent: list[tuple[bytes, Floats]] = field(default_factory=list, repr=False)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.center), len(self.matrix if self.rows is None else self.rows)

    def take(self, columns: Ints, rows: slice | Ints = ALL) -> Floats:
        rows = rows if self.rows is None else self.rows[rows]
        length = len(range(len(self.matrix))[rows] if isinstance(rows, slice) else rows)
        taken, own = np.zeros((len(columns), length)), columns[columns < self.matrix.shape[1]]
        for j, out in zip(own, taken, strict=False):
            np.subtract(self.matrix[:, j][rows], self.center[j], out=out)
        taken[: len(own)] /= self.scale[own, None]
        return taken

    def runs(self, width: int) -> Iterator[slice]:
        return super().runs(min(width, 20))  # a slab is gathered a column at a time

    def predictor(self, coef: Floats) -> Floats:
        recent, key = dict(self._recent), coef.tobytes()
        values = recent.pop(key) if key in recent else self._predictor(coef)
        values.flags.writeable = False
        self._recent[:] = [(key, values), *recent.items()][:_CACHE_SIZE]
        return values

    def _predictor(self, coef: Floats) -> Floats:
        width = self.matrix.shape[1]
        raw = (coef / self.scale)[:width]
        raw[0] -= raw @ self.center[:width]
        whole = self.matrix[:, : raw.nonzero()[0].max(initial=0) + 1]
        values = whole @ raw[: whole.shape[1]]
        return values if self.rows is None else values[self.rows]

    def totals(self, values: Floats) -> Floats:
        width, padded = self.matrix.shape[1], values
        if self.rows is not None:
            padded = np.zeros(len(self.matrix))
            padded[self.rows] = values
        raw, totals = padded @ self.matrix, np.zeros(len(self.center))
        totals[:width] = (raw - raw[0] * self.center[:width]) / self.scale[:width]
        return totals

    def materialised(self) -> Columns:
        return DenseColumns(self.take(self.every))
