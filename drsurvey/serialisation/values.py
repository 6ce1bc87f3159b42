"""Values as strict JSON, and checks on what is read back."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from drsurvey._typing import Floats

Plain = dict[str, Any]
# What each key holds: a type, `float` for a finite number, a range of whole numbers, [kind] for a
# list, or a set of choices.
Layout = Mapping[str, Any]
COUNT, POSITIVE = range(2**62), range(1, 2**62)


def plain(values: Any) -> Any:
    """A number or nested lists of them. JSON has no "inf" or "nan", so those become strings."""
    numbers = np.asarray(values, dtype=float)
    if np.isfinite(numbers).all():
        return numbers.tolist()
    with np.errstate(invalid="ignore"):  # NumPy 1.24 warns when it spells NaN
        return np.where(np.isfinite(numbers), numbers.astype(object), numbers.astype(str)).tolist()


def put_fields(source: Any, names: Iterable[str]) -> Plain:
    """The attributes that a layout names, with NumPy's arrays and scalars as plain values."""
    found = {key: getattr(source, key) for key in names}
    found = {key: plain(v) if isinstance(v, np.ndarray) else v for key, v in found.items()}
    return {key: v.item() if isinstance(v, np.generic) else v for key, v in found.items()}


def take(d: Mapping[str, Any], key: str, kind: Any) -> Any:
    """Read one key, and check that it is of a kind as in a `Layout`."""
    if kind is float:
        return float(take_numbers(d, key))
    if isinstance(kind, list):
        return tuple(take({key: value}, key, kind[0]) for value in take(d, key, list))
    if isinstance(kind, range):
        if type(d[key]) is not int or d[key] not in kind:
            raise ValueError(f"{key} is {d[key]!r:.40}, which is out of range")
    elif isinstance(kind, set):
        if d[key] not in kind:
            raise ValueError(f"{key} is {d[key]!r:.40}, which this release does not know")
    elif not isinstance(d[key], kind):
        raise TypeError(f"{key} has the wrong type")
    return d[key]


def take_fields(d: Mapping[str, Any], layout: Layout) -> Plain:
    return {key: take(d, key, kind) for key, kind in layout.items()}


def take_numbers(d: Mapping[str, Any], key: str, *shape: int, finite: bool = True) -> Floats:
    values = np.array(d[key], dtype=float)
    if values.shape != shape or (finite and not np.isfinite(values).all()):
        raise ValueError(f"{key} has the wrong size or is not finite")
    return values


def key_of(table: Mapping[str, Any], value: Any) -> str:
    """The name under which a table lists a value."""
    return next(key for key, listed in table.items() if listed is value)
