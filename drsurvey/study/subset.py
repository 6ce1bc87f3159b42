"""Narrowing the frames to a subpopulation, by a query or a mask."""

import copy
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.data.column_arguments import check_index
from drsurvey.data.columns import read_column, tidy
from drsurvey.data.dtype_inference import text_parts
from drsurvey.data.formulas.limits import looks_like_identifier
from drsurvey.data.levels import Level, check_text, encode, sort_levels, spelling
from drsurvey.data.messages import listing
from drsurvey.data.miscoding import doubt_coding
from drsurvey.data.queries.redaction import redact
from drsurvey.data.queries.selection import Query
from drsurvey.data.spellings import folded, match_names
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.study.population import has_second_frame
from drsurvey.survey.design import SurveyDesign

_TEXT = re.compile(r"""(["'])((?:\\.|(?!\1).)*)\1""")


def match_frames(
    frame: pd.DataFrame, design: SurveyDesign, shared: Sequence[str], own: Sequence[str] = ()
) -> tuple[pd.DataFrame, SurveyDesign, list[Note]]:
    """Give both frames the `shared` columns, and the sample its `own`, however they spell them."""
    sample, notes = match_names(frame, "sample", [*shared, *own], design.data.columns)
    if not has_second_frame(design):
        design = copy.copy(design)
        design.data = sample
        return sample, design, notes
    # The survey's WEIGHT is not the patients' weight.
    survey, found = match_names(design.data, "survey", shared, frame.columns, design._columns)
    if found:
        design = copy.copy(design)
        design.data = survey
    return sample, design, notes + found


def apply_subset(
    subset: Any, frame: pd.DataFrame, design: SurveyDesign, treatment: Collection[str] = ()
) -> tuple[Bools, SurveyDesign, list[Note]]:
    """Return the sample's rows in the subset, and the design of the population that it means."""
    if subset is None:
        everyone = np.ones(len(frame), dtype=bool)
        return everyone, design, _doubt_domain(frame, everyone, design, treatment)
    if not has_second_frame(design):
        inside, notes = _narrow_alone(subset, frame)
        if design._target == "margins" and not inside.all():
            text = (
                "subset= narrows the sample, but cannot narrow a table. Check that the margins "
                "describe the same people."
            )
            notes.append(Note(text, DataWarning))
        return inside, design, notes
    if isinstance(subset, str):
        inside, narrowed, notes = _apply_query(subset, frame, design)
        return inside, narrowed, notes + _doubt_domain(frame, inside, design, treatment)
    inside = _read_mask(subset, frame)
    if design.is_domain or inside.all():
        return inside, design, _doubt_domain(frame, inside, design, treatment)
    text = (
        "subset= is a mask, so it narrows the sample but not the survey: the estimate is still "
        "for the whole population. Give a query string to narrow both, or use survey.subset()."
    )
    return inside, design, [Note(text, DataWarning)]


def _narrow_alone(subset: Any, frame: pd.DataFrame) -> tuple[Bools, list[Note]]:
    """The rows of a sample that has no second frame to agree with."""
    if not isinstance(subset, str):
        return _read_mask(subset, frame), []
    frame, notes = match_names(frame, "sample", Query(frame, subset, "sample").names())
    query = Query(frame, subset, "sample")
    names = [name for name in query.names() if name in frame and not _holds_times(frame[name])]
    [inside] = _rows_meeting(subset, [query], names)
    for name in names:
        notes += [] if name in query.as_text else doubt_coding(name, [query.table])
    start, public = "The sample is narrowed to", redact(subset, {"sample": frame})
    return inside, [*notes, Note(f"{start} {subset}.", public=f"{start} {public}."), *query.notes()]


def _doubt_domain(
    frame: pd.DataFrame, used: Bools, design: SurveyDesign, treatment: Collection[str]
) -> list[Note]:
    """A domain narrows the survey alone, so the sample may still hold people outside it.

    That is as it should be in a domain of the `treatment`'s columns: the effect on the treated.
    """
    if not design.is_domain:
        return []
    try:
        names = [name for text in design._queries for name in Query(frame, text, "sample").names()]
        frame = match_names(frame, "sample", names, design.data.columns)[0]
        queries = [Query(frame, text, "sample") for text in design._queries]
        meets = [q.rows() | ({*q.names()} & {*frame} <= {*treatment}) for q in queries]
    except DataError:  # the sample lacks a column, or the caller a variable
        meets = []
    if not meets:
        return [Note("The survey is narrowed to a domain. The sample must be of the same people.")]
    domain, outside = " and ".join(design._queries), int((used & ~np.all(meets, axis=0)).sum())
    shown = " and ".join(_public(text, frame, design) for text in design._queries)
    if not outside:
        return [
            Note(
                f"The survey is narrowed to {domain}.", public=f"The survey is narrowed to {shown}."
            )
        ]
    text = (
        f"The survey is narrowed to {domain}, but {outside:,} sample rows are not known to be in "
        "that domain, and would stand in for people who are. Give the query as subset= to narrow "
        "both frames."
    )
    return [Note(text, DataWarning, text.replace(domain, shown, 1))]


