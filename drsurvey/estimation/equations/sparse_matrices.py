"""Standardised columns that are mostly sparse, in time and memory that grow with their nonzeros."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.estimation.equations.matrices import ALL, Columns, DenseColumns, Slopes, membership

_MAX_PAIRS = 1_000_000  # pairs of nonzero entries that are held at a time


@dataclass(frozen=True)
class SparseColumns(Columns):
    """Dense and sparse columns side by side.

    A column marked `is_rare` is its row of `entries` minus its `shift`, so that centring does not
    fill in its zeros. `common` holds the others, among them the intercept.
    """

    is_rare: Bools
    common: DenseColumns
    entries: sparse.csr_array
    shift: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.is_rare), self.common.shape[1]

    def _split(self, columns: Ints) -> tuple[Bools, Ints, sparse.csr_array, Floats]:
        """Which columns are rare; the others' positions in `common`; the entries and shifts."""
        rare, before = self.is_rare[columns], self.is_rare.cumsum()[columns]
        own = before[rare] - 1
        return rare, (columns - before)[~rare], self.entries[own, :], self.shift[own]

    def take(self, columns: Ints, rows: slice | Ints = ALL) -> Floats:
        rare, common, entries, shift = self._split(columns)
        part = self.common.take(common, rows)
        taken = np.empty((len(columns), part.shape[1]))
        taken[~rare], taken[rare] = part, entries[:, rows].toarray() - shift[:, None]
        return taken

    def predictor(self, coef: Floats) -> Floats:
        rare = coef[self.is_rare]
        values = self.common.predictor(coef[~self.is_rare])
        return values + (self.entries.T @ rare - rare @ self.shift) if rare.any() else values

    def totals(self, values: Floats) -> Floats:
        totals = np.empty(len(self.is_rare))
        totals[~self.is_rare] = self.common.totals(values)
        totals[self.is_rare] = self.entries @ values - self.shift * values.sum()
        return totals

    def squares(self, values: Floats, columns: Ints) -> Floats:
        rare, common, entries, shift = self._split(columns)
        total = np.empty((*values.shape[:-1], len(columns)))
        total[..., ~rare] = self.common.squares(values, common)
        first, second = ((part @ values.T).T for part in (entries, entries.multiply(entries)))
        total[..., rare] = second - 2 * shift * first + shift**2 * values.sum(-1, keepdims=True)
        return total

    def extremes(self, counted: Bools | None = None) -> tuple[Floats, Floats]:
        entries = self.entries if counted is None else self.entries[:, np.flatnonzero(counted)]
        found = np.empty((2, len(self.is_rare)))
        found[:, ~self.is_rare] = self.common.extremes(counted)
        for out, extreme in zip(found, (entries.min, entries.max), strict=True):
            out[self.is_rare] = extreme(axis=1).toarray().ravel() - self.shift
        return found[0], found[1]

    def by_group(self, groups: Ints, n_groups: int, values: Floats, columns: Ints) -> Floats:
        rare, common, entries, shift = self._split(columns)
        sums = np.empty((n_groups, len(columns)))
        sums[:, ~rare] = self.common.by_group(groups, n_groups, values, common)
        own = (membership(groups, n_groups, values) @ entries.T).toarray()
        sums[:, rare] = own - np.outer(np.bincount(groups, values, n_groups), shift)
        return sums

    def add_grams(
        self, out: Floats, columns: Ints, slopes: Slopes, counted: Bools | None = None
    ) -> None:
        rare, common, entries, shift = self._split(columns)
        inner = np.zeros((len(out), len(common)) * 2)
        self.common.add_grams(inner, common, slopes, counted)
        x, across = self.common.take(common), entries.T.tocsr()
        rows = np.ascontiguousarray(x.T)
        for (k, m), slope in slopes.items():
            weighted = entries.copy()
            weighted.data *= slope[weighted.indices]
            mixed = weighted @ rows - np.outer(shift, x @ slope)
            half = np.outer(entries @ slope - shift * slope.sum() / 2, shift)
            gram = out[k, :, m, :]
            gram[np.ix_(~rare, ~rare)] += inner[k, :, m, :]
            gram[np.ix_(rare, ~rare)] += mixed
            gram[np.ix_(~rare, rare)] += mixed.T
            gram[np.ix_(rare, rare)] += (weighted @ across).toarray() - half - half.T

    def quadratic(self, columns: Ints, slopes: Slopes, forms: Floats) -> Floats:
        rare, common, entries, shift = self._split(columns)
        total = self.common.quadratic(common, slopes, forms[:, :, ~rare][..., ~rare])
        x, across = self.common.take(common), entries.T.tocsr()
        for pair, slope in slopes.items():
            form = forms[pair] + forms[pair].T
            own, mixed = form[np.ix_(rare, rare)], form[np.ix_(rare, ~rare)]
            values = (_by_row(across, own) + shift @ own @ shift) / 2 - across @ (own @ shift)
            total += slope * (values + np.einsum("na,an->n", across @ mixed, x) - shift @ mixed @ x)
        return total


def _by_row(matrix: sparse.csr_array, form: Floats) -> Floats:
    """Each row's x' form x. Rows with equally many nonzeros are computed together."""
    counts, values = np.diff(matrix.indptr), np.zeros(matrix.shape[0])
    for count in np.unique(counts[counts > 0]).tolist():
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, 1 + len(alike) * count**2 // _MAX_PAIRS):
            places = matrix.indptr[rows, None] + np.arange(count)
            x, columns = matrix.data[places], matrix.indices[places]
            values[rows] = np.einsum(
                "na,nab,nb->n", x, form[columns[..., None], columns[:, None]], x
            )
    return values
