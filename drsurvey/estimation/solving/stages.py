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
    """A block with all that says what its solution is and how to find it."""

    block: Block
    mixer: Floats  # premultiplies the equations
    factor: Floats  # multiplies lam for each coefficient: 0 is unpenalised, inf is left out
    lam: float = 0.0
    penalty: Penalty = Penalty()
    solver: type[Newton] = Newton
    ridge: Floats | None = None  # times each coefficient, it is added to its equation

    @property
    def thresholds(self) -> Floats:
        return per_coefficient(self.lam, self.factor)

    def theta(self, coefs: Coefs) -> Floats:
        return np.array([coefs[model] for model in self.block.models])

    def named(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.block.models, theta, strict=True))

    def active(self, theta: Floats) -> Bools:
        return (theta != 0) | (self.thresholds == 0)

    def equations(self, problem: Problem, coefs: Coefs) -> Equations:
        return self.block.bind(problem, coefs, self.mixer, self.ridge)

    def start(self, system: System, theta: Floats) -> Newton:
        return self.solver(system, self.penalty, theta)

    def depends_on(self, other: Stage) -> bool:
        models = {f.model for terms in self.block.equations for t in terms for f in t.factors}
        return other is not self and not models.isdisjoint(other.block.models)

    def saturates(self, theta: Floats, problem: Problem) -> bool:
        """Whether the coefficients are as large as separation makes them."""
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
    mixer = block_diag(*(stage.mixer for stage in stages))
    thresholds = np.vstack([stage.thresholds for stage in stages])
    ridge = np.vstack([np.zeros(s.factor.shape) if s.ridge is None else s.ridge for s in stages])
    return replace(stages[0], block=block, mixer=mixer, factor=thresholds, lam=1.0, ridge=ridge)
