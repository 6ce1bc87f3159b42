"""The paper's solver: Newton steps on a local quadratic approximation of the penalty."""

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.blocks import System
from drsurvey.estimation.solving.active_set import NoStep, solve
from drsurvey.estimation.solving.newton import Newton

_EPSILON = 1e-6
_MAX_ITERATIONS = 2000
_RIDGE = 0.01


class _Ridge:
    """A system with a ridge penalty, which has a root even where the system itself has none."""

    def __init__(self, system: System, strength: Floats) -> None:
        self._system, self._strength = system, strength

    def value(self, theta: Floats) -> Floats:
        return self._system.value(theta) + self._strength * theta

    def jacobian(self, theta: Floats, columns: Ints) -> Floats:
        return self._system.jacobian(theta, columns) + np.diag(self._strength[:, columns].ravel())


class LocalQuadratic(Newton):
    """Newton's method with the penalty's derivative q replaced by q theta / (epsilon + |theta|).

    That approximation cannot move a coefficient away from zero, so each lam starts from a ridge
    solution. It cannot reach zero either, so small coefficients are set to zero, and the result
    must then pass the same check of the KKT conditions as any other.
    """

    _ridge: Floats | None = None

    def solve(self, lam: Floats, tol: float) -> bool:
        if self.residual(lam) <= tol:
            return True
        penalised = (lam > 0) & np.isfinite(lam)
        if penalised.any() and not self.theta[penalised].any():
            if self._ridge is None:
                ridge = Newton(_Ridge(self.system, _RIDGE * penalised), self.penalty, self.theta)
                ridge.solve(np.where(penalised, 0.0, lam), 1e-4)
                self._ridge = ridge.theta
            before = self.theta, self.value
            self.theta, self._jacobian = self._ridge, None
            self.value = self.system.value(self.theta)
            if super().solve(lam, tol):
                return True
            self.theta, self.value = before
        return super().solve(lam, tol)

    def _target(self, value: Floats, theta: Floats, lam: Floats, tol: float) -> Floats:
        matrix = self._jacobian
        assert matrix is not None
        offset = value - matrix @ theta
        for _ in range(_MAX_ITERATIONS):
            # A zero coefficient that violates its KKT condition restarts from its own Newton step.
            excess = np.where(theta == 0, np.maximum(np.abs(value) - lam, 0), 0)
            theta = np.where(excess > 0, -np.sign(value) * excess / matrix.diagonal(), theta)
            active = np.flatnonzero((theta != 0) | (lam == 0))
            size = np.abs(theta[active])
            sigma = self.penalty.derivative(size, lam[active]) / (_EPSILON + size)
            theta = np.zeros(len(theta))
            theta[active] = -solve(matrix[np.ix_(active, active)] + np.diag(sigma), offset[active])
            value = matrix @ theta + offset
            # Set to zero the coefficients whose KKT conditions would hold there.
            theta[np.abs(value - matrix.diagonal() * theta) < lam * (np.abs(theta) < lam)] = 0
            value = matrix @ theta + offset
            exact = self._exact(matrix, value, theta, lam)
            if self.penalty.violation(matrix @ exact + offset, exact, lam).max() <= 0.3 * tol:
                return exact
        raise NoStep

    def _exact(self, matrix: Floats, value: Floats, theta: Floats, lam: Floats) -> Floats:
        """The iteration's limit as epsilon vanishes, if the signs and pieces stay as they are."""
        active = np.flatnonzero((theta != 0) | (lam == 0))
        size, lam = np.abs(theta[active]), lam[active]
        shrinkage = self.penalty.derivative(size, lam)
        curvature = self.penalty.concavity * ((shrinkage > 0) & (shrinkage < lam))
        exact = theta.copy()
        exact[active] -= solve(
            matrix[np.ix_(active, active)] - np.diag(curvature),
            value[active] + shrinkage * np.sign(theta[active]),
        )
        return exact
