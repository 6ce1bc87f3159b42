"""Bounds on the bias from hidden causes of treatment and of selection.

After Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from drsurvey._typing import Floats
from drsurvey.checks import check_alpha, is_number
from drsurvey.estimation.inference.estimates import Estimates, Spread, side_by_side
from drsurvey.exceptions import DataError
from drsurvey.fitted.solved import Solved
from drsurvey.postestimation.rubin import Answers


@dataclass(frozen=True)
class HiddenCauses:
    """How strong the hidden causes are taken to be, and the value that they might explain."""

    cf_y: float
    cf_d: float
    rho: float
    null: float

    def __post_init__(self) -> None:
        for name in ("cf_y", "cf_d"):
            if not (is_number(value := getattr(self, name)) and 0 <= value < 1):
                raise DataError(
                    f"{name} must be a share, at least 0 and below 1 (0.03 for 3%), not {value!r}."
                )
        if not (is_number(self.rho) and abs(self.rho) <= 1):
            raise DataError(f"rho must be a correlation, from -1 to 1, not {self.rho!r}.")
        if not is_number(self.null):
            raise DataError(f"null must be a finite number, not {self.null!r}.")

    def strength(self, cf_y: Any = None, cf_d: Any = None) -> Any:
        """The greatest bias, in units of sigma times nu. At a benchmark's cf_d of 1 it is inf."""
        cf_y, cf_d = (self.cf_y, self.cf_d) if cf_y is None else (cf_y, cf_d)
        is_share = cf_d < 1
        found = abs(self.rho) * np.sqrt(cf_y * cf_d / np.where(is_share, 1 - cf_d, 1))
        return np.where(is_share | (self.rho == 0), found, np.inf)[()]

    def equal_shares(self, strength: float) -> float:
        """The cf_y = cf_d that has this strength."""
        if strength == 0 or self.rho == 0:
            return float(strength > 0)
        return float(2 / (1 + np.sqrt(1 + 4 * (self.rho / strength) ** 2)))


@dataclass(frozen=True)
class Exposed:
    """An estimate, and how far hidden causes of unit strength could move it."""

    estimate: float
    reach: float  # sigma times nu
    cov: Floats  # of those two
    df: float

    def std_err(self, shift: Any) -> Any:
        """That of estimate + shift * reach."""
        cov = self.cov
        return np.sqrt(cov[0, 0] + 2 * shift * cov[0, 1] + shift**2 * cov[1, 1])

    def limit(self, side: float, strength: Any, alpha: float | None = None) -> Any:
        """The lower (side -1) or upper (+1) bound; with `alpha`, its one-sided confidence limit."""
        bound = self.estimate + side * strength * self.reach
        if alpha is None:
            return bound
        if check_alpha(alpha) >= 0.5:
            raise DataError(f"alpha must be below 0.5 for one-sided limits, not {alpha!r}.")
        critical = stats.t.isf(alpha, self.df) if self.df < np.inf else stats.norm.isf(alpha)
        return bound + side * critical * self.std_err(side * strength)

    def side_facing(self, null: float) -> float:
        return -1.0 if self.estimate >= null else 1.0

    def strength_to_reach(self, null: float, alpha: float | None = None) -> float:
        side, most = self.side_facing(null), abs(self.estimate - null) / self.reach
        if alpha is None:
            return most
        if side * (null - self.limit(side, 0.0, alpha)) <= 0:
            return 0.0
        return optimize.brentq(lambda s: self.limit(side, s, alpha) - null, 0, most, xtol=1e-14)


def _with_reach(fit: Solved) -> Estimates:
    """The effects, and then the reach of each."""
    effects = fit.effects_among(fit.sandwich.estimates())
    both, k = side_by_side([effects, fit.sandwich.squares()]), len(effects.values)
    _, residuals, weights = both.values.reshape(3, k)
    reach = np.sqrt(residuals * weights)
    # An effect keeps the error and the degrees of freedom that the fit reports.
    reported = fit.record.inference.estimates
    own = np.sqrt(reported.cov.diagonal()[:k] / effects.cov.diagonal())
    zero = np.zeros((k, k))
    jacobian = np.block(
        [
            [np.diag(own), zero, zero],
            [zero, np.diag(reach / residuals / 2), np.diag(reach / weights / 2)],
        ]
    )
    spread = Spread(both.cov, reported.df).through(jacobian)
    return Estimates(np.concatenate([effects.values, reach]), spread)


def expose(fits: Sequence[Solved], use_t: bool) -> dict[str, Exposed]:
    answers, names = Answers([_with_reach(fit) for fit in fits]), fits[0].effect_names
    found = {}
    for k, name in enumerate(names):
        pair = answers.of(np.eye(2 * len(names))[[k, k + len(names)]])
        df = pair.apart(np.eye(1, 2))[2, 0] if use_t else np.inf
        found[name] = Exposed(float(pair.values[0]), float(pair.values[1]), pair.cov, float(df))
    return found


def e_values(ratio: float, lower: float, upper: float) -> tuple[float, float]:
    """VanderWeele and Ding's E-value of a ratio, and of its confidence limit nearer to 1."""
    away = np.exp(np.abs(np.log([ratio, np.clip(1.0, lower, upper)])))
    point, limit = away + np.sqrt(away * (away - 1))
    return float(point), float(limit)
