"""The recipe that makes a fit's design columns from new data. It holds no rows.

``Recipe.to_dict()`` is part of the format of saved fits. Later releases may add keys, but must go
on reading this layout, in which every value is plain JSON::

    {"version": 1,
     "columns": [{"name": str, "term": str, "shared": bool, "pieces": [[factor name, piece]]}],
     "factors": [{"name": str, "code": str, "levels": [level] or null, "width": int,
                  "rowwise": bool, "states": [state],
                  "variables": {column: {"kind": str, "levels": [level] or null}}}],
     "constants": {name: str},
     "required": [name],
     "positions": [[column], [column]] or null}

columns
    In the order of the design matrix. Each is the product of its pieces; the intercept has none.
    For a numeric factor a piece is the number of one of its columns, from 0. For a categorical
    factor it is the number of the level to indicate, or a list with a value for each level.
factors
    `code` is a Python expression. `levels` (strings, numbers or booleans) is null for a numeric
    factor, which has `width` columns. If `rowwise` is false the code depends on other rows and is
    not run on new data. `variables` are the data's columns that it reads, each of the kind
    "number", "label" or "ordered", with the labels that are allowed, or null for any.
states
    One for each call of a function that learns from the data, in the order in which the calls
    run. "function" holds its name. center, standardize and scale give (x - "shift") / "divisor".
    bs has "knots" (the bounds included, once each), "degree" and "include_intercept". cr and cc
    have "knots" and "constraints", a matrix or null. te has "constraints".
constants
    The caller's plain values that the code uses, as Python source over array, inf and nan.
required
    The caller's other names that the code uses. They must come from the namespace.
positions
    For a model made from arrays, the names of the columns of exog and of sample_only.

Reading the dict runs nothing. `code` and `constants` are evaluated by ``Recipe.build``.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.exceptions import DataError
from drsurvey.formulas.factors import Factor, Variable, replay
from drsurvey.formulas.limits import check_size
from drsurvey.formulas.matrix import Column, fill
from drsurvey.formulas.scope import Scope
from drsurvey.formulas.transforms import STATE_KEYS
from drsurvey.frames.columns import as_frame, as_matrix
from drsurvey.frames.table import Table

_VERSION = 1


@dataclass(frozen=True)
class Recipe:
    """The design columns of a fit, and what their factors learnt."""

    columns: tuple[Column, ...]
    factors: dict[str, Factor]
    scope: Scope
    positions: tuple[list[str], list[str]] | None = None

    def build(self, data: Any, shared_only: bool = False) -> tuple[Floats, pd.Index]:
        """Return the design matrix of new data, and its index.

        A row that lacks a value which the columns need is NaN throughout.
        """
        columns = [column for column in self.columns if column.shared or not shared_only]
        factors = {name: self.factors[name] for column in columns for name, _ in column.pieces}
        table = Table(self._frame(data, shared_only), "new data")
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

    def to_dict(self) -> dict[str, Any]:
        """Return the recipe as plain data, in the layout that the module describes."""
        columns = [
            {"name": c.name, "term": c.term, "shared": c.shared, "pieces": [*map(list, c.pieces)]}
            for c in self.columns
        ]
        factors = [
            {
                "name": f.name,
                "code": f.code,
                "levels": f.levels,
                "width": f.width,
                "rowwise": f.rowwise,
                "states": f.states,
                "variables": {
                    name: {"kind": v.kind, "levels": v.levels} for name, v in f.variables.items()
                },
            }
            for f in self.factors.values()
        ]
        layout = {
            "version": _VERSION,
            "columns": columns,
            "factors": factors,
            "constants": self.scope.constants,
            "required": self.scope.required,
            "positions": self.positions and list(self.positions),
        }
        return copy.deepcopy(layout)

    @classmethod
    def from_dict(cls, d: Any, namespace: Mapping[str, Any] | None = None) -> Recipe:
        """Rebuild a recipe without running any of it. `namespace` has the user's functions."""
        try:
            if d["version"] != _VERSION:
                raise ValueError(f"its version is {d['version']!r}")
            d = copy.deepcopy(d)
            factors = {f.name: f for f in map(_read_factor, _typed(d["factors"], list))}
            columns = tuple(_read_column(column, factors) for column in _typed(d["columns"], list))
            if columns[0].pieces:
                raise ValueError("the first column is not the intercept")
            constants = _typed(d["constants"], dict)
            _list_of(list(constants.values()), str)
            required, positions = _list_of(d["required"], str), d["positions"]
            if positions is not None:
                shared, extra = positions
                positions = _list_of(shared, str), _list_of(extra, str)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise DataError(
                "The saved formula is damaged, or comes from a newer release "
                f"({type(error).__name__}: {error}). Upgrade drsurvey, or fit and save again."
            ) from None
        objects = {name: namespace[name] for name in required if namespace and name in namespace}
        return cls(columns, factors, Scope(constants, required, objects), positions)


def _typed(value: Any, kind: Any) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"{value!r:.40} has the wrong type")
    return value


def _list_of(values: Any, kind: Any) -> list[Any]:
    return [_typed(value, kind) for value in _typed(values, list)]


def _finite(values: Any) -> None:
    if not np.isfinite(np.array(values)).all():
        raise ValueError("a number is not finite")


def _read_levels(levels: Any) -> list[Any] | None:
    return None if levels is None else _list_of(levels, str | int | float)


def _read_factor(d: Any) -> Factor:
    variables = {}
    for name, variable in d["variables"].items():
        if variable["kind"] not in ("number", "label", "ordered"):
            raise ValueError(f"{variable['kind']!r} is not a kind of variable")
        variables[name] = Variable(variable["kind"], _read_levels(variable["levels"]))
    for state in _list_of(d["states"], dict):
        for key in STATE_KEYS[state["function"]]:
            if key != "constraints" or state[key] is not None:
                _finite(state[key])
    return Factor(
        name=_typed(d["name"], str),
        code=_typed(d["code"], str),
        variables=variables,
        states=d["states"],
        levels=_read_levels(d["levels"]),
        width=_typed(d["width"], int),
        rowwise=_typed(d["rowwise"], bool),
    )


def _read_column(d: Any, factors: dict[str, Factor]) -> Column:
    for name, piece in _typed(d["pieces"], list):
        levels = factors[name].levels
        if isinstance(piece, list) and levels is not None:
            _finite(_list_of(piece, int | float))
            fits = len(piece) == len(levels)
        else:
            fits = (
                0 <= _typed(piece, int) < (factors[name].width if levels is None else len(levels))
            )
        if not fits:
            raise ValueError(f"a column does not fit the factor {name}")
    pieces = tuple((name, piece) for name, piece in d["pieces"])
    return Column(_typed(d["name"], str), _typed(d["term"], str), pieces, _typed(d["shared"], bool))
