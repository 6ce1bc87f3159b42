"""The cleaned columns of one data set, on the rows that are in use."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.data.column_statistics import ColumnStatistics, column_statistics
from drsurvey.data.columns import Cells, as_numbers, read_cells, read_column
from drsurvey.data.messages import why_absent
from drsurvey.exceptions import DataError

Values: TypeAlias = Floats | pd.Categorical

# Past this many rows, converted numeric columns are computed again when needed: caching them
# would take as much memory as the design matrix.
_CACHED_ROWS = 50_000
_COPIED_CELLS = 1 << 20  # up to here, a copy of several columns costs less than reading each


@dataclass
class _Source:
    """A column on all rows of the data set, with its cleaned values once they have been read."""

    series: Any  # a DataFrame if several columns have the name; None after `read_ahead`
    dtype: Any
    cells: Cells | None = None  # if it is not stored as numbers
    clean: Values | None = None


class Table:
    """Some rows of a data set, whose columns are cleaned on first use.

    `name` is what messages call the data set, and `rows` are positions in `frame`. Tables made by
    `narrow` share the cleaned columns, so each column is read once.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        name: str,
        rows: Ints | None = None,
        frequencies: Floats | None = None,
    ) -> None:
        self.frame = frame
        self.name = name
        self.rows = np.arange(len(frame)) if rows is None else rows
        self.frequencies = frequencies  # how many people each of `rows` holds, if not one
        # Rows are in order. They repeat only in the table that `by_person` makes.
        self._whole = len(self.rows) == len(frame) and bool(np.diff(self.rows).all())
        self._sources: dict[str, _Source] = {}  # shared with the tables narrowed from this one
        self._values: dict[str, Values] = {}
        self._texts: dict[str, pd.Categorical | None] = {}
        self._statistics: dict[str, ColumnStatistics] = {}
        self._nonzeros: dict[str, tuple[Ints, Floats]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def nobs(self) -> int:
        """The number of people in the rows."""
        return len(self) if self.frequencies is None else round(self.frequencies.sum())

    def __contains__(self, column: str) -> bool:
        return column in self._sources or column in self.frame.columns

    def __getitem__(self, column: str) -> Values:
        if column in self._values:
            return self._values[column]
        if (stored := self.nonzeros(column)) is not None:  # never cached: there may be thousands
            numbers = np.zeros(len(self))
            numbers[stored[0]] = stored[1]
            return numbers
        source = self._source(column)
        values = self._read(source, column)
        if not self._whole:
            values = _take(values, self.rows)
        if len(self) <= _CACHED_ROWS or source.cells is not None:
            self._values[column] = values
        return values

    def prefetch(self, columns: Collection[str]) -> None:
        """Read the float64 columns among these in one block, if that is quicker."""
        frame, double = self.frame, np.dtype(np.float64)
        if len(frame) * len(columns) > _COPIED_CELLS or not frame.columns.is_unique:
            return
        dtypes = enumerate(zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True))
        found = {
            name: j
            for j, (name, dtype) in dtypes
            if name in columns and dtype is double and name not in self._sources
        }
        block = frame.take([*found.values()], axis=1).to_numpy(double).T
        block = as_numbers(block.ravel(), self.name, "").reshape(block.shape)
        for name, values in zip(found, block, strict=True):
            self._sources[name] = _Source(None, double, clean=values)

    def _source(self, column: str) -> _Source:
        if column not in self._sources:
            self.require(column)
            series = self.frame[column]
            dtype = series.dtype if series.ndim == 1 else np.dtype(object)
            self._sources[column] = _Source(series, dtype)
        return self._sources[column]

    def _read(self, source: _Source, column: str) -> Values:
        """Clean a column on all rows. Cache the result, unless it is a large copy of numbers."""
        if source.clean is not None:
            return source.clean
        series = source.series
        if source.dtype.kind not in "biuf" and series.ndim == 1:
            source.cells = read_cells(series, self.name, column)
            source.clean = source.cells.values()
            return source.clean
        values = read_column(series, self.name, column)
        is_view = source.dtype == float and np.may_share_memory(values, series.values)
        if is_view or len(values) <= _CACHED_ROWS:
            source.clean = values
        return values

    def nonzeros(self, column: str) -> tuple[Ints, Floats] | None:
        """The rows and values of a sparse column's nonzero entries, or None for a dense column."""
        dtype = self.dtype(column)
        if not (isinstance(dtype, pd.SparseDtype) and dtype.kind in "biuf"):
            return None
        if pd.isna(dtype.fill_value) or dtype.fill_value != 0:
            return None
        if column not in self._nonzeros:
            array = self._source(column).series.array
            values = as_numbers(array.sp_values, self.name, column)
            where, values = array.sp_index.to_int_index().indices[values != 0], values[values != 0]
            first, after = (np.searchsorted(self.rows, where, side) for side in ("left", "right"))
            copies = after - first
            rows = np.repeat(after - np.cumsum(copies), copies) + np.arange(copies.sum())
            self._nonzeros[column] = rows, np.repeat(values, copies)
        return self._nonzeros[column]

    def text(self, column: str) -> pd.Categorical | None:
        """The column's text, also where it spells numbers. None if the column has no text."""
        if self.dtype(column).kind in "biuf":
            return None
        if column not in self._texts:
            self[column]  # reads the cells, or refuses them
            cells = self._source(column).cells
            text = cells.labels() if cells else None
            if text is not None and not self._whole:
                text = text[self.rows].remove_unused_categories()
            self._texts[column] = text
        return self._texts[column]

    def dtype(self, column: str) -> Any:
        """The dtype that the column has in the user's DataFrame."""
        return self._source(column).dtype

    def statistics(self, column: str) -> ColumnStatistics:
        """The summary statistics of a column that is read as numbers."""
        if column not in self._statistics:
            self._statistics[column] = column_statistics(self[column])
        return self._statistics[column]

    def missing(self, column: str) -> Bools:
        """Mark the rows where the column has no value."""
        if self.dtype(column).kind in "biuf" and not self.statistics(column).has_missing:
            return np.zeros(len(self), dtype=bool)
        values = self[column]
        return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0

    def narrow(self, keep: Bools) -> Table:
        """Return the table of the marked rows, which shares this one's cleaned columns."""
        if keep.all():
            return self
        return self._with_rows(
            self.rows[keep], None if self.frequencies is None else self.frequencies[keep]
        )

    @property
    def counts(self) -> Floats:
        """The number of people in each row."""
        return np.broadcast_to(1.0, len(self)) if self.frequencies is None else self.frequencies

    def with_frequencies(self, frequencies: Floats) -> Table:
        """The table in which each row holds so many people. Rows that hold none are dropped."""
        return self._with_rows(self.rows[frequencies > 0], frequencies[frequencies > 0])

    def by_person(self) -> Table:
        """The table with each row repeated as often as its frequency says."""
        return self._with_rows(np.repeat(self.rows, self.counts.astype(np.intp)), None)

    def _with_rows(self, rows: Ints, frequencies: Floats | None) -> Table:
        table = Table(self.frame, self.name, rows, frequencies)
        table._sources = self._sources
        return table

    def complete(self, columns: Iterable[str]) -> Bools:
        """Mark the rows that have a value in each of the columns."""
        keep = np.ones(len(self), dtype=bool)
        for column in columns:
            keep &= ~self.missing(column)
        return keep

    def require(self, column: str, remedy: str = "") -> None:
        """Refuse a column that the data set lacks, with the likeliest reason."""
        if column in self:
            return
        hint = why_absent(column, self.frame)
        hint += remedy or ("" if hint else " Check the name against its columns.")
        raise DataError(f"The {self.name} has no column {column!r}.{hint}")


def _take(values: Values, positions: Ints) -> Values:
    """Take rows. A column whose only text was in the other rows becomes numeric."""
    if isinstance(values, np.ndarray):
        return values[positions]
    taken = values[positions].remove_unused_categories()
    return Cells(taken.codes, list(taken.categories)).values()
