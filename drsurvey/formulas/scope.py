"""What a formula takes from the code that called it: constants, functions and modules."""

import builtins
import contextlib
import pickle
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from drsurvey.exceptions import DataError

_STANDARD = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
_ABSENT = object()


@dataclass
class Scope:
    """The caller's names that a formula uses, and none of the caller's data."""

    constants: dict[str, str] = field(default_factory=dict)  # as source text, fixed at the fit
    required: list[str] = field(default_factory=list)  # names of functions, modules and the like
    objects: dict[str, Any] = field(default_factory=dict)  # those of them that are at hand

    def capture(
        self, name: str, caller: Mapping[str, Any], *, called: bool, lengths: Collection[int]
    ) -> bool:
        """Take a name from the caller, and say whether the formula can use it.

        Anything that could be a column, having one of the frames' `lengths`, is not taken.
        """
        value = caller.get(name, _ABSENT)
        if (
            value is _ABSENT
            or value is _STANDARD.get(name, _ABSENT)
            or (called and not callable(value))
        ):
            return name in _STANDARD or hasattr(builtins, name)
        if _is_data(value, lengths):
            return False
        try:
            self.constants[name] = _source(value)
        except TypeError:
            if name not in self.objects:
                self.required.append(name)
            self.objects[name] = value
        return True

    def namespace(self, names: Collection[str], transforms: Mapping[str, Any]) -> dict[str, Any]:
        """Return the globals for code that uses these names."""
        namespace = {**_STANDARD, **transforms}
        for name in names:
            if name in self.constants:
                words = {"array": np.array, "inf": np.inf, "nan": np.nan}
                namespace[name] = eval(self.constants[name], words)
            elif name in self.objects:
                namespace[name] = self.objects[name]
            elif name in self.required:
                raise DataError(
                    f"The formula uses {name!r}, which was not saved with the fit. Pass it when "
                    f"loading: drsurvey.load(path, namespace={{{name!r}: {name}}})."
                )
        return namespace

    def __getstate__(self) -> dict[str, Any]:
        """Pickle each object on its own, so that one that cannot travel costs only `predict`."""
        from joblib import wrap_non_picklable_objects

        packed = {}
        for name, value in self.objects.items():
            with contextlib.suppress(Exception):
                pickled = pickle.dumps(wrap_non_picklable_objects([value], keep_wrapper=False))
                # A function or an object can hold a frame, whose rows must not come along.
                if b"BlockManager" not in pickled:
                    packed[name] = pickled
        return {**vars(self), "objects": packed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, objects={})
        for name, packed in state["objects"].items():
            with contextlib.suppress(Exception):
                [self.objects[name]] = pickle.loads(packed)


def _is_data(value: Any, lengths: Collection[int]) -> bool:
    if isinstance(value, dict):
        return any(_is_data(item, lengths) for item in value.values())
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return len(value) in lengths
    return isinstance(value, pd.DataFrame | pd.Series) or hasattr(type(value), "to_pandas")


def _source(value: Any) -> str:
    """Write plain data as Python source. Anything else is a TypeError."""
    if isinstance(value, np.ndarray):
        return f"array({_source(value.tolist())})"
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str, range):
        return repr(value)
    if type(value) is dict:
        return "{" + "".join(f"{_source(k)}: {_source(v)}, " for k, v in value.items()) + "}"
    if type(value) in (list, tuple, set):
        return f"{type(value).__name__}([{', '.join(map(_source, value))}])"
    raise TypeError
