"""Newton's method for penalised estimating equations, and the paper's variant of it (LQA)."""

from __future__ import annotations

import copy

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.estimation.equations.blocks import System
from drsurvey.estimation.solving.active_set import NoStep, solve, solve_linearised
from drsurvey.estimation.solving.penalties import Penalty

# Iteration limits: a loose tolerance is met in a few steps if there is a root at all.
_ROUGH, _ROUGH_STEPS, _PRECISE_STEPS = 1e-4, 30, 100
_SHORTEST_STEP = 1e-4
# Relative errors of the linearisation at which a step is rejected, or the Jacobian recomputed.
_REJECT, _RENEW = 0.8, 0.3
# With no more columns than this, a Jacobian on all of them is cheaper than one that keeps growing.
FEW_COLUMNS = 100
_LQA_EPSILON = 1e-6
_LQA_ITERATIONS = 2000
_LQA_RIDGE = 0.01


class Newton:
    """A damped quasi-Newton solver for a sequence of penalties, each warm-started from the last.

    The Jacobian is kept, with Broyden's updates, for as long as it predicts the steps well. The
    last one that was computed is also put in a list that the solvers of several folds can share.
    """

    def __init__(self, system: System, penalty: Penalty, theta: Floats) -> None:
        self.penalty = penalty
        self.theta = self.last_tried = theta
        self._columns: Ints = np.arange(0)
        self._jacobian: Floats | None = None
        self._shared: list[tuple[Ints, Floats]] = []
        self._last_used: Floats | None = None
        self.switch_to(system)

    def copy(self) -> Newton:
        """An independent solver in the same state."""
        clone = copy.copy(self)
        clone._shared = list(self._shared)
        return clone

    def share_jacobians_with(self, other: Newton) -> None:
        """Let either try the other's newest Jacobian before it computes its own."""
        self._shared = other._shared

    def switch_to(self, system: System) -> None:
        """Continue with a similar system, keeping the coefficients and the Jacobian."""
        self.system = system
        self.value = system.value(self.theta)

    def residual(self, lam: Floats) -> float:
        """The largest violation of the KKT conditions."""
        return float(self.penalty.violation(self.value, self.theta, lam).max())

    def solve(self, lam: Floats, tol: float) -> bool:
        """Bring the residual within `tol`. On failure, restore the last root and return False."""
        before = self.theta, self.value
        try:
            self._iterate(lam, tol)
        except NoStep:
            self.last_tried, self._jacobian = self.theta, None
            self.theta, self.value = before
            return False
        return True

    def _iterate(self, lam: Floats, tol: float) -> None:
        length = 1.0
        for count in range(_ROUGH_STEPS if tol > _ROUGH else _PRECISE_STEPS):
            violation = self.penalty.violation(self.value, self.theta, lam)
            worst = violation.max()
            if worst <= tol:
                return
            if not np.isfinite(worst):
                break
            fresh = self._update_working_set(violation, lam, tol)
            # Full steps can oscillate between the roots of successive linearisations.
            longest = 0.5 if count > 12 and count % 3 else 1.0
            try:
                length = self._step(lam, tol, min(longest, 4 * length), fresh)
            except NoStep:
                if fresh:
                    raise
                self._jacobian = None
        raise NoStep

    def _update_working_set(self, violation: Floats, lam: Floats, tol: float) -> bool:
        """Renew the Jacobian if it is stale or lacks a needed column. True if it was computed."""
        needed = violation.max(axis=0) > tol
        needed[self._columns] = False
        if self._jacobian is not None and not needed.any():
            return False
        active = ((self.theta != 0) | (lam == 0)).any(axis=0)
        if self._reuse_shared(active | (violation.max(axis=0) > tol)):
            return False
        nearness = np.where(active, 0, (np.abs(self.value) / lam).max(axis=0))
        near = np.flatnonzero(nearness > 0.6)
        room = max(40, active.sum())
        active[near[np.argsort(-nearness[near])[:room]]] = True
        if len(active) <= FEW_COLUMNS and 2 * active.sum() > len(active):
            active = np.isfinite(lam).any(axis=0) | active
        self._columns = np.flatnonzero(active)
        self._jacobian = self._last_used = self.system.jacobian(self.theta, self._columns)
        self._shared[:] = [(self._columns, self._jacobian)]
        return True

    def _reuse_shared(self, needed: Bools) -> bool:
        """Adopt the shared Jacobian, if it is new to this solver and has the needed columns."""
        for columns, jacobian in self._shared:
            if jacobian is not self._last_used and needed[columns].sum() == needed.sum():
                self._columns, self._jacobian, self._last_used = columns, jacobian, jacobian
                return True
        return False

    def _target(self, value: Floats, theta: Floats, lam: Floats, tol: float) -> Floats:
        """The root of the linearised, penalised equations."""
        assert self._jacobian is not None
        return solve_linearised(self._jacobian, value, theta, self.penalty, lam, 0.3 * tol)

    def _step(self, lam: Floats, tol: float, length: float, fresh: bool) -> float:
        """Step toward the linearised root, backtracking until the linearisation is accurate."""
        columns, jacobian = self._columns, self._jacobian
        assert jacobian is not None
        value, start = self.value.take(columns, 1).ravel(), self.theta.take(columns, 1).ravel()
        target = self._target(value, start, lam.take(columns, 1).ravel(), tol)
        while length >= _SHORTEST_STEP:
            end = target if length == 1 else start + length * (target - start)
            theta = np.zeros(self.theta.shape)
            theta[:, columns] = end.reshape(len(theta), -1)
            new_value, step = self.system.value(theta), end - start
            predicted = jacobian @ step
            error = new_value.take(columns, 1).ravel() - value - predicted
            size = np.sqrt(error @ error)
            relative = 0.0 if size < 0.1 * tol else size / np.sqrt(predicted @ predicted)
            if relative <= _REJECT:
                self.theta, self.value = theta, new_value
                if relative > _RENEW:
                    self._jacobian = None
                elif relative:
                    self._jacobian = jacobian + np.outer(error, step / (step @ step))
                return length
            if not fresh:
                break
            length *= 0.5 if relative < 4 else 0.2
        raise NoStep


