"""One frame's cleaned columns, on the rows that are still in use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.exceptions import DataError
from drsurvey.frames.columns import Cells, as_numbers, holds_numbers, read_cells, read_column
from drsurvey.frames.glance import Glance, glance_at
from drsurvey.frames.wording import why_absent

Values: TypeAlias = Floats | pd.Categorical

# Past this many rows, numbers that are not the frame's own are made again when needed: keeping them
# would take as much memory as the design matrix.
_CACHED_ROWS = 50_000


@dataclass
class _Source:
    """A column on all of a frame's rows, with what has been read of it."""

    series: Any  # a frame, if several columns have the name
    cells: Cells | None = None  # if it is not stored as numbers
    own: Floats | None = None  # the frame's own numbers, if they need no cleaning


class Table:
    """Reads a frame's columns by name, and its rows by position."""

    def __init__(self, frame: pd.DataFrame, name: str, rows: Ints | None = None) -> None:
        self.frame = frame
        self.name = name
        self.rows = np.arange(len(frame)) if rows is None else rows
        # Rows are in order, and repeat where they hold several people.
        self._whole = len(self.rows) == len(frame) and bool(np.diff(self.rows).all())
        self._sources: dict[str, _Source] = {}  # shared with the tables cut from this one
        self._values: dict[str, Values] = {}
        self._texts: dict[str, pd.Categorical | None] = {}
        self._glances: dict[str, Glance] = {}
        self._nonzeros: dict[str, tuple[Ints, Floats]] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self._sources or column in self.frame.columns

    def __getitem__(self, column: str) -> Values:
        if column in self._values:
            return self._values[column]
        if (stored := self.nonzeros(column)) is not None:  # never kept: there may be thousands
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

    def _source(self, column: str) -> _Source:
        if column not in self._sources:
            self.require(column)
            self._sources[column] = _Source(self.frame[column])
        return self._sources[column]

    def _read(self, source: _Source, column: str) -> Values:
        series = source.series
        if source.own is not None:
            return source.own
        if series.ndim == 1 and not holds_numbers(series):
            source.cells = source.cells or read_cells(series, self.name, column)
            return source.cells.values()
        values = read_column(series, self.name, column)
        is_large = len(series) > _CACHED_ROWS
        if is_large and series.dtype == float and np.may_share_memory(values, series.values):
            source.own = values
        return values

    def nonzeros(self, column: str) -> tuple[Ints, Floats] | None:
        """Where a column is not zero, and its values there, if the frame stores only those."""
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
        """The column's text, also where it spells numbers. None if the frame has no text there."""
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
        """The dtype that the column has in the user's frame."""
        series = self._source(column).series
        return series.dtype if series.ndim == 1 else np.dtype(object)

    def glance(self, column: str) -> Glance:
        """The extremes and the like of a column that is read as numbers."""
        if column not in self._glances:
            self._glances[column] = glance_at(self[column])
        return self._glances[column]

    def missing(self, column: str) -> Bools:
        """Mark the rows where the column has no value."""
        if self.dtype(column).kind in "biuf" and not self.glance(column).has_gaps:
            return np.zeros(len(self), dtype=bool)
        values = self[column]
        return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0

    def narrow(self, keep: Bools) -> Table:
        """Return the table of the marked rows."""
        return self if keep.all() else self._cut(np.flatnonzero(keep), self._values)

    def one_row(self, row: int, columns: Iterable[str]) -> Table:
        """Return a table of these columns in a single row."""
        return self._cut(np.array([row]), columns)

    def _cut(self, positions: Ints, columns: Iterable[str]) -> Table:
        table = Table(self.frame, self.name, self.rows[positions])
        table._values = {column: _take(self[column], positions) for column in columns}
        table._sources = self._sources
        return table

    def complete(self, columns: Iterable[str]) -> Bools:
        """Mark the rows that have a value in each of the columns."""
        keep = np.ones(len(self), dtype=bool)
        for column in columns:
            keep &= ~self.missing(column)
        return keep

    def require(self, column: str, remedy: str = "") -> None:
        """Refuse a column that the frame lacks, with the likeliest reason."""
        if column in self:
            return
        hint = why_absent(column, self.frame)
        hint += remedy or ("" if hint else " Check the name against the frame's columns.")
        raise DataError(f"The {self.name} has no column {column!r}.{hint}")


def _take(values: Values, positions: Ints) -> Values:
    """Take rows. A column whose only text was in the other rows becomes numeric."""
    if isinstance(values, np.ndarray):
        return values[positions]
    return read_column(pd.Series(values[positions]), "", "")