def _public(query: str, frame: pd.DataFrame, design: SurveyDesign) -> str:
    """A query without the record numbers that it names."""
    return redact(query, {"sample": frame, "survey": design.data})


def _apply_query(
    query: str, frame: pd.DataFrame, design: SurveyDesign
) -> tuple[Bools, SurveyDesign, list[Note]]:
    """Narrow both frames by the survey's own reading of a query, if it means the same in both."""
    words = Query(frame, query, "sample").names()
    frame, design, notes = match_frames(frame, design, words)
    first = Query(frame, query, "sample")
    queries = [first, Query(design.data, query, "survey", spelt_like=first.table)]
    tables = [each.table for each in queries]
    quoted = _quoted(query)
    names = [word for word in words if any(word in table for table in tables)]
    for name in names:
        for table in tables:
            table.require(name, " A query narrows both frames, so both need its columns.")
    names = [name for name in names if not any(_holds_times(t.frame[name]) for t in tables)]
    start = "Both frames are narrowed to"
    notes.append(Note(f"{start} {query}.", public=f"{start} {_public(query, frame, design)}."))
    inside, domain = _rows_meeting(query, queries, names)
    for name in names:
        if as_text := [each.as_text[name] for each in queries if name in each.as_text]:
            text_parts(tables, name, as_text[0], searched=True)  # refuses numbers that are unclear
        else:
            notes += doubt_coding(name, tables)
    notes += [note for each in queries for note in each.notes()]
    if not inside.any():
        found = "".join(f" {name} has {listing(encode(tables[0][name]).levels)}." for name in names)
        raise DataError(
            f"The query {query!r} leaves no rows of the sample.{found} Check the spelling and "
            "the type of the values that it compares."
        )
    if not design.weights[design.domain & domain].any():
        design.subset(query)  # which refuses it
    narrowed = design.subset(domain)
    narrowed._queries = (*design._queries, query)
    for name in names if quoted else []:
        before = [_levels(table, name) for table in tables]
        if looks_like_identifier(len(before[0]), len(tables[0])):
            continue  # each frame has its own record numbers
        sample = _levels(tables[0].narrow(inside), name)
        survey = _levels(tables[1].narrow(narrowed.domain), name)
        # sex != 'female' keeps everyone in a frame that writes 'F'.
        kept, named = [set(map(folded, levels)) for levels in (sample, survey)], map(folded, quoted)
        odd = set(map(folded, before[0])) ^ set(map(folded, before[1]))
        if odd & set(named) and kept[0] - kept[1] and kept[1] - kept[0]:
            raise DataError(
                f"The query {query!r} keeps {listing(sort_levels(sample))} of {name} in the "
                f"sample, but {listing(sort_levels(survey))} in the survey. Code both frames alike."
            )
    return inside, narrowed, notes


def _quoted(query: str) -> list[str]:
    return [match[1] for match in _TEXT.findall(query)]


def _rows_meeting(text: str, queries: Sequence[Query], names: Sequence[str]) -> list[Bools]:
    """Each frame's rows. Stray text in a column is the likelier cause of a failure, so it leads."""
    try:
        return [query.rows() for query in queries]
    finally:
        for name in names:
            for query in queries:
                _check_labels(query, name, _quoted(text), tidied=".str." in text)


def _holds_times(series: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(series) if series.ndim == 1 else ""
    return kind.startswith(("date", "time", "period"))


def _levels(table: Table, name: str) -> set[Level]:
    return set(encode(table[name]).levels)


def _check_labels(query: Query, name: str, quoted: list[str], *, tidied: bool) -> None:
    """Refuse text that a query would pass over: marks for missing, and other spellings."""
    table, values = query.table, query.table[name]
    if isinstance(values, np.ndarray) or tidied:
        return
    labels = [label for label in values.categories if isinstance(label, str)]
    if not set(quoted) & set(labels):
        check_text(values, table.name, name, as_labels=name in query.as_text)
    meant = set(map(spelling, quoted))
    quoted = [*map(tidy, quoted), *query.respelt.get(name, ())]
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
