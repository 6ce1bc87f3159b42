"""Reading the status of a follow-up time, and checking that it is coded as the fit reads it."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from drsurvey._typing import Floats, Ints
from drsurvey.data.column_arguments import ColumnArgument
from drsurvey.data.columns import read_column
from drsurvey.data.formulas.factors import Factor
from drsurvey.data.formulas.syntax import as_code
from drsurvey.data.messages import count, listing, show
from drsurvey.data.table import Table, Values
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.outcomes.auxiliary import AuxiliaryColumn
from drsurvey.outcomes.base import FEW_EVENTS, OutcomeValues

_MOST_CAUSES = 8
_STRAY_SHARE = 0.02
# Labels that mean censored, and labels that might, which are not taken for events.
_CENSORED = re.compile(r"(0\W+)?(censor(ed|ing)?|alive|living|none|no.?event|event.?free)")
_UNCLEAR = re.compile(
    r"cens|alive|living|surviv|lost|loss|l.?fu|follow|withdr|drop|migr|moved|left|transfer|admin"
    r"|end.of|complet|ongoing|active|free|unk|missing|^(n.?a|null|other)$|\bno[tn]?\b|^[^a-z]*$"
)
# Names under which 1 may mean censored, each with the `_lateness` above which it draws a warning.
# `censor` is coded either way, and `cens` is usually 1 for an event, as in the GBSG2 data.
_CLEARLY_LATE = 2.0
_CENSORING_NAMES = {
    r"cnsr|censored|event_?free|(?<![a-z])(is)?(alive|living|survived|survivor)": -np.inf,
    r"censor": -_CLEARLY_LATE,
    r"cens(?![eu])": _CLEARLY_LATE,
}
_NEGATED_NAME = re.compile(r"(?<![a-z])(not?|non|un)_?(cens|cnsr|alive|surv)|_or_")


def read_status(status: ColumnArgument, cause: int | str | None) -> tuple[Ints, list[str]]:
    """The codes, and for a status in words the label of each event's code, `cause` first."""
    values = read_column(status.values, "sample", status.name)
    status.refuse(
        pd.isna(values),
        "missing",
        "If no event is known, the status is 0 and the time is that of the last contact. If an "
        "event is known but its cause is not, impute the cause: 0 would lower the risk.",
    )
    if not isinstance(values, np.ndarray):
        return _read_labels(values, status, cause)
    codes = np.unique(values)
    if len(codes) > _MOST_CAUSES + 1 or not np.isin(codes, np.arange(100)).all():
        raise DataError(
            f"{status.title} has the values {listing(codes)}, but must be 0 for censored and "
            f"1, 2, ... for up to {_MOST_CAUSES} kinds of event. Recode it, or check that the "
            "time comes first, as in Surv(time, event)."
        )
    if isinstance(cause, str):
        raise DataError(
            f"cause={cause!r} is a label, but the status {status.name} has the codes "
            f"{listing(codes)}. Choose the code of an event as cause=."
        )
    return values.astype(np.intp), []


def _read_labels(
    values: pd.Categorical, status: ColumnArgument, cause: int | str | None
) -> tuple[Ints, list[str]]:
    """Code a status in words, if they leave no doubt about who is censored."""
    keys = [str(label).casefold() for label in values.categories]
    labels = dict(zip(keys, map(str, values.categories), strict=True))
    events = sorted(key for key in labels if not _CENSORED.fullmatch(key))
    if not 0 < len(events) < min(len(labels), _MOST_CAUSES + 1) or any(
        map(_UNCLEAR.search, events)
    ):
        raise DataError(
            f"{status.title} has the labels {listing(values.categories)}, which leave open who is "
            "censored. Recode it with Series.map(): 0 for censored, which is anyone last seen "
            "free of every event, and 1 for the event. Give an event that competes with it, such "
            "as death, a code of its own (2, 3, ...): coding it as 0 overstates the risk."
        )
    if cause is not None:
        if (chosen := str(cause).casefold()) not in events:
            raise DataError(
                f"cause={cause!r} is not an event of the status {status.name}. Choose one of its "
                f"labels {listing(labels[key] for key in events)} as cause=."
            )
        events.sort(key=lambda key: key != chosen)
    codes = np.array([events.index(key) + 1 if key in events else 0 for key in keys], np.intp)
    return codes[values.codes], [labels[key] for key in events]


