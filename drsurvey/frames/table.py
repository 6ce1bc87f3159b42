"""One frame's cleaned columns, on the rows that are still in use."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.exceptions import DataError
from drsurvey.frames.columns import as_numbers, holds_numbers, read_column, read_labels
from drsurvey.frames.wording import why_absent

Values: TypeAlias = Floats | pd.Categorical

# Past this many rows a numeric column is read again when needed: keeping every one would take as
# much memory as the design matrix.
_CACHED_ROWS = 50_000


class Table:
    """Reads a frame's columns by name, and its rows by position."""

    def __init__(self, frame: pd.DataFrame, name: str, rows: Ints | None = None) -> None:
        self.frame = frame
        self.name = name
        self.rows = np.arange(len(frame)) if rows is None else rows
        # Rows are in order, and repeat where they hold several people.
        self._whole = len(self.rows) == len(frame) and bool(np.diff(self.rows).all())
        self._values: dict[str, Values] = {}
        self._dtypes: dict[str, Any] = {}
        self._nonzeros: dict[str, tuple[Ints, Floats]] = {}
        self._texts: dict[str, pd.Categorical | None] = {}  # on all of the frame's rows

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def __getitem__(self, column: str) -> Values:
        if column in self._values:
            return self._values[column]
        if (stored := self.nonzeros(column)) is not None:  # never kept: there may be thousands
            numbers = np.zeros(len(self))
            numbers[stored[0]] = stored[1]
            return numbers
        series = self.frame[column]
        values = read_column(series, self.name, column)
        if not self._whole:
            values = _take(values, self.rows)
        self._dtypes[column] = series.dtype
        if len(self) <= _CACHED_ROWS or not holds_numbers(series):
            self._values[column] = values
        return values

    def nonzeros(self, column: str) -> tuple[Ints, Floats] | None:
        """Where a column is not zero, and its values there, if the frame stores only those."""
        dtype = self.dtype(column)
        if not (isinstance(dtype, pd.SparseDtype) and dtype.kind in "biuf"):
            return None
        if pd.isna(dtype.fill_value) or dtype.fill_value != 0:
            return None
        if column not in self._nonzeros:
            array = self.frame[column].array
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
            self[column]  # refuses what cannot be read
            self._texts[column] = read_labels(self.frame[column], self.name, column)
        text = self._texts[column]
        if text is None or self._whole:
            return text
        return text[self.rows].remove_unused_categories()

    def dtype(self, column: str) -> Any:
        """The dtype that the column has in the user's frame."""
        if column not in self._dtypes:
            self.require(column)
            self._dtypes[column] = getattr(self.frame[column], "dtype", np.dtype(object))
        return self._dtypes[column]

    def missing(self, column: str) -> Bools:
        """Mark the rows where the column has no value."""
        if (stored := self.nonzeros(column)) is not None:
            gaps = np.zeros(len(self), dtype=bool)
            gaps[stored[0]] = np.isnan(stored[1])
            return gaps
        if len(self) > _CACHED_ROWS and column in self and np.ndim(self.frame[column]) == 1:
            series = self.frame[column]
            if holds_numbers(series):  # which spares cleaning a column that is not kept
                return np.isnan(series.to_numpy(np.float64, na_value=np.nan))[self.rows]
        values = self[column]
        return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0

    def narrow(self, keep: Bools) -> Table:
        """Return the table of the marked rows."""
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        table = Table(self.frame, self.name, self.rows[positions])
        table._values = {name: _take(values, positions) for name, values in self._values.items()}
        table._dtypes, table._texts = self._dtypes, self._texts
        return table

    def one_row(self, row: int, columns: Iterable[str]) -> Table:
        """Return a table of these columns in a single row."""
        table, position = Table(self.frame, self.name, self.rows[row : row + 1]), np.array([row])
        table._values = {column: _take(self[column], position) for column in columns}
        table._dtypes, table._texts = self._dtypes, self._texts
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
