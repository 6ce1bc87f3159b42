"""patsy's stateful transforms, with their states kept as plain numbers that can be saved.

The knots and constraints of a spline are computed here, by the definitions in patsy's
documentation. patsy then evaluates the basis with those settings given explicitly.
"""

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
USER_DEFINED = "own"  # the entry "function" in the state of a user's transform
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


class StatefulTransforms:
    """The transforms in one evaluation of a factor.

    When `fitting`, each call appends its state to `states`. Otherwise it takes the next state.
    Means and quantiles are those of the rows repeated by their `frequencies`.
    """

    def __init__(self, states: list[State], frequencies: Floats | None, *, fitting: bool) -> None:
        self.states, self.fitting, self._stored = states, fitting, iter(states)
        self._frequencies = frequencies

    def builtins(self) -> dict[str, Callable[..., Any]]:
        """The substitutes for patsy's transforms, by name."""
        return {name: functools.partial(self._call_builtin, name, {}) for name in STATE_KEYS}

    def wrap(self, function: Any) -> Any:
        """Substitute a transform that was reached by another name, or that is the user's own."""
        kind = getattr(function, "__patsy_stateful_transform__", None)  # patsy's protocol
        # Files of the first format have no states for these, so they are called afresh.
        if kind is None or not (self.fitting or any("indirect" in s for s in self.states)):
            return function
        for name in STATE_KEYS:
            if kind is getattr(patsy, name).__patsy_stateful_transform__:
                return functools.partial(self._call_builtin, name, {"indirect": True})
        return functools.partial(self._call_user_defined, kind)

    def _call_builtin(self, name: str, extra: State, /, *args: Any, **kwargs: Any) -> Any:
        if name != "te" and not args:
            args = (kwargs.pop("x"),)
        n_data = len(args) if name == "te" else 1
        data = [np.asarray(arg, dtype=np.float64) for arg in args[:n_data]]
        if not all(np.isfinite(x).all() for x in data):
            raise ValueError(f"{name}() was given infinite or undefined values")
        if self.fitting:
            f = self._frequencies
            f = f if f is not None and len(f) == len(data[0]) else None
            state = _FITTERS[name](f, *data, *args[n_data:], **kwargs)
            self.states.append({"function": name, **state, **extra})
        result = _apply(self.states[-1] if self.fitting else next(self._stored), data)
        return pd.Series(result) if result.ndim == 1 else result

    def _call_user_defined(self, kind: Any, /, *args: Any, **kwargs: Any) -> Any:
        transform = kind()
        if self.fitting:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.states.append(_user_defined_state(transform))
        else:
            _restore(transform, next(self._stored))
        return transform.transform(*args, **kwargs)


def _user_defined_state(transform: Any) -> State:
    """The attributes of a user's transform and, if they are a few plain values, their source."""
    slots = [name for kind in type(transform).__mro__ for name in getattr(kind, "__slots__", ())]
    names = [*getattr(transform, "__dict__", ()), *slots]
    attributes = {name: getattr(transform, name) for name in names if hasattr(transform, name)}
    source = None
    with contextlib.suppress(TypeError):
        source = None if is_long(text := as_source(attributes)) else text
    return {"function": USER_DEFINED, "indirect": True, "source": source, "attributes": attributes}


def _restore(transform: Any, state: State) -> None:
    if "attributes" not in state and state["source"] is None:
        raise ValueError(
            f"the state of {type(transform).__name__} was not saved, being more than a few plain "
            "values. Predict before saving, or compute the term as a column beforehand"
        )
    attributes = state["attributes"] if "attributes" in state else from_source(state["source"])
    for name, value in attributes.items():
        setattr(transform, name, value)


