"""A block of equations with its penalty and its solver."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.blocks import Block, Equations, System
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.solving.newton import Newton
from drsurvey.estimation.solving.penalties import Penalty, per_coefficient

# A linear predictor with this standard deviation puts most fitted means where a link is flat.
_SATURATING = 4.0


@dataclass(frozen=True)
class Stage:
    """A block of equations, with everything that defines its solution and how to find it.

    Attributes
    ----------
    block : Block
        The equations.
    preconditioner : ndarray
        The matrix that premultiplies them, so that each is paired with its own model.
    factor : ndarray
        The penalty factor of each coefficient: 0 exempts it, and infinity fixes it at zero.
    lam : float
        The size of the penalty.
    penalty : Penalty
        Its shape.
    solver : type
        `Newton` or a subclass.
    ridge : ndarray or None
        The ridge of each coefficient: ridge * coefficient is added to its equation.
    """

    block: Block
    preconditioner: Floats
    factor: Floats
    lam: float = 0.0
    penalty: Penalty = Penalty()
    solver: type[Newton] = Newton
    ridge: Floats | None = None

    @property
    def thresholds(self) -> Floats:
        """Each coefficient's own lam."""
        return per_coefficient(self.lam, self.factor)

    @property
    def penalised(self) -> Bools:
        """The coefficients that the penalty applies to: neither exempt nor excluded."""
        return (self.factor > 0) & np.isfinite(self.factor)

    def theta(self, coefs: Coefs) -> Floats:
        """The block's coefficients as an array, models by columns."""
        return np.array([coefs[model] for model in self.block.models])

    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `theta`: the array's rows by model."""
        return dict(zip(self.block.models, theta, strict=True))

    def active(self, theta: Floats) -> Bools:
        """The active set: coefficients that are nonzero or unpenalised."""
        return (theta != 0) | (self.thresholds == 0)

    def equations(self, problem: Problem, coefs: Coefs) -> Equations:
        return self.block.bind(problem, coefs, self.preconditioner, self.ridge)

    def start(self, system: System, theta: Floats) -> Newton:
        return self.solver(system, self.penalty, theta)

    def depends_on(self, other: Stage) -> bool:
        """Whether these equations involve the other stage's models."""
        models = {f.model for term in self.block.terms for f in term.factors}
        return other is not self and not models.isdisjoint(other.block.models)

    def saturates(self, theta: Floats, problem: Problem) -> bool:
        """Whether a linear predictor varies so widely as to indicate separation."""
        arms = [problem.segments[arm] for arm in problem.arms]
        variances = (arm.var(arm.x.predictor(coef)) for arm in arms for coef in theta)
        return not self.block.is_linear and max(variances) > _SATURATING**2

    def unpenalised_on(self, columns: Bools) -> Stage:
        factor = np.where(columns & np.isfinite(self.factor), 0.0, np.inf)
        return replace(self, factor=factor, lam=0.0, ridge=None)


def merge(stages: Sequence[Stage]) -> Stage:
    """All blocks as one, cross-derivatives included."""
    block = Block(
        tuple(model for stage in stages for model in stage.block.models),
        tuple(terms for stage in stages for terms in stage.block.equations),
    )
    thresholds = np.vstack([stage.thresholds for stage in stages])
    ridge = np.vstack([np.zeros(s.factor.shape) if s.ridge is None else s.ridge for s in stages])
    preconditioner = block_diag(*(stage.preconditioner for stage in stages))
    return Stage(block, preconditioner, thresholds, 1.0, stages[0].penalty, stages[0].solver, ridge)
