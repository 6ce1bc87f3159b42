"""Reading data sets and single columns, whatever library or dtype they come in."""

import contextlib
import functools
import numbers
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue
from patsy import DesignMatrix
from scipy import sparse

from drsurvey._typing import Floats
from drsurvey.data.messages import listing, show
from drsurvey.exceptions import DataError

# Stricter than float(), which reads the code "1_2" as twelve.
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
# What blank cells and astype(str) leave in place of a missing value.
BLANK = frozenset({"", "nan", "NaN", "<NA>"})
# Stata's .a to .z, and SAS's .A to .Z and ._
_EXTENDED_MISSING = re.compile(r"\.[A-Za-z_]")
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # those that are exact
_BOOLEANS = {"false": 0.0, "true": 1.0}


def as_frame(data: Any, owner: str) -> pd.DataFrame:
    """Return a shallow pandas copy of a DataFrame, a dict of columns or a record array."""
    if not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, dict) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            data = pd.DataFrame(data)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The {owner} cannot be made into a data frame ({error}). "
                "Give columns of equal length."
            ) from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"The {owner} must be a data frame, not {type(data).__name__}. "
            "Pass a pandas DataFrame, or an object with a to_pandas() method."
        )
    return data.copy(deep=False)


def as_matrix(data: Any, argument: str) -> tuple[pd.DataFrame, bool]:
    """Return an array or a DataFrame as a DataFrame, and whether its columns came with names."""
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if sparse.issparse(data) and data.ndim <= 2:
        matrix = sparse.csc_matrix(data if data.ndim == 2 else data.reshape(-1, 1), copy=True)
        matrix.sum_duplicates()
        # In some releases of pandas, DataFrame.sparse.from_spmatrix makes the zeros missing.
        each = (pd.arrays.SparseArray.from_spmatrix(matrix[:, j]) for j in range(matrix.shape[1]))
        columns = {str(j): column for j, column in enumerate(each)}
        return pd.DataFrame(columns, index=range(matrix.shape[0]), copy=False), False
    names = data.design_info.column_names if isinstance(data, DesignMatrix) else None
    frame = None
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(data, dict) or (np.ndim(data) and not hasattr(data, "toarray")):
            frame = pd.DataFrame(data, columns=names, copy=False)
    if frame is None:
        raise DataError(
            f"{argument} must be an array of one or two dimensions, or a pandas object, "
            f"not this {type(data).__name__}. To name columns of a data set, use from_formula."
        )
    frame = frame.copy(deep=False)
    # A DataFrame's numbered columns count as names: the other data set may order them differently.
    named = list(frame.columns) != list(range(frame.shape[1])) or (
        isinstance(data, pd.DataFrame) and frame.shape[1] > 1
    )
    frame.columns = [str(name) for name in frame.columns]
    return frame, named


def as_numbers(series: Any, owner: str, column_name: str) -> Floats:
    """Return a column as float64 with NaN for missing values, refusing text.

    The result may share memory with the column, so it must not be written to.
    """
    values = read_column(series, owner, column_name)
    if isinstance(values, np.ndarray):
        return values
    text = [level for level in values.categories if isinstance(level, str)]
    raise DataError(
        f"Column {column_name!r} of the {owner} must hold numbers, but has the text "
        f"{listing(text)}. {text_remedy(text)}"
    )


def read_column(series: Any, owner: str, column_name: str) -> Floats | pd.Categorical:
    """Return float64 if every value is a number, else a Categorical of the levels that occur.

    Text is stripped of padding, blank cells are missing, and text that spells a number is
    that number.
    """
    if np.ndim(series) == 1 and not isinstance(series, pd.Series):
        series = pd.Series(series)
    if np.ndim(series) != 1 or not has_numeric_dtype(series):
        return read_cells(series, owner, column_name).values
    if isinstance(dtype := series.dtype, np.dtype):
        values = np.asarray(series.values, dtype=np.float64)
    else:
        values = series.to_numpy(np.float64, na_value=np.nan)
    if dtype.kind != "f":
        return values
    is_single = getattr(dtype, "subtype", dtype).itemsize == 4
    return _widen_float32(values) if is_single else _without_sas_zeros(values)


def read_labels(series: pd.Series, owner: str, column_name: str) -> pd.Categorical | None:
    """Return a column's cleaned text, with numerals left as text, or None if it holds no text."""
    return None if has_numeric_dtype(series) else read_cells(series, owner, column_name).labels()


@dataclass(frozen=True)
class Cells:
    """A column that is not stored as numbers: a code for each row, and the distinct cells."""

    codes: Any
    distinct: list[Any]  # numbers, tidy text or NaN

    @functools.cached_property
    def values(self) -> Floats | pd.Categorical:
        """The column as `read_column` returns it: numbers, or else a Categorical."""
        cells = self.distinct
        levels = [float(x) if isinstance(x, str) and _NUMBER.fullmatch(x) else x for x in cells]
        if not all(level.lower() in _BOOLEANS for level in levels if isinstance(level, str)):
            return self._categorical(levels)
        levels = [_BOOLEANS[level.lower()] if isinstance(level, str) else level for level in levels]
        return _without_sas_zeros(np.array([*levels, np.nan], dtype=np.float64))[self.codes]

    def labels(self) -> pd.Categorical | None:
        """The column as `read_labels` returns it: its text, if it has any."""
        cells = self.distinct
        if not any(isinstance(cell, str) for cell in cells):
            return None
        return self._categorical([x if isinstance(x, str) or x != x else show(x) for x in cells])

    def _categorical(self, levels: list[Any]) -> pd.Categorical:
        merged, distinct = pd.factorize(np.array([*levels, np.nan], dtype=object))
        codes = merged.astype(code_type(len(distinct)))[self.codes]
        return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object))


