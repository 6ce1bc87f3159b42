"""Inverse links and their reciprocals, with two derivatives that are stable in the tails.

Each function returns its value and its derivatives in the linear predictor, up to `order`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from drsurvey._typing import Floats

CurveFunction = Callable[[Floats, int], list[Floats]]

# Rows that a fold leaves out are multiplied by zero, so they must stay finite wherever they are.
_MAX_EXPONENT = 100.0


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(eta, _MAX_EXPONENT))


def _identity(eta: Floats, order: int) -> list[Floats]:
    return [eta] + [np.full_like(eta, slope) for slope in (1.0, 0.0)[:order]]


def _log(eta: Floats, order: int) -> list[Floats]:
    return [_exp(eta)] * (order + 1)


def _over_log(eta: Floats, order: int) -> list[Floats]:
    value = _exp(-eta)
    return [value] if order == 0 else [value, -value, value]


def _inverse(eta: Floats, order: int) -> list[Floats]:
    mean = 1 / np.where(eta > 0, eta, np.nan)
    return [mean] if order == 0 else [mean, -(mean**2), 2 * mean**3]


def _logit(eta: Floats, order: int) -> list[Floats]:
    odds_against = _exp(-eta)
    mean = 1 / (1 + odds_against)
    if order == 0:
        return [mean]
    slope = odds_against * mean * mean
    return [mean, slope] if order == 1 else [mean, slope, slope * (1 - 2 * mean)]


def _probit(eta: Floats, order: int) -> list[Floats]:
    eta = np.clip(eta, -14, 14)
    if order == 0:
        return [special.ndtr(eta)]
    density = np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)
    return [special.ndtr(eta), density, -eta * density]


def _hazard(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_MAX_EXPONENT, np.log(_MAX_EXPONENT)))


def _cloglog(eta: Floats, order: int) -> list[Floats]:
    hazard = _hazard(eta)
    if order == 0:
        return [-np.expm1(-hazard)]
    slope = hazard * np.exp(-hazard)
    return [-np.expm1(-hazard), slope, slope * (1 - hazard)]


def _over_cloglog_complement(eta: Floats, order: int) -> list[Floats]:
    hazard = _hazard(eta)
    value = np.exp(hazard)
    return [value] if order == 0 else [value, value * hazard, value * hazard * (1 + hazard)]


def _over_logit(eta: Floats, order: int) -> list[Floats]:
    odds = _exp(-eta)
    return [1 + odds] if order == 0 else [1 + odds, -odds, odds]


def _over_logit_complement(eta: Floats, order: int) -> list[Floats]:
    odds = _exp(eta)
    return [1 + odds, odds, odds]


def _reciprocal(values: list[Floats]) -> list[Floats]:
    over = 1 / values[0]
    if len(values) == 1:
        return [over]
    ratio = values[1] * over
    if len(values) == 2:
        return [over, -ratio * over]
    return [over, -ratio * over, (2 * ratio**2 - values[2] * over) * over]


def _over_probit_complement(eta: Floats, order: int) -> list[Floats]:
    return [(-1) ** k * value for k, value in enumerate(_reciprocal(_probit(-eta, order)))]


@dataclass(frozen=True)
class Link:
    """A link function, and the curves of its inverse that estimating equations are made of."""

    forward: Callable[[float], float]
    mean: CurveFunction
    _over: CurveFunction | None = None
    _over_complement: CurveFunction | None = None

    def over(self, eta: Floats, order: int) -> list[Floats]:
        """1 / mean."""
        return self._over(eta, order) if self._over else _reciprocal(self.mean(eta, order))

    def over_complement(self, eta: Floats, order: int) -> list[Floats]:
        """1 / (1 - mean)."""
        if self._over_complement:
            return self._over_complement(eta, order)
        mean, *slopes = self.mean(eta, order)
        return _reciprocal([1 - mean, *(-slope for slope in slopes)])


LINKS = {
    "identity": Link(float, _identity),
    "log": Link(np.log, _log, _over_log),
    "inverse": Link(np.reciprocal, _inverse),
    "logit": Link(special.logit, _logit, _over_logit, _over_logit_complement),
    "probit": Link(special.ndtri, _probit, None, _over_probit_complement),
    "cloglog": Link(lambda p: np.log(-np.log1p(-p)), _cloglog, None, _over_cloglog_complement),
}