def _fit_bs(
    f: Floats | None,
    /,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    """A B-spline. Its inner knots are equally spaced quantiles of x, unless they are given."""
    check_size(len(x), df or 1)
    low, high = _bounds(x, lower_bound, upper_bound)
    patsy.bs(np.array([low, high]), df, knots, degree, include_intercept, low, high)  # validates
    if knots is None:
        knots = _quantiles(x, (df or 0) - int(degree) - bool(include_intercept), f)
    knots = [low, *np.sort(np.ravel(knots)).astype(float).tolist(), high]
    if knots[-2] == high > low:
        # The basis would be zero there, making the highest values look like the lowest.
        raise ValueError(
            f"so many values equal the highest, {high:g}, that a knot falls on it. "
            "Lower df=, or choose knots= yourself"
        )
    return {"knots": knots, "degree": int(degree), "include_intercept": bool(include_intercept)}


def _fit_cubic(
    name: str,
    f: Floats | None,
    /,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
) -> State:
    """A natural or cyclic cubic spline. Its knots are quantiles of the distinct values of x."""
    check_size(len(x), df or 1)
    low, high = _bounds(x, lower_bound, upper_bound)
    getattr(patsy, name)(np.array([low, high]), df, knots, low, high, constraints)  # validates
    if knots is None:
        n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
        n_inner = (df or 0) - 2 + n_constraints + (name == "cc")
        knots = _quantiles(np.unique(x[(x >= low) & (x <= high)]), n_inner)
    state = {"function": name, "knots": [low, *np.unique(knots).astype(float).tolist(), high]}
    return _constrained(state, [x], constraints, f)


def _fit_te(f: Floats | None, /, *bases: Floats, constraints: Any = None) -> State:
    """A tensor product of bases."""
    check_size(len(bases[0]), math.prod(x.size // len(x) for x in bases))
    patsy.te(*(x[:2] for x in bases), constraints=constraints)  # validates
    return _constrained({"function": "te"}, bases, constraints, f)


def _fit_standardize(
    f: Floats | None, /, x: Floats, center: bool = True, rescale: bool = True, ddof: int = 0
) -> State:
    """The mean and the standard deviation, as patsy's standardize finds them row by row."""
    varies, n = np.ptp(x, axis=0) > 0, len(x) if f is None else f.sum()
    mean = np.average(x, axis=0, weights=f)
    sd = np.sqrt(np.average(np.square(x - mean), axis=0, weights=f) * n / (n - ddof))
    return {
        "shift": (mean * bool(center)).tolist(),
        "divisor": np.where(varies & bool(rescale), sd, 1.0).tolist(),
    }


# Each takes the frequency weights `f`, or None, and then the arguments of patsy's function.
_FITTERS: dict[str, Callable[..., State]] = {
    "bs": _fit_bs,
    "cr": functools.partial(_fit_cubic, "cr"),
    "cc": functools.partial(_fit_cubic, "cc"),
    "te": _fit_te,
    "center": lambda f, x: _fit_standardize(f, x, rescale=False),
    "standardize": _fit_standardize,
    "scale": _fit_standardize,
}


def _bounds(x: Floats, low: float | None, high: float | None) -> tuple[float, float]:
    return float(x.min() if low is None else low), float(x.max() if high is None else high)


def _quantiles(x: Floats, n: int, f: Floats | None = None) -> Floats:
    """Equally spaced quantiles, interpolated between the order statistics of the repeated rows."""
    shares = np.linspace(0, 1, n + 2)[1:-1]
    if f is None:
        return np.percentile(x, 100 * shares)
    order = np.argsort(x, axis=None)
    ends, ranks = f[order].cumsum(), shares * (f.sum() - 1)
    low, high = x.ravel()[order[np.searchsorted(ends, [np.floor(ranks), np.ceil(ranks)], "right")]]
    return low + (ranks % 1) * (high - low)


def _constrained(state: State, data: Sequence[Floats], constraints: Any, f: Floats | None) -> State:
    """Add the constraints to a state. "center" makes the smooth's mean over the rows zero."""
    if isinstance(constraints, str):
        constraints = np.average(_apply(state | {"constraints": None}, data), axis=0, weights=f)
    matrix = None if constraints is None else np.atleast_2d(constraints).tolist()
    return state | {"constraints": matrix}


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
