"""Columns and row labels of a data frame as arrays, each described by plain data."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from drsurvey._typing import Ints
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError

Arrays = dict[str, np.ndarray]


def write_columns(
    table: Table, names: Iterable[str], arrays: Arrays, keep_sparse: bool = False
) -> list[dict[str, Any]]:
    """Add the numbers or the text of those columns that the table has, on its rows alone."""
    columns: list[dict[str, Any]] = []
    for name in names:
        # The survey need not have the outcome, nor in a form that can be read.
        with contextlib.suppress(DataError):
            column: dict[str, Any] = {"name": name, "array": f"{table.name}/column{len(columns)}"}
            stored = table.nonzeros(name) if keep_sparse else None
            if stored is not None and len(stored[0]) and np.isfinite(stored[1]).all():
                column["rows"] = f"{column['array']}/rows"
                arrays[column["rows"]], arrays[column["array"]] = stored
                columns.append(column)
                continue
            values, dtype = table[name], table.dtype(name)
            if (text := table.text(name)) is not None:  # "021" stays a code
                values = text
            if isinstance(values, np.ndarray):
                arrays[column["array"]] = values
            else:
                arrays[column["array"]] = values.codes
                column["levels"] = values.categories.tolist()
                column["ordered"] = (
                    dtype.ordered if isinstance(dtype, pd.CategoricalDtype) else None
                )
            columns.append(column)
    return columns


def read_columns(columns: list[dict[str, Any]], rows: Ints, n: int, arrays: Arrays) -> pd.DataFrame:
    """A frame of `n` rows, which is blank outside `rows`, or zero in a sparse column."""
    found = {}
    for column in columns:
        if "rows" in column:
            own, where = arrays[column["array"]].astype(float), rows[arrays[column["rows"]]]
            matrix = sparse.csc_matrix((own, where, [0, len(own)]), (n, 1))
            found[column["name"]] = pd.arrays.SparseArray.from_spmatrix(matrix)
            continue
        values: Any = np.full(n, -1 if "levels" in column else np.nan)
        values[rows] = arrays[column["array"]]
        if "levels" in column:
            levels = pd.Index(column["levels"], dtype=object)
            values = pd.Categorical.from_codes(values, levels, bool(column["ordered"]))
            values = values.astype(object) if column["ordered"] is None else values
        found[column["name"]] = values
    return pd.DataFrame(found, index=range(n))


def _label(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    return None if pd.isna(value) is True else str(value)


def write_index(index: pd.Index, stem: str, arrays: Arrays) -> list[dict[str, Any]]:
    """One entry for each level. Labels other than numbers, times and text become text."""
    levels = []
    for k, name in enumerate(index.names):
        values = index.get_level_values(k)
        level = {"name": _label(name), "array": f"{stem}/index{k}"}
        if getattr(values, "tz", None) is not None:
            values, level["utc"] = values.tz_convert(None), True
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
            arrays[level["array"]] = values.to_numpy()
        else:
            arrays[level["array"]], labels = pd.factorize(values, use_na_sentinel=False)
            level["labels"] = [_label(label) for label in labels]
        levels.append(level)
    return levels


def read_index(levels: list[dict[str, Any]], arrays: Arrays) -> pd.Index:
    found = []
    for level in levels:
        values = arrays[level["array"]]
        index = pd.Index(level["labels"]).take(values) if "labels" in level else pd.Index(values)
        found.append(
            (index.tz_localize("UTC") if level.get("utc") else index).rename(level["name"])
        )
    return found[0] if len(found) == 1 else pd.MultiIndex.from_arrays(found)