def code_type(n_levels: int) -> np.dtype[Any]:
    """The smallest type for the codes of so many levels, with room for -1 and for adding 1."""
    return np.min_scalar_type(-1 - n_levels)


def has_numeric_dtype(series: pd.Series) -> bool:
    """Whether the dtype itself is numeric or boolean."""
    return series.dtype.kind in "biuf"


def _without_sas_zeros(values: Floats) -> Floats:
    """Restore the zeros that pandas reads from a SAS transport file as 2**-260."""
    misread = (values > 5.39e-79) & (values < 5.4e-79)
    return np.where(misread, 0.0, values) if misread.any() else values


def _widen_float32(values: Floats) -> Floats:
    """Recover the decimals that were stored in single precision.

    Widened as it is, 6.1 becomes 6.0999999, and ``x >= 6.1`` would put it on the wrong side.
    """
    result = values.copy()
    for start in range(0, len(result), 8192):  # in chunks that stay in the processor's cache
        chunk = result[start : start + 8192]
        single = chunk.astype(np.float32)
        with np.errstate(all="ignore"):
            exponent = np.floor(np.log10(np.abs(single))).astype(np.intp)
            for digits in (7, 6):
                scale = _POWERS_OF_TEN.take(digits - 1 - exponent, mode="clip")
                rounded = np.rint(single * scale) / scale
                chunk[:] = np.where(rounded.astype(np.float32) == single, rounded, chunk)
    return result


def read_cells(series: pd.Series, owner: str, column_name: str) -> Cells:
    """Factorize a column that is not stored as numbers, and clean each distinct cell once."""
    title = f"Column {column_name!r} of the {owner}"
    if np.ndim(series) != 1:
        raise DataError(
            f"{title} must be one column, but has shape {np.shape(series)}. If several columns "
            "have that name, rename or drop the others."
        )
    try:
        try:  # a Categorical keeps the order of its categories
            codes, found = pd.factorize(series, sort=isinstance(series.dtype, pd.CategoricalDtype))
        except TypeError:  # Stata's missing values cannot be hashed
            is_missing = [isinstance(cell, StataMissingValue) for cell in series]
            codes, found = pd.factorize(series.mask(is_missing))
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{title} holds lists or other nested values. Give it one number or label in each row."
        ) from None
    cells = [_read_cell(cell, title) for cell in found]
    marks = {x for x in cells if isinstance(x, str) and _EXTENDED_MISSING.fullmatch(x)}
    # In a column that has extended missing values, "." can only be the ordinary one.
    blank = BLANK | marks | ({"."} if marks else set())
    return Cells(codes.astype(code_type(len(cells))), [np.nan if x in blank else x for x in cells])


def _read_cell(cell: Any, title: str) -> float | str:
    if isinstance(cell, bytes):  # read_sas leaves text undecoded
        try:
            cell = cell.decode()
        except UnicodeDecodeError:
            cell = cell.decode("latin-1")
    if isinstance(cell, str):
        return tidy(cell)
    if isinstance(cell, numbers.Real | Decimal | np.bool_) and not isinstance(cell, np.timedelta64):
        return float(cell)
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return np.nan
    if isinstance(cell, pd.Interval):
        return str(cell)
    raise DataError(
        f"{title} holds {type(cell).__name__} values such as {cell}, which are neither numbers nor "
        "labels. Make numbers of it, such as a year or a number of days: x.dt.year, or "
        "I((end - start).dt.days)."
    )


def tidy(cell: str) -> str:
    """Text without padding, and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def spelt_number(text: Any) -> float | None:
    """The number or the boolean that tidy text spells, if any."""
    if not isinstance(text, str):
        return None
    return float(text) if _NUMBER.fullmatch(text) else _BOOLEANS.get(text.lower())


def read_text(cell: str) -> float | str:
    """Return the number that a cell spells, NaN for a blank, or else the text without padding."""
    text = tidy(cell)
    if text in BLANK:
        return np.nan
    return float(text) if _NUMBER.fullmatch(text) else text


def text_remedy(text: list[str]) -> str:
    """Say how to get numbers from a column that holds this text."""
    if any(re.fullmatch(r"[+-]?[\d. ]*\d,\d[\d,.]*(e[+-]?\d+)?", cell) for cell in text):
        return "Read the file with decimal=',' or thousands=',', whichever the comma means."
    if all(re.fullmatch("[A-Za-z_]", cell) for cell in text):
        return (
            "If those are SAS's or Stata's special missing values, make them missing with "
            "pd.to_numeric(column, errors='coerce')."
        )
    if any(re.search(r"\d", cell) for cell in text):
        return (
            "Replace such text by a number, by one rule in both data sets. A value such as '<5' or "
            "'90+' is not missing, and leaving it out biases the estimate. Use na_values= when "
            "reading the file only for text that means unknown."
        )
    return "Replace the text by numbers or, if it means unknown, read the file with na_values=."