class _Ridge:
    """A system with a ridge penalty, which has a root even where the system itself has none."""

    def __init__(self, system: System, strength: Floats) -> None:
        self._system, self._strength = system, strength

    def value(self, theta: Floats) -> Floats:
        return self._system.value(theta) + self._strength * theta

    def jacobian(self, theta: Floats, columns: Ints) -> Floats:
        return self._system.jacobian(theta, columns) + np.diag(self._strength[:, columns].ravel())


class LocalQuadratic(Newton):
    """The paper's solver: Newton steps on a local quadratic approximation (LQA) of the penalty.

    The penalty's derivative q is replaced by q theta / (epsilon + |theta|). That cannot move a
    coefficient away from zero, so each lam starts from a ridge solution. It cannot reach zero
    either, so small coefficients are set to zero, and the result must then pass the same check of
    the KKT conditions as any other.
    """

    _ridge: Floats | None = None

    def solve(self, lam: Floats, tol: float) -> bool:
        if self.residual(lam) <= tol:
            return True
        penalised = (lam > 0) & np.isfinite(lam)
        if penalised.any() and not self.theta[penalised].any():
            if self._ridge is None:
                system = _Ridge(self.system, _LQA_RIDGE * penalised)
                ridge = Newton(system, self.penalty, self.theta)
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
        for _ in range(_LQA_ITERATIONS):
            # A zero coefficient that violates its KKT condition restarts from its own Newton step.
            excess = np.where(theta == 0, np.maximum(np.abs(value) - lam, 0), 0)
            theta = np.where(excess > 0, -np.sign(value) * excess / matrix.diagonal(), theta)
            active = np.flatnonzero((theta != 0) | (lam == 0))
            size = np.abs(theta[active])
            sigma = self.penalty.derivative(size, lam[active]) / (_LQA_EPSILON + size)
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
