"""Names and labels that differ only in letter case, padding or Unicode form."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from drsurvey.data.messages import group_by, listing
from drsurvey.exceptions import Note

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))
_EDGE = r" ?([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)) ?"
_INTERVAL = re.compile(rf"([(\[]){_EDGE},{_EDGE}([)\]])")


def folded(label: Any) -> Any:
    """Normalise a label's case, padding and Unicode form, and an interval's edges (40 or 40.0)."""
    if not isinstance(label, str):
        return label
    text = " ".join(unicodedata.normalize("NFKC", label).translate(_INVISIBLE).split()).casefold()
    if parts := _INTERVAL.fullmatch(text):
        return f"{parts[1]}{float(parts[2]) + 0}, {float(parts[3]) + 0}{parts[4]}"
    return text


def respellings(found: Collection[Any], known: Collection[Any]) -> dict[Any, Any]:
    """Map labels to the known ones that differ only in spelling, where the match is one to one."""
    if set(found) <= set(known):
        return {}
    ours, theirs = _unique_by_form(found), _unique_by_form(known)
    return {old: theirs[form] for form, old in ours.items() if theirs.get(form, old) != old}


def _unique_by_form(labels: Iterable[Any]) -> dict[Any, Any]:
    return {form: group[0] for form, group in group_by(labels, folded).items() if len(group) == 1}


def match_names(
    frame: pd.DataFrame,
    owner: str,
    names: Iterable[str],
    other: Collection[Any] = (),
    barred: Collection[Any] = (),
) -> tuple[pd.DataFrame, list[Note]]:
    """Add each named column that a data set has under exactly one other spelling, with a note.

    This is the one place where names are matched inexactly. Two spellings that are both among the
    `other` data set's columns are not matched, and neither are the `barred` columns.
    """
    absent = [name for name in dict.fromkeys(names) if name not in frame.columns]
    unique = _unique_by_form(frame.columns) if absent else {}
    pairs = {name: unique[folded(name)] for name in absent if folded(name) in unique}
    pairs = {
        name: column
        for name, column in pairs.items()
        if column not in barred and not (name in other and column in other)
    }
    if not pairs:
        return frame, []
    added = frame[list(pairs.values())].set_axis(list(pairs), axis=1)
    text = f"Read the {owner}'s columns {listing(pairs.values())} as {listing(pairs)}."
    return pd.concat([frame, added], axis=1), [Note(text)]
