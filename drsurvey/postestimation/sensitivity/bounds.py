"""Omitted-variable bias bounds, after Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022).

With sigma^2 the mean squared residual and nu^2 the mean squared weight,

    |bias| <= |rho| sqrt(cf_y cf_d / (1 - cf_d)) * sigma nu

The first factor is the strength of the confounding, and the second is called `max_bias`, as in
DoubleML. The weights hold both propensity scores, so the bound covers unmeasured selection too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from drsurvey._typing import Floats
from drsurvey.checks import check_alpha, is_number
from drsurvey.estimation.inference.estimates import Covariance, Estimates, stack_estimates
from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record, Solved
from drsurvey.postestimation.estimates import PooledEstimates
from drsurvey.postestimation.scales import effects_on_scale


@dataclass(frozen=True)
class Confounding:
    """The sensitivity parameters, and the null value that robustness values refer to."""

    cf_y: float
    cf_d: float
    rho: float
    null: float

    def __post_init__(self) -> None:
        for name, value in (("cf_y", self.cf_y), ("cf_d", self.cf_d)):
            if not (is_number(value) and 0 <= value < 1):
                raise DataError(
                    f"{name} must be a share, at least 0 and below 1 (0.03 for 3%), not {value!r}."
                )
        if not (is_number(self.rho) and abs(self.rho) <= 1):
            raise DataError(f"rho must be a correlation, from -1 to 1, not {self.rho!r}.")
        if not is_number(self.null):
            raise DataError(f"null must be a finite number, not {self.null!r}.")

    def strength(self, cf_y: Any = None, cf_d: Any = None) -> Any:
        """The bias bound in units of `max_bias`. It is infinite for a benchmark's cf_d of 1."""
        cf_y, cf_d = (self.cf_y, self.cf_d) if cf_y is None else (cf_y, cf_d)
        is_share = cf_d < 1
        found = abs(self.rho) * np.sqrt(cf_y * cf_d / np.where(is_share, 1 - cf_d, 1))
        return np.where(is_share | (self.rho == 0), found, np.inf)[()]

    def robustness_value(self, strength: float) -> float:
        """The cf_y = cf_d that has this strength."""
        if strength == 0 or self.rho == 0:
            return float(strength > 0)
        return float(2 / (1 + np.sqrt(1 + 4 * (self.rho / strength) ** 2)))


@dataclass(frozen=True)
class BiasBound:
    """An estimate, and the largest bias that confounding of unit strength could give it."""

    estimate: float
    max_bias: float  # sigma times nu
    cov: Floats  # of the estimate and max_bias
    df: float
    possible: tuple[float, float] = (-np.inf, np.inf)  # the parameter's range

    def std_err(self, shift: Any) -> Any:
        """The standard error of estimate + shift * max_bias."""
        cov = self.cov
        return np.sqrt(cov[0, 0] + 2 * shift * cov[0, 1] + shift**2 * cov[1, 1])

    def limit(self, side: float, strength: Any, alpha: float | None = None) -> Any:
        """The lower (side -1) or upper (+1) bound; with `alpha`, its one-sided confidence limit."""
        bound = self.estimate + side * strength * self.max_bias
        if alpha is None:
            return bound
        if check_alpha(alpha) >= 0.5:
            raise DataError(f"alpha must be below 0.5 for one-sided limits, not {alpha!r}.")
        critical = stats.t.isf(alpha, self.df) if self.df < np.inf else stats.norm.isf(alpha)
        return bound + side * critical * self.std_err(side * strength)

    def clipped(self, side: float, strength: Any, alpha: float | None = None) -> Any:
        """`limit`, as it is reported: within the parameter's range."""
        return np.clip(self.limit(side, strength, alpha), *self.possible)

    def side_facing(self, null: float) -> float:
        """-1 if the lower bound is the one that moves towards `null`, and +1 if the upper is."""
        return -1.0 if self.estimate >= null else 1.0

    def strength_to_reach(self, null: float, alpha: float | None = None) -> float:
        """The strength at which the bound, or with `alpha` its confidence limit, is `null`."""
        side, upper = self.side_facing(null), abs(self.estimate - null) / self.max_bias
        if alpha is None:
            return upper
        if side * (null - self.limit(side, 0.0, alpha)) <= 0:
            return 0.0
        return optimize.brentq(lambda s: self.limit(side, s, alpha) - null, 0, upper, xtol=1e-14)


def _with_max_bias(fit: Solved) -> Iterator[Estimates]:
    """Each effect and its `max_bias`, with their joint covariance by the delta method."""
    effects, reported = fit.effects(), fit.record.inference.estimates
    moments, n = stack_estimates([effects, fit.sandwich.squares()]), len(effects.values)
    for k in range(n):
        (effect, sigma2, nu2), cov = moments.values[k::n], moments.cov[k::n, k::n]
        max_bias = np.sqrt(sigma2 * nu2)
        # The effect keeps the standard error and the degrees of freedom of the fit's own cov_type.
        rescale = np.sqrt(reported.cov[k, k] / cov[0, 0])
        jacobian = np.array([[rescale, 0, 0], [0, max_bias / sigma2 / 2, max_bias / nu2 / 2]])
        covariance = Covariance(cov, reported.df).delta_method(jacobian)
        yield Estimates(np.array([effect, max_bias]), covariance)


def bias_bounds(fits: Sequence[Solved]) -> dict[str, BiasBound]:
    bounds = {}
    for name, *each in zip(fits[0].effect_names, *map(_with_max_bias, fits), strict=True):
        pair = PooledEstimates(each)
        df = pair.marginals()[2, 0] if fits[0].record.use_t else np.inf
        (estimate, max_bias), possible = pair.values.tolist(), tuple(fits[0].record.ranges[0])
        bounds[name] = BiasBound(estimate, max_bias, pair.cov, float(df), possible)
    return bounds


def risk_ratios(records: Sequence[Record], alpha: float) -> pd.DataFrame | None:
    """The ratios of the means, if the outcome is of a kind that has E-values."""
    record, n_effects = records[0], len(records[0].labels.estimand.effects)
    is_rate = record.labels.outcome.is_rate
    has_ratio = n_effects and (record.binary_outcome or is_rate or record.spec.family != "gaussian")
    smallest = min(r.inference.estimates.values[n_effects:].min() for r in records)
    return effects_on_scale(records, "ratio", alpha) if has_ratio and smallest > 0 else None


def e_values(ratio: float, lower: float, upper: float) -> tuple[float, float]:
    """VanderWeele and Ding's E-value of a ratio, and of its confidence limit nearer to 1."""
    ratios = np.exp(np.abs(np.log([ratio, np.clip(1.0, lower, upper)])))
    point, limit = ratios + np.sqrt(ratios * (ratios - 1))
    return float(point), float(limit)
