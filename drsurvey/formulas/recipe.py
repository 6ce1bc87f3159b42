"""The recipe that makes a fit's design columns from new data. It holds no rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.exceptions import DataError
from drsurvey.formulas.factors import Factor, replay
from drsurvey.formulas.limits import check_size
from drsurvey.formulas.matrix import Column, fill
from drsurvey.formulas.scope import Scope
from drsurvey.frames.columns import as_frame, as_matrix
from drsurvey.frames.spellings import match_names
from drsurvey.frames.table import Table


@dataclass(frozen=True)
class Recipe:
    """The design columns of a fit, and what their factors learnt."""

    columns: tuple[Column, ...]
    factors: dict[str, Factor]
    scope: Scope
    positions: tuple[list[str], list[str]] | None = None
    rare: tuple[str, ...] = ()  # the levels whose coefficients rest on a few people

    def build(self, data: Any, shared_only: bool = False) -> tuple[Floats, pd.Index]:
        """Return the design matrix of new data, and its index.

        A row that lacks a value which the columns need is NaN throughout.
        """
        columns = [column for column in self.columns if column.shared or not shared_only]
        factors = {name: self.factors[name] for column in columns for name, _ in column.pieces}
        names = [column for factor in factors.values() for column in factor.variables]
        frame, _ = match_names(self._frame(data, shared_only), "new data", names, other=names)
        table = Table(frame, "new data")
        check_size(len(table), len(columns))
        complete = table.complete({c: None for factor in factors.values() for c in factor.needs()})
        if not complete.any():
            return np.full((len(table), len(columns)), np.nan), table.frame.index
        rows = table.narrow(complete)
        values = {name: replay(factor, rows, self.scope) for name, factor in factors.items()}
        matrix = fill(columns, factors, values.__getitem__, len(rows))
        if len(rows) < len(table):
            matrix, filled = np.full((len(table), len(columns)), np.nan, order="F"), matrix
            matrix[complete] = filled
        return matrix, table.frame.index

    def _frame(self, data: Any, shared_only: bool) -> pd.DataFrame:
        if isinstance(data, pd.Series) and not (
            self.positions and len(sum(self.positions, [])) == 1
        ):
            data = data.to_frame().T  # one row, as frame.iloc[0] gives it
        if isinstance(data, dict) and not any(np.ndim(value) for value in data.values()):
            data = pd.DataFrame([data])
        if self.positions is None:
            return as_frame(data, "new data")
        shared, extra = self.positions
        if isinstance(data, list | tuple | np.ndarray) and np.ndim(data) == 1:
            one_column = len(shared if shared_only else shared + extra) == 1
            data = np.reshape(data, (-1, 1) if one_column else (1, -1))
        frame, named = as_matrix(data, "new data")
        if named:
            return frame
        if frame.shape[1] not in (len(shared + extra), len(shared) if shared_only else None):
            raise DataError(
                f"The new data have {frame.shape[1]} columns, but the model was given "
                f"{len(shared + extra)}. Pass the columns of exog, then any of sample_only."
            )
        frame.columns = (shared + extra)[: frame.shape[1]]
        return frame
