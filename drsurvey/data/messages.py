"""Formatting values, counts and suggested names for messages."""

import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

_Rows = TypeVar("_Rows")

IF_TERM_REMOVED = (
    "Merging levels or removing the term keeps the whole population, but biases the estimate if "
    "the distinction affects the outcome."
)


def listing(values: Iterable[Any], limit: int = 8) -> str:
    """Show the first few values, for a message."""
    items = [show(value) for value in values]
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + more


def show(value: Any) -> str:
    """Show one value as a user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return repr(value)


def why_absent(name: str, frame: pd.DataFrame) -> str:
    """Return a sentence, led by a space, on why a data set may lack a column, or nothing."""
    names = [str(other) for other in frame.columns]
    joined = [sep for sep in ";\t|," for other in names if sep in other and name in other]
    if joined:
        return f" The file was not split into columns: read it with sep={joined[0]!r}."
    if name in frame.index.names:
        return " It is in the index: call reset_index() first."
    if len(names) == 1 or sum(other.startswith("Unnamed: ") for other in names) > len(names) / 2:
        start = f" Its columns are {listing(names, 3)}: if the file has a title, use skiprows=."
        return suggestion(name, names) or start
    return suggestion(name, frame.columns)


def suggestion(name: str, names: Iterable[Any]) -> str:
    """Return " Did you mean ...?" for the names near a misspelt one, or nothing."""
    by_key = group_by(names, lambda other: str(other).strip().casefold())
    keys = difflib.get_close_matches(name.strip().casefold(), by_key, n=3, cutoff=0.65)
    near = [repr(other) for key in keys for other in by_key[key]]
    return f" Did you mean {' or '.join(near)}?" if near else ""


def group_by(items: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    """Group items by a key, in order of first appearance."""
    groups: dict[Any, list[Any]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def count(n: int, singular: str, plural: str | None = None) -> str:
    """A number with its noun."""
    return f"{n:,} {singular if n == 1 else plural or singular + 's'}"


def arm_titles(arms: Mapping[str, _Rows]) -> dict[str, _Rows]:
    """The arms under their names in messages: "treated arm", or "sample" if there is only one."""
    return {arm + " arm" * (len(arms) > 1): rows for arm, rows in arms.items()}
