"""Penalised linear equations, solved by an active-set method with block pivoting.

The matrix is not symmetric, so there is no objective function to minimise. Unlike coordinate
descent, pivoting does not depend on the order of the coefficients, so relabelling the arms changes
nothing.
"""

import numpy as np
from scipy.linalg.lapack import dgesv

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.solving.penalties import Penalty

_MAX_APPROXIMATIONS = 200
_MAX_PIVOTS = 100


class NoStep(Exception):
    """The linearised equations are singular, or their iteration does not converge."""


def solve(matrix: Floats, right: Floats) -> Floats:
    """Solve a linear system, or raise `NoStep`."""
    if not len(right):
        return right
    _, _, solution, info = dgesv(matrix, right)
    if info or not np.isfinite(solution.sum()):
        raise NoStep
    return solution


def _lasso(matrix: Floats, offset: Floats, shrinkage: Floats, sign: Floats) -> Floats:
    """Solve matrix @ theta + offset + shrinkage * sign(theta) = 0, from a guess at the signs."""
    free, sign = shrinkage == 0, sign.copy()
    fewest, retries = len(sign) + 1, 0
    for _ in range(_MAX_PIVOTS):
        active = ((sign != 0) | free).nonzero()[0]
        theta = np.zeros(len(sign))
        right = -offset[active] - shrinkage[active] * sign[active]
        theta[active] = solve(matrix.take(active, 0).take(active, 1), right)
        value = matrix @ theta + offset
        excess = np.where(sign == 0, np.abs(value) - shrinkage, -theta * sign)
        excess[free] = 0
        wrong = (excess > 1e-13).nonzero()[0]
        if not len(wrong):
            return theta
        # Pivoting on all violations at once is fast but can cycle; one at a time is safe.
        if len(wrong) < fewest:
            fewest, retries = len(wrong), 3
        elif retries:
            retries -= 1
        else:
            wrong = wrong[[excess[wrong].argmax()]]
        sign[wrong] = np.where(sign[wrong] == 0, -np.sign(value[wrong]), 0)
    raise NoStep


def _accelerate(
    matrix: Floats, value: Floats, theta: Floats, penalty: Penalty, lam: Floats, active: Ints
) -> Floats:
    """Move toward the root of the penalty's current linear piece, up to the nearest knot.

    With correlated columns, local linear approximation alone approaches that root at a rate near
    one, or leaves it as slowly where it is unstable.
    """
    lam, sign, size = lam[active], np.sign(theta[active]), np.abs(theta[active])
    first, last = penalty.first * lam, penalty.last * lam
    below, beyond = size < first, size >= last
    residual = value[active] + sign * penalty.derivative(size, lam)
    curved = matrix.take(active, 0).take(active, 1)
    curved.flat[:: len(active) + 1] -= penalty.concavity * ~(below | beyond)
    step = -solve(curved, residual)
    stable = step @ residual < 0
    if not stable:
        step = -step
    growth = step * sign
    ceiling = np.where(below, first, np.where(beyond, np.inf, last))
    floor = np.where(below, 0, np.where(beyond, last, first))
    room = np.where(growth > 0, ceiling - size, size - floor) / np.abs(growth)
    reach = room[(lam > 0) & (growth != 0)].min(initial=np.inf)
    length = min(reach, 1.0) if stable else reach
    if not np.isfinite(length):
        return theta
    moved = theta.copy()
    # Just past the knot, so that rounding does not decide which piece comes next.
    moved[active] += (length if length == 1 else length * (1 + 1e-6)) * step
    return moved


def solve_linearised(
    matrix: Floats, value: Floats, theta: Floats, penalty: Penalty, lam: Floats, tol: float
) -> Floats:
    """The root near `theta` of penalised linear equations with this value and Jacobian there.

    Local linear approximation reduces SCAD and MCP to a sequence of weighted lasso problems.
    """
    offset = value - matrix @ theta
    sign = np.where(theta == 0, -np.sign(value) * (np.abs(value) > lam), np.sign(theta))
    shrinkage = penalty.derivative(np.abs(theta), lam)
    for _ in range(_MAX_APPROXIMATIONS):
        theta, used = _lasso(matrix, offset, shrinkage, sign), shrinkage
        shrinkage = penalty.derivative(np.abs(theta), lam)
        active = theta.nonzero()[0]
        if shrinkage is used or np.abs((shrinkage - used)[shrinkage != used]).max(initial=0) <= tol:
            return theta
        sign = np.sign(theta)
        theta = _accelerate(matrix, matrix @ theta + offset, theta, penalty, lam, active)
        shrinkage = penalty.derivative(np.abs(theta), lam)
    raise NoStep
