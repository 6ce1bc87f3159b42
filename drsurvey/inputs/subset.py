"""Narrowing the frames to a subpopulation, by a query or a mask."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.inputs.coding import doubt_coding
from drsurvey.inputs.columns import listing, read_column, read_text
from drsurvey.inputs.levels import check_text, encode, sort_levels
from drsurvey.inputs.table import Table

if TYPE_CHECKING:
    from drsurvey.survey.design import SurveyDesign

_TEXT = re.compile(r"""(["'])((?:\\.|(?!\1).)*)\1""")
_NAME = re.compile(r"(?:`([^`]+)`|(?<![@.\w])(\w+))(\.(?:isna|isnull|notna|notnull|fillna)\b)?")


def apply_subset(
    subset: Any, frame: pd.DataFrame, design: SurveyDesign, caller: Mapping[str, Any]
) -> tuple[Bools, SurveyDesign, list[Note]]:
    """Return the sample's rows in the subset, and the design of the population that it means."""
    if subset is None:
        return np.ones(len(frame), dtype=bool), design, []
    if isinstance(subset, str):
        inside = query_mask(subset, frame, "sample", caller)
        narrowed = design.subset(query_mask(subset, design.data, "survey", caller))
        tables = [Table(frame, "sample"), Table(design.data, "survey")]
        notes = _compare_codings(subset, tables, [inside, narrowed.domain])
        return inside, narrowed, [Note(f"Both frames are narrowed to {subset}."), *notes]
    inside = _read_mask(subset, frame)
    if design.is_domain or inside.all():
        return inside, design, []
    text = (
        "subset= is a mask, so it narrows the sample but not the survey: the estimate is still "
        "for the whole population. Give a query string to narrow both, or use survey.subset()."
    )
    return inside, design, [Note(text, DataWarning)]


def query_mask(
    query: str, frame: pd.DataFrame, frame_name: str, caller: Mapping[str, Any]
) -> Bools:
    """Evaluate a pandas query on cleaned columns, refusing one that leaves no row.

    A row is outside if it lacks a value that the query uses without testing for missing ones.
    """
    quoted, found = _words(query)
    clean = frame.loc[:, frame.columns.isin([name for name, _ in found])].reset_index(drop=True)
    for name in clean.columns:
        clean[name] = _for_query(clean[name], frame_name, name, quoted)
    variables = {name: caller[name] for name in re.findall(r"@(\w+)", query) if name in caller}
    try:
        answer = clean.eval(query, engine="python", local_dict=variables, global_dict={})
    except Exception as error:
        if unknown := re.match(r"name '(\w+)' is not defined", str(error)):
            remedy = " A query needs its columns in both frames, and @ before your own variables."
            if not unknown[1].startswith("BACKTICK"):
                Table(frame, frame_name).require(unknown[1], remedy)
        raise DataError(
            f"The query {query!r} fails on the {frame_name}: {error}. Write a condition such as "
            "'age >= 65' on columns that hold the same kind of values in both frames."
        ) from error
    known = clean.drop(columns=[name for name, handled in found if handled], errors="ignore")
    inside = _read_mask(answer, clean) & known.notna().all(axis=1).to_numpy(dtype=bool)
    if not inside.any():
        values = "".join(f" {name} has {listing(clean[name].dropna().unique())}." for name in clean)
        raise DataError(
            f"The query {query!r} leaves no rows of the {frame_name}.{values} Check the spelling "
            "and the type of the values that it compares."
        )
    return inside


def _words(query: str) -> tuple[list[str], list[tuple[str, str]]]:
    """A query's quoted text, and its names, each with any test for missing values after it."""
    names = [(a or b, handled) for a, b, handled in _NAME.findall(_TEXT.sub("''", query))]
    return [match[1] for match in _TEXT.findall(query)], names


def _compare_codings(query: str, tables: list[Table], masks: list[Bools]) -> list[Note]:
    """Check that the query means the same in both frames."""
    quoted, found = _words(query)
    notes = []
    for name in dict.fromkeys(name for name, _ in found):
        if not all(name in table and not _holds_times(table.frame[name]) for table in tables):
            continue
        notes += doubt_coding(name, tables)
        if all(isinstance(table[name], np.ndarray) for table in tables):
            continue
        before = [set(encode(table[name]).levels) for table in tables]
        sample, survey = (
            set(encode(table.narrow(mask)[name]).levels)
            for table, mask in zip(tables, masks, strict=True)
        )
        # sex != 'female' keeps everyone in a frame that writes 'F'.
        if (before[0] ^ before[1]) & set(quoted) and sample - survey and survey - sample:
            raise DataError(
                f"The query {query!r} keeps {listing(sort_levels(sample))} of {name} in the "
                f"sample, but {listing(sort_levels(survey))} in the survey. Code both frames alike."
            )
    return notes


def _holds_times(series: pd.Series) -> bool:
    return pd.api.types.infer_dtype(series).startswith(("date", "time", "period"))


def _for_query(series: pd.Series, frame_name: str, name: str, quoted: list[str]) -> Any:
    """A column as a formula would read it, unless the query needs its own dtype."""
    kind = pd.api.types.infer_dtype(series) if series.ndim == 1 else ""
    if kind and (_holds_times(series) or getattr(series.dtype, "ordered", False)):
        return series
    values = read_column(series, frame_name, name)
    if isinstance(values, np.ndarray):
        if kind == "boolean":
            return pd.arrays.BooleanArray(values == 1, np.isnan(values))
        as_text = any(not isinstance(read_text(text), str) for text in quoted)
        return series if as_text and series.dtype.kind not in "biuf" else values
    if not set(quoted) & set(values.categories):
        check_text(values, frame_name, name, as_labels=bool(quoted))
    folded = {text.casefold() for text in quoted}
    near = [v for v in encode(values).levels if str(v).casefold() in folded and v not in quoted]
    if any(isinstance(level, str) for level in near):
        raise DataError(
            f"Column {name!r} of the {frame_name} has {listing(near)}, which the query spells "
            "differently. Recode the column to one spelling, or list each in the query."
        )
    return pd.Series(np.asarray(values, dtype=object), dtype=object)


def _read_mask(mask: Any, frame: pd.DataFrame) -> Bools:
    mask = mask.to_pandas() if hasattr(mask, "to_pandas") else mask
    series = pd.Series(mask) if np.shape(mask) == (len(frame),) else None
    if series is None or pd.api.types.infer_dtype(series) != "boolean":
        raise DataError(
            f"subset must be true or false for each of the {len(frame):,} rows. Give a query such "
            "as 'age >= 65', or a boolean mask."
        )
    check_index(mask, "subset", frame.index, "the sample")
    return read_column(series, "sample", "subset") == 1


def check_index(given: Any, argument: str, index: pd.Index, owner: str) -> None:
    """Refuse a pandas object that could be matched to other rows by label than by position."""
    if isinstance(given, pd.Series | pd.DataFrame) and not given.index.equals(index):
        raise DataError(
            f"{argument} has another index than {owner}, so their rows cannot be matched safely. "
            "Use reindex() to match by label, or to_numpy() to match by position."
        )
