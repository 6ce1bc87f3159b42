"""Newton's method for penalised estimating equations, on a working set of columns."""

from __future__ import annotations

import copy

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.estimation.equations.blocks import System
from drsurvey.estimation.solving.active_set import NoStep, solve_linearised
from drsurvey.estimation.solving.penalties import Penalty

# Iteration limits: a loose tolerance is met in a few steps if there is a root at all.
_ROUGH, _ROUGH_STEPS, _PRECISE_STEPS = 1e-4, 30, 100
_SHORTEST_STEP = 1e-4
# Relative errors of the linearisation at which a step is rejected, or the Jacobian recomputed.
_REJECT, _RENEW = 0.8, 0.3
# With no more columns than this, a Jacobian on all of them is cheaper than one that keeps growing.
FEW_COLUMNS = 100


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
            share = 0.0 if size < 0.1 * tol else size / np.sqrt(predicted @ predicted)
            if share <= _REJECT:
                self.theta, self.value = theta, new_value
                if share > _RENEW:
                    self._jacobian = None
                elif share:
                    self._jacobian = jacobian + np.outer(error, step / (step @ step))
                return length
            if not fresh:
                break
            length *= 0.5 if share < 4 else 0.2
        raise NoStep
