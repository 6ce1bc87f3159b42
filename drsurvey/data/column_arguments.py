"""Reading arguments, such as weights, that are a column's name or one value for each row."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.data.columns import BLANK, as_numbers
from drsurvey.data.messages import count, listing, show, why_absent
from drsurvey.exceptions import DataError, DataWarning, Note

_MISSING_LABELS = BLANK | {"."}


@dataclass(frozen=True)
class ColumnArgument:
    """One value for each row of a data set, with the names that messages use for it."""

    values: pd.Series
    name: str
    title: str
    owner: str

    def numbers(self) -> Floats:
        return as_numbers(self.values, self.owner, self.name)

    def refuse(self, bad: Bools, problem: str, remedy: str) -> None:
        """Raise if any row is marked as `bad`, and name the first few."""
        if bad.any():
            where = describe_rows(self.values.index, bad)
            raise DataError(f"{self.title} is {problem} in {where}. {remedy}")

    def codes(self) -> tuple[Ints, list[Any]]:
        """Number the labels from zero, refusing missing ones."""
        codes, labels = factorize_labels(self.values, self.title)
        remedy = "Fill it in, or remove the rows that are not part of the survey."
        self.refuse(codes < 0, "missing", remedy)
        return codes, labels


def describe_rows(index: pd.Index, rows: Bools) -> str:
    """Count the marked rows, and name the first few."""
    n = int(rows.sum())
    return f"{count(n, 'row')} (index {listing(index[rows][:3])}{', ...' * (n > 3)})"


def warning_about_rows(text: str, index: pd.Index, rows: Bools) -> Note:
    """A warning whose text names these rows. It is saved without their index labels."""
    public = text.replace(describe_rows(index, rows), count(int(rows.sum()), "row"))
    return Note(text, DataWarning, public)


def factorize_labels(values: pd.Series, title: str) -> tuple[Ints, list[Any]]:
    """Number the labels of PSUs or groups as they first appear, with -1 for missing."""
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"{title} holds lists or other nested values. Give each row one label."
        ) from None
    if values.dtype.kind in "biuf":
        return codes, found.tolist()
    merged, found = pd.factorize(np.array([*map(_identifier, found.tolist()), None], dtype=object))
    return merged[codes], found.tolist()


def _identifier(value: Any) -> str | None:
    """One spelling for 7, 7.0 and "7 ", which a file read in chunks can mix in one column.

    Text is not read as a number, since "1.1" and "1.10" name different PSUs.
    """
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    text = show(value) if isinstance(value, numbers.Real) else str(value).strip()
    return None if text in _MISSING_LABELS else text


def find_column(
    data: pd.DataFrame, given: Any, argument: str, owner: str = "survey"
) -> ColumnArgument:
    """Look up a name, or check that an array lines up with the rows of the data set `owner`."""
    if isinstance(given, str | numbers.Integral):
        if given not in data.columns:
            raise DataError(
                f"The {owner} has no column {given!r} for {argument}."
                f"{why_absent(str(given), data)} "
                "Give a column's name, or an array with a value for each row."
            )
        if np.ndim(data[given]) != 1:
            raise DataError(
                f"The {owner} has several columns named {given!r}. Rename or drop all but one."
            )
        title = f"Column {given!r} ({argument}) of the {owner}"
        return ColumnArgument(data[given], str(given), title, owner)

    if isinstance(given, list | tuple) and len(given) != len(data) and _are_names(given, data):
        raise DataError(
            f"{argument} takes one column of the {owner}, not the list {list(given)!r}. Give one "
            "name: combine the columns first. With several stages of sampling leave fpc out, "
            "since that of the first stage alone drops the later stages' variance."
        )
    if isinstance(given, pd.Series):
        check_index(given, argument, data.index, f"the {owner}")
    if isinstance(given, np.ma.MaskedArray):
        given = pd.Series(given.ravel()) if given.ndim == 1 else given
    elif not isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        given = np.asarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if given.shape != (len(data),):
        raise DataError(
            f"The values given for {argument} have shape {given.shape}, but the {owner} has "
            f"{count(len(data), 'row')}. Give a column's name, or one value for each row."
        )
    values = pd.Series(given).set_axis(data.index).infer_objects()
    name = argument if values.name is None else str(values.name)
    return ColumnArgument(values, name, f"The {owner}'s {argument} array", owner)


def split_columns(data: pd.DataFrame, given: Any) -> list[Any]:
    """One name or array for each column of an argument that takes one column or several."""
    if hasattr(given, "to_pandas") and len(getattr(given, "shape", ())) == 2:
        given = given.to_pandas()
        given = given.set_axis(data.index) if len(given) == len(data) else given.to_numpy()
    if isinstance(given, pd.DataFrame):
        return [values for _, values in given.items()]
    if isinstance(given, np.ndarray) and given.ndim == 2:
        return list(given.T)
    if not isinstance(given, list | tuple | pd.Index | np.ndarray) or getattr(given, "ndim", 1) < 1:
        return [given]
    if len(given) == len(data):  # a label for each row, unless the data set is tiny
        several = _are_names(given, data) and len(set(given)) == len(given)
    else:
        several = all(
            isinstance(x, str) or np.ndim(x) or (isinstance(x, int) and x in data.columns)
            for x in given
        )
    return list(given) if several else [given]


def _are_names(given: Any, data: pd.DataFrame) -> bool:
    return len(given) > 0 and all(isinstance(name, str) and name in data.columns for name in given)


def check_index(given: Any, argument: str, index: pd.Index, owner: str) -> None:
    """Refuse a pandas object that could be matched to other rows by label than by position."""
    if isinstance(given, pd.Series | pd.DataFrame) and not given.index.equals(index):
        raise DataError(
            f"{argument} has another index than {owner}, so their rows cannot be matched safely. "
            "Use reindex() to match by label, or to_numpy() to match by position."
        )


def read_frequencies(given: ColumnArgument) -> Floats:
    """The frequency weights, which must be whole numbers that are not negative."""
    counts = given.numbers()
    given.refuse(
        np.isnan(counts), "missing", "Give each row its number of people, or 0 to leave it out."
    )
    given.refuse(
        ~np.isfinite(counts) | (counts < 0) | (counts != np.rint(counts)),
        "fractional or negative",
        "A frequency is the whole number of people whom a row holds. Sampling weights are not "
        "frequencies: the fit makes the sample's own, and the survey's go in SurveyDesign.",
    )
    if not counts.any():
        raise DataError(f"{given.title} is 0 in every row, so the {given.owner} holds no one.")
    if counts.sum() >= 2**53:
        raise DataError(
            f"{given.title} sums to {counts.sum():.3g}, more people than can be counted exactly. "
            "Look for a code for missing values."
        )
    return counts
