"""Names and labels that differ only in letter case, padding or Unicode form."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from drsurvey.data.messages import listing
from drsurvey.exceptions import Note

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))
_EDGE = r" ?([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)) ?"
_INTERVAL = re.compile(rf"([(\[]){_EDGE},{_EDGE}([)\]])")


def folded(label: Any) -> Any:
    """The form that all spellings of a label share. An interval's edges 40 and 40.0 are one."""
    if not isinstance(label, str):
        return label
    text = " ".join(unicodedata.normalize("NFKC", label).translate(_INVISIBLE).split()).casefold()
    if parts := _INTERVAL.fullmatch(text):
        return f"{parts[1]}{float(parts[2]) + 0}, {float(parts[3]) + 0}{parts[4]}"
    return text


def respellings(found: Collection[Any], known: Collection[Any]) -> dict[Any, Any]:
    """Map labels to the known ones that they spell otherwise, if neither side has a rival."""
    if set(found) <= set(known):
        return {}
    ours, theirs = _sole(found), _sole(known)
    return {old: theirs[form] for form, old in ours.items() if theirs.get(form, old) != old}


def _sole(labels: Iterable[Any]) -> dict[Any, Any]:
    groups: dict[Any, list[Any]] = {}
    for label in labels:
        groups.setdefault(folded(label), []).append(label)
    return {form: group[0] for form, group in groups.items() if len(group) == 1}


def match_names(
    frame: pd.DataFrame,
    frame_name: str,
    names: Iterable[str],
    other: Collection[Any] = (),
    barred: Collection[Any] = (),
) -> tuple[pd.DataFrame, list[Note]]:
    """Give a frame the named columns that it has under one other spelling.

    Spellings that the `other` frame's columns tell apart are not matched, nor `barred` columns.
    """
    absent = [name for name in dict.fromkeys(names) if name not in frame.columns]
    sole = _sole(frame.columns) if absent else {}
    pairs = {name: sole[folded(name)] for name in absent if folded(name) in sole}
    pairs = {
        name: column
        for name, column in pairs.items()
        if column not in barred and not (name in other and column in other)
    }
    if not pairs:
        return frame, []
    added = frame[list(pairs.values())].set_axis(list(pairs), axis=1)
    text = f"Read the {frame_name}'s columns {listing(pairs.values())} as {listing(pairs)}."
    return pd.concat([frame, added], axis=1), [Note(text)]