def note_labels(name: str, labels: list[str]) -> Note:
    """Say which code each label was given. A rare label is not saved."""
    coded = ", ".join(f"{code} for {label!r}" for code, label in enumerate(labels, 1))
    text = f"The status {name} is read as {coded}, and 0 (censored) for the rest."
    return Note(text, public=f"The labels of the status {name} were read as codes.")


def warn_if_never_censored(values: OutcomeValues, name: str, cause_given: bool) -> list[Note]:
    """Several codes and hardly a 0 suggest that another code means censored, as R's 1 does."""
    assert values.status is not None
    codes = np.unique(values.status).tolist()
    events, n_censored = [code for code in codes if code], round(values.total(values.status == 0))
    if len(events) < 2 or n_censored > max(1, _STRAY_SHARE * values.total(1)):
        return []
    meant = f"If the codes are right as they are, say so with Surv(time, I({name}))"
    if not n_censored:
        meant += ", or by a Categorical status that has 0 among its categories"
    if codes == [1, 2]:
        text = (
            f"The status {name} is 1 or 2 and never 0. Here 0 is censored, so that means two "
            "competing events and no censoring. If it is R's coding of 1 for censored and 2 for "
            f"an event, subtract 1, or write Surv(time, {name} == 2). {meant}."
        )
        if not cause_given:
            raise DataError(f"{text} To count both as the event, write Surv(time, {name} > 0).")
        return [Note(text, DataWarning)]
    zeros = f"0 in only {count(n_censored, 'row')}" if n_censored else "never 0"
    text = (
        f"The status {name} has the codes {listing(events)}, and is {zeros}. Only 0 is censored "
        f"here, so each of those is read as an event. If {events[0]} means censored, recode it as "
        f"0, and check cause=. {meant}."
    )
    return [Note(text, DataWarning)]


def check_cause(status: Ints, name: str, cause: int | None) -> list[Note]:
    """Refuse a cause that does not occur, and say how any competing events are read."""
    codes = np.unique(status).tolist()
    events = [code for code in codes if code]
    if cause is not None and events and cause not in events:
        raise DataError(
            f"cause={cause} does not occur in the status {name}, whose codes are "
            f"{listing(codes)}. Choose the code of an event as cause=."
        )
    if len(events) < 2:
        return []
    if cause is None:
        return [Note(f"Each of the codes {listing(events)} of {name} ends the event-free time.")]
    others = listing(code for code in events if code != cause)
    text = (
        f"The event is {name} = {cause} (cause=). {name} = {others} competes with it: "
        "those people never have the event. Only 0 is censored."
    )
    return [Note(text)]


def _lateness(time: Floats, events: Floats, counts: Floats) -> float:
    """The rank-sum z statistic for events having longer times than censored rows."""
    codes = np.unique(time, return_inverse=True)[1]
    sizes, n = np.bincount(codes, counts), counts.sum()
    ranks, share = (sizes.cumsum() - sizes / 2)[codes] / n - 0.5, events.sum() / n
    variance = share * (1 - share) * (counts @ ranks**2)
    return float(events @ ranks / np.sqrt(variance)) if variance > 0 else 0.0


