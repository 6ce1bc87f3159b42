"""Narrowing the frames to a subpopulation, by a query or a mask."""

import re
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.frames.coding import doubt_coding
from drsurvey.frames.columns import read_column
from drsurvey.frames.levels import Level, check_text, encode, sort_levels, spelling
from drsurvey.frames.queries import read_domain
from drsurvey.frames.table import Table
from drsurvey.frames.wording import listing
from drsurvey.survey.design import SurveyDesign

_TEXT = re.compile(r"""(["'])((?:\\.|(?!\1).)*)\1""")
_NAME = re.compile(r"`([^`]+)`|(?<![@.\w])(\w+)")


def apply_subset(
    subset: Any, frame: pd.DataFrame, design: SurveyDesign
) -> tuple[Bools, SurveyDesign, list[Note]]:
    """Return the sample's rows in the subset, and the design of the population that it means."""
    if subset is None:
        everyone = np.ones(len(frame), dtype=bool)
        return everyone, design, _doubt_domain(frame, everyone, design)
    if isinstance(subset, str):
        inside, narrowed, notes = _apply_query(subset, frame, design)
        return inside, narrowed, notes + _doubt_domain(frame, inside, design)
    inside = _read_mask(subset, frame)
    if design.is_domain or inside.all():
        return inside, design, _doubt_domain(frame, inside, design)
    text = (
        "subset= is a mask, so it narrows the sample but not the survey: the estimate is still "
        "for the whole population. Give a query string to narrow both, or use survey.subset()."
    )
    return inside, design, [Note(text, DataWarning)]


def _doubt_domain(frame: pd.DataFrame, used: Bools, design: SurveyDesign) -> list[Note]:
    """A domain narrows the survey alone, so the sample may still hold people outside it."""
    if not design.is_domain:
        return []
    try:
        meets = [read_domain(frame, query, "sample") for query in design._queries]
    except DataError:  # the sample lacks a column, or the caller a variable
        meets = []
    if not meets:
        return [Note("The survey is narrowed to a domain. The sample must be of the same people.")]
    domain, outside = " and ".join(design._queries), int((used & ~np.all(meets, axis=0)).sum())
    if not outside:
        return [Note(f"The survey is narrowed to {domain}.")]
    text = (
        f"The survey is narrowed to {domain}, but {outside:,} sample rows are not known to be in "
        "that domain, and would stand in for people who are. Give the query as subset= to narrow "
        "both frames."
    )
    return [Note(text, DataWarning)]


def _apply_query(
    query: str, frame: pd.DataFrame, design: SurveyDesign
) -> tuple[Bools, SurveyDesign, list[Note]]:
    """Narrow both frames by the survey's own reading of a query, if it means the same in both."""
    tables = [Table(frame, "sample"), Table(design.data, "survey")]
    quoted = [match[1] for match in _TEXT.findall(query)]
    words = dict.fromkeys(a or b for a, b in _NAME.findall(_TEXT.sub("''", query)))
    names = [word for word in words if any(word in table for table in tables)]
    for name in names:
        for table in tables:
            table.require(name, " A query narrows both frames, so both need its columns.")
    names = [name for name in names if not any(_holds_times(t.frame[name]) for t in tables)]
    notes = [Note(f"Both frames are narrowed to {query}.")]
    for name in names:
        notes += doubt_coding(name, tables)
        for table in tables:
            _check_labels(table, name, quoted, tidied=".str." in query)
    inside = read_domain(frame, query, "sample")
    if not inside.any():
        found = "".join(f" {name} has {listing(encode(tables[0][name]).levels)}." for name in names)
        raise DataError(
            f"The query {query!r} leaves no rows of the sample.{found} Check the spelling and "
            "the type of the values that it compares."
        )
    narrowed = design.subset(query)
    for name in names if quoted else []:
        before = [_levels(table, name) for table in tables]
        sample = _levels(tables[0].narrow(inside), name)
        survey = _levels(tables[1].narrow(narrowed.domain), name)
        # sex != 'female' keeps everyone in a frame that writes 'F'.
        if (before[0] ^ before[1]) & set(quoted) and sample - survey and survey - sample:
            raise DataError(
                f"The query {query!r} keeps {listing(sort_levels(sample))} of {name} in the "
                f"sample, but {listing(sort_levels(survey))} in the survey. Code both frames alike."
            )
    return inside, narrowed, notes


def _holds_times(series: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(series) if series.ndim == 1 else ""
    return kind.startswith(("date", "time", "period"))


def _levels(table: Table, name: str) -> set[Level]:
    return set(encode(table[name]).levels)


def _check_labels(table: Table, name: str, quoted: list[str], *, tidied: bool) -> None:
    """Refuse text that a query would pass over: marks for missing, and other spellings."""
    values = table[name]
    if isinstance(values, np.ndarray) or tidied:
        return
    labels = [label for label in values.categories if isinstance(label, str)]
    if not set(quoted) & set(labels):
        check_text(values, table.name, name, as_labels=False)
    meant = set(map(spelling, quoted))
    if near := [label for label in labels if spelling(label) in meant and label not in quoted]:
        raise DataError(
            f"Column {name!r} of the {table.name} has {listing(near)}, which the query spells "
            "differently. Recode the column to one spelling, or list each in the query."
        )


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
