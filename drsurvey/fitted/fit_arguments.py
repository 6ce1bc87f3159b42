"""Checks that turn the arguments of `fit()` into `FitOptions` and the variance's settings."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from drsurvey.checks import check_count, check_flag, check_option, read_seed
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.fitting import LOO, SOLVERS, FitOptions
from drsurvey.estimation.solving.penalties import PENALTIES
from drsurvey.exceptions import DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.study.study import keep_mask

_COV_DEFAULTS: dict[str, dict[str, Any]] = {
    "sandwich": {"leverage": True},
    "design": {},
    "bootstrap": {"n_boot": 500},
}
# What to do in place of statsmodels' variances, by a pattern of their names and keywords.
_COV_ADVICE = {
    "clust|group|^crv?[0-3]|panel": "For a cluster-robust variance, build the model with "
    "groups='column', and leave cov_type and cov_kwds out. The survey's clusters go in "
    "SurveyDesign(psu=).",
    "^hc[0-5]|robust|^bias.reduced": "The default, 'sandwich', is already robust to "
    "heteroskedasticity, and corrects for leverage as HC3 does. fit(cov_kwds={'leverage': False}) "
    "leaves that out, as HC0 does. For clustered rows, build the model with groups='column'.",
    "^hac|maxlags": "For rows that are correlated over time, build the model with "
    "groups='column', naming the person or unit that is followed.",
}


class _RidgeLam(float):
    """An element of `results.lam` from a fit with the ridge. Only `_read_ridge` looks for it."""


def reported_lam(lam: float, options: FitOptions) -> float:
    """A penalty for `results.lam`, which must repeat its fit even if `ridge` is not given."""
    return _RidgeLam(lam) if options.ridge else lam


def _read_lam(lam: Any, estimator: Estimator) -> list[Any] | None:
    """One of the given numbers for each block, or None for cross-validation."""
    if isinstance(lam, str) and lam == "cv":
        return None
    roles = [block.role for block in estimator.blocks]
    values = list(lam) if isinstance(lam, (tuple, list)) or np.ndim(lam) == 1 else [lam, lam]
    if len(values) not in (2, len(roles)) or not all(
        isinstance(v, Real) and not isinstance(v, bool) and 0 <= float(v) < np.inf for v in values
    ):
        raise DataError(
            "lam must be 'cv', a finite number of at least 0, or a pair of them (weighting "
            f"models, outcome models), not {lam!r}."
        )
    return values if len(values) == len(roles) else [values[role == "outcome"] for role in roles]


def _read_ridge(ridge: Any, penalty: str | None, lams: list[Any] | None, cv: int | str) -> bool:
    """Whether the equations have the ridge. Only with a given `lam` is that a free choice."""
    if ridge is None:
        return any(isinstance(value, _RidgeLam) for value in lams or ())
    ridge = check_flag("ridge", ridge)
    if ridge and penalty is None:
        raise DataError("ridge=True does not apply with penalty=None. Leave one of them out.")
    if penalty is not None and lams is None and ridge != (cv == LOO):
        raise DataError(
            f"ridge={ridge} does not apply with lam='cv' and cv={cv!r}: leave-one-out always has "
            "the ridge, and K-fold cross-validation never does. Leave ridge out, or give lam as "
            "numbers."
        )
    return ridge


def read_options(
    analysis: Analysis,
    penalty: Any,
    lam: Any,
    cv: Any,
    keep: Any,
    refit: Any,
    solver: Any,
    rng: Any,
    ridge: Any,
) -> FitOptions:
    """Check the arguments of `fit()` that decide the coefficients."""
    kept = tuple(np.flatnonzero(keep_mask(analysis.study.labels, keep)).tolist())
    if any(analysis.study.recipe.columns[j].is_learned for j in kept):
        raise DataError("keep cannot name a learned column, since each fit learns its own.")
    check_option("penalty", penalty, (*PENALTIES, None))
    check_option("solver", solver, SOLVERS)
    lams = None if penalty is None and lam is None else _read_lam(lam, analysis.estimator)
    if penalty is None and lams is not None and any(lams):
        raise DataError(f"lam={lam!r} has no effect with penalty=None. Leave one of them out.")
    if not isinstance(cv, str):
        cv = check_count("cv", cv, 2)
    elif cv != LOO:
        raise DataError(f"cv must be {LOO!r} or a number of folds, not {cv!r}.")
    refit, seed = check_flag("refit", refit) and penalty is not None, read_seed(rng)
    lam = tuple(map(float, lams)) if penalty and lams else None
    ridge = _read_ridge(ridge, penalty, lams, cv)
    return FitOptions(penalty, lam, cv, kept, refit, solver, seed, ridge=ridge)


def _cov_advice(*names: Any) -> str:
    found = (
        advice
        for pattern, advice in _COV_ADVICE.items()
        if any(re.search(pattern, str(name).lower()) for name in names)
    )
    return next(found, "")


def read_cov_kwds(cov_type: Any, cov_kwds: Any) -> dict[str, Any]:
    """The variance's settings, with their defaults filled in."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise DataError(f"cov_kwds must be a dict, such as {{'n_boot': 500}}, not {cov_kwds!r}.")
    advice = _cov_advice(cov_type, *(cov_kwds or ()))
    check_option("cov_type", cov_type, _COV_DEFAULTS, advice)
    settings = dict(_COV_DEFAULTS[cov_type])
    for key, value in (cov_kwds or {}).items():
        if key not in settings:
            takes = ", ".join(map(repr, settings)) or "none"
            text = f"{key!r} is not a setting of cov_type={cov_type!r}. It takes {takes}. {advice}"
            raise DataError(text.strip())
        settings[key] = check_count(key, value, 2) if key == "n_boot" else check_flag(key, value)
    return settings