def _flipped_pattern(time: Floats, events: Floats, counts: Floats) -> str | None:
    """How the events look like the censoring at the end of a study, if they do."""
    distinct, codes = np.unique(time, return_inverse=True)
    sizes, ended, n = np.bincount(codes, counts), np.bincount(codes, events), counts.sum()
    if n - ended.sum() < max(FEW_EVENTS / 2, _STRAY_SHARE * n) or len(sizes) < 2:
        return None
    if ended[-1] >= max(FEW_EVENTS, 0.05 * n, 0.9 * sizes[-1], 2 * ended[-2]):
        return f"{ended[-1] / ended.sum():.0%} of its events are at the very end of follow-up"
    # With staggered entry there is no heap, but the longest times are nearly all censored. A hazard
    # that rises steeply does that too, so more is asked of times that taper off than of times
    # that stop abruptly.
    people = np.append(0, sizes.cumsum())
    cuts = np.interp([0.25 * n, 0.9 * n], people, np.append(0, ended.cumsum()))
    early, late = cuts[0] / (0.25 * n), (ended.sum() - cuts[1]) / (0.1 * n)
    before, tail = np.diff(np.interp([0.8 * n, 0.9 * n, 0.99 * n], people[1:], distinct))
    if n >= 10 * FEW_EVENTS and late >= 0.85 and early <= (0.5 if tail < 1.5 * before else 0.25):
        return (
            f"it marks an event in {late:.0%} of the longest tenth of the times, and in only "
            f"{early:.0%} of the shortest quarter"
        )
    return None


def _flipped_name(name: str, source: Values, status: Ints, lateness: float) -> str | None:
    """How the name or the labels of the status's column say that its events are censored."""
    if isinstance(source, np.ndarray):
        is_set, is_unset = source > 0, source == 0
    else:
        words = np.array([str(label).casefold() for label in source.categories])
        if all(_CENSORED.fullmatch(word) for word in words[np.unique(source.codes[status > 0])]):
            return f"its events are the rows whose {name} is {show(source[status > 0][0])}"
        is_set, is_unset = (np.isin(words, [w, w[0]])[source.codes] for w in ("yes", "no"))
    spelt = re.sub(r"(?<=[a-z])(?=[A-Z])|\W", "_", name).lower()
    if _NEGATED_NAME.search(spelt) or not (is_set[status > 0].all() and is_unset.any()):
        return None
    if any(re.search(form, spelt) and lateness > z for form, z in _CENSORING_NAMES.items()):
        return f"a column named {name} often marks the people who are censored"
    return None


def _source(column: AuxiliaryColumn, sample: Table) -> Values | None:
    """The one column of the sample that the status is made from, if there is one."""
    with suppress(DataError):  # it is absent, or holds dates
        return sample[column.columns[0]] if len(column.columns) == 1 else None
    return None


def warn_if_flipped(values: OutcomeValues, column: AuxiliaryColumn, sample: Table) -> list[Note]:
    """Warn of a status that seems to be 1 for censored, by its name or by its pattern."""
    time, status, name = values.time, values.status, column.name
    assert time is not None and status is not None
    if column.is_confirmed or not status.any():
        return []
    data = time, values.counts * (status > 0), values.counts
    source, lateness, reason = _source(column, sample), _lateness(*data), None
    if source is not None:
        reason = _flipped_name(column.columns[0], source, status, lateness)
    elif column.origin and lateness > _CLEARLY_LATE:  # a Series keeps its name in 1 - CNSR
        reason = _flipped_name(column.origin, status.astype(float), status, lateness)
    if not (reason := reason or _flipped_pattern(*data)):
        return []
    code = f"({name})" if isinstance(column.source, Factor) else as_code(name)
    text = (
        f"The status {name} looks flipped: {reason}. Here 0 is censored and 1 is an event. If it "
        f"is the other way round, write Surv(time, {code} == 0), or give that comparison as "
        "status=. If it is right, confirm it with I() around a column of its codes, as in "
        f"Surv(time, I({name if name.isidentifier() else 'event'}))."
    )
    return [Note(text, DataWarning)]


def note_merged_codes(status: Ints, column: AuxiliaryColumn, sample: Table) -> list[Note]:
    """Say if a condition such as ``event == 1`` may have made a competing event censored."""
    source = _source(column, sample)
    if source is None or not 1 < len(pd.unique(source[status == 0])) <= _MOST_CAUSES:
        return []
    text = (
        f"The status {column.name} counts several values of {column.columns[0]} as censored. If "
        "one is a competing event, such as death, that overstates the risk: give it a code of "
        "its own, and choose the event with cause=."
    )
    return [Note(text)]
