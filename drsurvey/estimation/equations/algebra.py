"""The algebra in which estimators are written: sums over rows of products of curves.

A `Summand` is a sum over one segment of rows (an arm of the sample, or the survey) of a product of
`Curve`s, each a function of one working model's linear predictor. The set is closed under
differentiation, so an estimator's bias-reduced equations and every Jacobian follow from its
definition.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.links import LINKS
from drsurvey.estimation.equations.matrices import Columns

Coefs = Mapping[str, Floats]


@dataclass(frozen=True)
class Segment:
    """Rows that enter the equations alike."""

    x: Columns
    y: Floats | None = None
    exposure: Floats | None = None  # how much of its outcome each row shows, if rows differ

    @property
    def size(self) -> int:
        return self.x.shape[1]


class Curve(NamedTuple):
    """The `order`th derivative of a curve of one model's linear predictor.

    The curves are "mean", "over" (1 / mean), "over_complement" (1 / (1 - mean)) and "residual"
    (outcome - mean). `OUTCOME` and `EXPOSURE` are the factors that belong to no model.
    """

    model: str
    link: str
    curve: str
    order: int = 0

    @property
    def is_linear(self) -> bool:
        return self.link == "identity" and self.curve in ("mean", "residual")


OUTCOME = Curve("", "", "outcome")
EXPOSURE = Curve("", "", "exposure")


class Summand(NamedTuple):
    segment: str
    factors: tuple[Curve, ...] = ()
    coef: float = 1.0


Total = tuple[Summand, ...]


def scaled(terms: Iterable[Summand], coef: float) -> Total:
    return tuple(term._replace(coef=coef * term.coef) for term in terms)


@lru_cache(maxsize=1024)
def derivative(terms: Total, model: str) -> Total:
    """Differentiate in one model's linear predictor, by the product rule."""
    result = []
    for segment, factors, coef in terms:
        for position, factor in enumerate(factors):
            if factor.model != model:
                continue
            sign = -1 if factor.curve == "residual" else 1
            curve = "mean" if factor.curve == "residual" else factor.curve
            slope = factor._replace(curve=curve, order=factor.order + 1)
            middle = () if factor.is_linear else (slope,)
            product = factors[:position] + middle + factors[position + 1 :]
            result.append(Summand(segment, product, sign * coef))
    return tuple(result)


class RowValues:
    """Factors evaluated on one segment at given coefficients, each curve computed once."""

    def __init__(self, segment: Segment, coefs: Coefs) -> None:
        self._segment = segment
        self._coefs = coefs
        self._predictors: dict[str, Floats] = {}
        self._curves: dict[tuple[str, str], list[Floats]] = {}

    def factor(self, factor: Curve) -> Floats:
        model, link, curve, order = factor
        if curve == "exposure":
            assert self._segment.exposure is not None
            return self._segment.exposure
        if curve in ("outcome", "residual"):
            y = self._segment.y
            assert y is not None
            return y if curve == "outcome" else y - self.factor(Curve(model, link, "mean"))
        values = self._curves.get((model, curve), [])
        if len(values) <= order:
            if model not in self._predictors:
                self._predictors[model] = self._segment.x.predictor(self._coefs[model])
            values = getattr(LINKS[link], curve)(self._predictors[model], order)
            self._curves[model, curve] = values
        return values[order]

    def product(self, factors: Iterable[Curve], start: Floats | float = 1.0) -> Floats | float:
        for factor in factors:
            value = self.factor(factor)
            start = value if isinstance(start, float) and start == 1.0 else start * value
        return start

    def sum(self, terms: Iterable[Summand], segment: str) -> Floats:
        """Each row's share of those terms that are sums over `segment`."""
        total = np.zeros(self._segment.size)
        for term in terms:
            if term.segment == segment:
                total += self.product(term.factors, term.coef)
        return total
