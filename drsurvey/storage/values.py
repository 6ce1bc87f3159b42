"""Numbers as strict JSON, and checks on what is read back."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from drsurvey._typing import Floats


def plain(values: Any) -> Any:
    """A number or nested lists of them. JSON has no "inf" or "nan", so those become strings."""
    numbers = np.asarray(values, dtype=float)
    if np.isfinite(numbers).all():
        return numbers.tolist()
    return np.where(np.isfinite(numbers), numbers.astype(object), numbers.astype(str)).tolist()


def take(d: Mapping[str, Any], key: str, kind: Any) -> Any:
    if not isinstance(d[key], kind):
        raise TypeError(f"{key} has the wrong type")
    return d[key]


def take_list(d: Mapping[str, Any], key: str, kind: Any) -> tuple[Any, ...]:
    if not all(isinstance(value, kind) for value in take(d, key, list)):
        raise TypeError(f"{key} holds a value of the wrong type")
    return tuple(d[key])


def take_choice(d: Mapping[str, Any], key: str, choices: Collection[Any]) -> Any:
    if d[key] not in choices:
        raise ValueError(f"{key} is {d[key]!r:.40}, which this release does not know")
    return d[key]


def take_numbers(d: Mapping[str, Any], key: str, *shape: int, finite: bool = True) -> Floats:
    values = np.array(d[key], dtype=float)
    if values.shape != shape or (finite and not np.isfinite(values).all()):
        raise ValueError(f"{key} has the wrong size or is not finite")
    return values


def take_number(d: Mapping[str, Any], key: str, finite: bool = True) -> float:
    return float(take_numbers(d, key, finite=finite))
