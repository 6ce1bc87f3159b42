"""Formula functions that learn from the data, with what they learn held as plain numbers."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from drsurvey._typing import Floats
from drsurvey.data.formulas.limits import check_size
from drsurvey.data.formulas.scope import as_source, from_source, is_long

State = dict[str, Any]
OWN = "own"  # stands for the function in the state of a user's transform
_CHUNK = 1 << 15  # rows

# The entries of each function's state, besides its name under "function".
STATE_KEYS = {
    "bs": {"knots", "degree", "include_intercept"},
    "cr": {"knots", "constraints"},
    "cc": {"knots", "constraints"},
    "te": {"constraints"},
    "center": {"shift", "divisor"},
    "standardize": {"shift", "divisor"},
    "scale": {"shift", "divisor"},
}


def bind(states: list[State], *, learn: bool) -> dict[str, Callable[..., Any]]:
    """Return the functions for one evaluation of one factor.

    Each call appends its state to `states` when learning, and otherwise takes the next one.
    """
    stored = iter(states)

    def call(function: str, marks: State, /, *args: Any, **kwargs: Any) -> Any:
        if function != "te" and not args:
            args = (kwargs.pop("x"),)
        n_data = len(args) if function == "te" else 1
        data = [np.asarray(arg, dtype=np.float64) for arg in args[:n_data]]
        if not all(np.isfinite(x).all() for x in data):
            raise ValueError(f"{function}() was given infinite or undefined values")
        if learn:
            state = _learn(function, *data, *args[n_data:], **kwargs)
            states.append({"function": function, **state, **marks})
        result = _apply(states[-1] if learn else next(stored), data)
        return pd.Series(result) if result.ndim == 1 else result

    def call_own(kind: Any, /, *args: Any, **kwargs: Any) -> Any:
        transform = kind()
        if learn:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            states.append(_own_state(transform))
        else:
            _restore(transform, next(stored))
        return transform.transform(*args, **kwargs)

    def remembering(function: Any) -> Any:
        """Stand in for a transform that was reached by another name, or is the user's own."""
        kind = getattr(function, "__patsy_stateful_transform__", None)
        # The first format has no states for these, and calls them afresh.
        if kind is None or not (learn or any("indirect" in state for state in states)):
            return function
        for name in STATE_KEYS:
            if kind is getattr(patsy, name).__patsy_stateful_transform__:
                return functools.partial(call, name, {"indirect": True})
        return functools.partial(call_own, kind)

    functions = {function: functools.partial(call, function, {}) for function in STATE_KEYS}
    return {**functions, "_remembering_": remembering}


def _own_state(transform: Any) -> State:
    """The attributes of a user's transform and, if they are a few plain values, their source."""
    slots = [name for kind in type(transform).__mro__ for name in getattr(kind, "__slots__", ())]
    names = [*getattr(transform, "__dict__", ()), *slots]
    learnt = {name: getattr(transform, name) for name in names if hasattr(transform, name)}
    source = None
    with contextlib.suppress(TypeError):
        source = None if is_long(text := as_source(learnt)) else text
    return {"function": OWN, "indirect": True, "source": source, "learnt": learnt}


def _restore(transform: Any, state: State) -> None:
    if "learnt" not in state and state["source"] is None:
        raise ValueError(
            f"what {type(transform).__name__} learnt was not saved, being more than a few plain "
            "values. Predict before saving, or compute the term as a column beforehand"
        )
    learnt = state["learnt"] if "learnt" in state else from_source(state["source"])
    for name, value in learnt.items():
        setattr(transform, name, value)


def _learn(function: str, *args: Any, **kwargs: Any) -> State:
    if function == "center":
        [x] = [*args, *kwargs.values()]
        return _shift_and_divisor(x, rescale=False)
    if function in ("standardize", "scale"):
        return _shift_and_divisor(*args, **kwargs)
    if function == "te":
        n_columns = math.prod(x.size // len(x) for x in args)
    else:
        n_columns = (args[1] if len(args) > 1 else kwargs.get("df")) or 1
    check_size(len(args[0]), n_columns)
    transform = getattr(patsy, function).__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    if function == "bs":
        degree = int(transform._degree)
        knots = transform._all_knots[degree : len(transform._all_knots) - degree]
        if knots[-2] == knots[-1] > knots[0]:
            # The basis would be zero there, making the highest values look like the lowest.
            raise ValueError(
                f"so many values equal the highest, {knots[-1]:g}, that a knot falls on it. "
                "Lower df=, or choose knots= yourself"
            )
        n_columns = transform.transform(args[0][:1], *args[1:], **kwargs).shape[1]
        full = n_columns == len(knots) + degree - 1
        return {"knots": knots.tolist(), "degree": degree, "include_intercept": full}
    constraints = transform._constraints
    state = {"constraints": None if constraints is None else constraints.tolist()}
    return state if function == "te" else {"knots": transform._all_knots.tolist(), **state}


def _shift_and_divisor(
    x: Floats, center: bool = True, rescale: bool = True, ddof: int = 0
) -> State:
    """patsy's standardize, without its loop over the rows."""
    varies = np.ptp(x, axis=0) > 0
    return {
        "shift": (x.mean(axis=0) * bool(center)).tolist(),
        "divisor": np.where(varies & bool(rescale), x.std(axis=0, ddof=ddof), 1.0).tolist(),
    }


def _apply(state: State, data: Sequence[Floats]) -> Floats:
    function, x = state["function"], data[0]
    if "shift" in state:
        return (x - np.array(state["shift"])) / np.array(state["divisor"])
    if function == "te":
        return patsy.te(*data, constraints=state["constraints"])
    low, *inner, high = state["knots"]
    if function == "bs" and (x.min() < low or x.max() > high):
        raise ValueError(
            f"its values run from {x.min():g} to {x.max():g}, but the spline is defined only from "
            f"{low:g} to {high:g}. Leave those rows out, or fit with a wider lower_bound= and "
            "upper_bound= in bs()"
        )
    settings = {key: state[key] for key in STATE_KEYS[function]}
    settings |= {"knots": inner, "lower_bound": low, "upper_bound": high}
    return _in_chunks(functools.partial(getattr(patsy, function), **settings), x)


def _in_chunks(basis: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Evaluate a spline, for which patsy takes several times the memory of the result."""
    if len(x) <= _CHUNK:
        return basis(x)
    result = np.empty((len(x), basis(x[:1]).shape[1]), order="F")
    for start in range(0, len(x), _CHUNK):
        result[start : start + _CHUNK] = basis(x[start : start + _CHUNK])
    return result
