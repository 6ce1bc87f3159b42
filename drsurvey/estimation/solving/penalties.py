"""Penalties, each given by its derivative, which is linear between knots."""

from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Floats


@dataclass(frozen=True)
class Penalty:
    """The derivative is lam up to `first` * lam, then falls linearly to zero at `last` * lam.

    Every coefficient has its own lam: zero leaves it unpenalised, infinity keeps it at zero.
    """

    first: float = np.inf
    last: float = np.inf

    @property
    def concavity(self) -> float:
        """How steeply the derivative falls between the knots."""
        return 0.0 if self.last == np.inf else 1 / (self.last - self.first)

    def derivative(self, size: Floats, lam: Floats) -> Floats:
        if self.last == np.inf:
            return lam
        return np.minimum(lam, np.maximum(self.last * lam - size, 0) * self.concavity)

    def violation(self, value: Floats, theta: Floats, lam: Floats) -> Floats:
        """How far each penalised equation is from its Karush-Kuhn-Tucker (KKT) condition.

        A nonzero coefficient's equation must be zero; a zero coefficient's must be within its lam.
        """
        shrinkage = self.derivative(np.abs(theta), lam)
        nonzero = np.abs(value + np.copysign(shrinkage, theta))
        return np.where(theta == 0, np.maximum(np.abs(value) - lam, 0), nonzero)


# The adaptive lasso is the lasso with a lam of its own for each coefficient.
PENALTIES = {
    "scad": Penalty(1.0, 3.7),
    "mcp": Penalty(0.0, 3.0),
    "lasso": Penalty(),
    "alasso": Penalty(),
}


def per_coefficient(lam: float | Floats, factor: Floats) -> Floats:
    """lam * factor, except that a factor of zero or infinity is kept whatever lam is."""
    fixed = (factor == 0) | np.isinf(factor)
    return np.where(fixed, factor, lam * np.where(fixed, 1.0, factor))
