"""Checks that turn the user's choices of fit and variance into plain records."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from drsurvey.checks import check_count, check_flag, check_option, read_seed
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.fitting import LOO, SOLVERS, FitOptions
from drsurvey.estimation.solving.penalties import PENALTIES
from drsurvey.estimation.tuning.loo_cv import SteadyLam
from drsurvey.exceptions import DataError

_COV_DEFAULTS: dict[str, dict[str, Any]] = {
    "sandwich": {"leverage": True},
    "design": {},
    "bootstrap": {"n_boot": 500},
}


def _read_lam(lam: Any, estimator: Estimator) -> tuple[float, ...] | None:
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
    if len(values) != len(roles):
        values = [values[role == "outcome"] for role in roles]
    return tuple(value if isinstance(value, SteadyLam) else float(value) for value in values)


def _read_cv(cv: Any) -> int | str:
    if not isinstance(cv, str):
        return check_count("cv", cv, 2)
    if cv != LOO:
        raise DataError(f"cv must be {LOO!r} or a number of folds, not {cv!r}.")
    return cv


def read_options(
    estimator: Estimator,
    penalty: Any,
    lam: Any,
    cv: Any,
    keep: tuple[int, ...],
    refit: Any,
    solver: Any,
    rng: Any,
) -> FitOptions:
    check_option("penalty", penalty, (*PENALTIES, None))
    check_option("solver", solver, SOLVERS)
    lams = None if penalty is None and lam is None else _read_lam(lam, estimator)
    if penalty is None and lams is not None and any(lams):
        raise DataError(f"lam={lam!r} has no effect with penalty=None. Leave one of them out.")
    return FitOptions(
        penalty,
        lams if penalty else None,
        _read_cv(cv),
        keep,
        check_flag("refit", refit) and penalty is not None,
        solver,
        read_seed(rng),
    )


def read_cov_kwds(cov_type: Any, cov_kwds: Any) -> dict[str, Any]:
    """The variance's settings, with their defaults filled in."""
    check_option("cov_type", cov_type, _COV_DEFAULTS)
    settings = dict(_COV_DEFAULTS[cov_type])
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise DataError(f"cov_kwds must be a dict, such as {{'n_boot': 500}}, not {cov_kwds!r}.")
    for key, value in (cov_kwds or {}).items():
        if key not in settings:
            takes = ", ".join(map(repr, settings)) or "none"
            raise DataError(f"{key!r} is not a setting of cov_type={cov_type!r}. It takes {takes}.")
        settings[key] = check_count(key, value, 2) if key == "n_boot" else check_flag(key, value)
    return settings
