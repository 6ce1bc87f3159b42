"""A fit on the standardised scale, and the penalties that were tried for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.solving.stages import Stage
from drsurvey.exceptions import Note

Lams = tuple[float, ...]


@dataclass(frozen=True)
class LamPath:
    """The penalties tried for one block. A penalty with no solution has infinite loss."""

    lam: Floats
    loss: Floats
    loss_se: Floats  # the standard error of the mean over folds
    n_selected: Floats  # nonzero penalised coefficients, averaged over folds

    def near_least(self, share: float = 1e-3) -> Ints:
        """The positions whose loss is within a share of the least, which can be negative."""
        solved = np.flatnonzero(np.isfinite(self.loss))
        least = self.loss[solved].min(initial=np.inf)
        return solved[self.loss[solved] <= least + share * abs(least)]

    @property
    def best(self) -> int:
        """The position of the least loss.

        SCAD's loss is flat over ranges of lam. All rows together share the folds' solution more
        surely in the middle of such a range than at its ends.
        """
        tied = self.near_least()
        return int(tied[len(tied) // 2]) if len(tied) else 0

    def choice(self, role: str, n_equations: int) -> int:
        """The position to use.

        Past the outcome models' real terms the loss is nearly flat, and its least value can lie
        among dozens of noise terms. They get the largest lam that loses at most one equation's
        share of the loss, and at most 1%.
        """
        if role != "outcome":
            return self.best
        return int(min(self.near_least(min(0.01, 1 / n_equations)), default=0))

    @property
    def cut_short(self) -> bool:
        """Whether the loss was still falling when the equations ceased to have a solution."""
        after = max(self.near_least(), default=-1) + 1
        return bool(after < len(self.loss) and np.isinf(self.loss[after:]).all())


@dataclass(frozen=True)
class Solution:
    """Coefficients that solve the stages' equations, on the standardised scale."""

    stages: tuple[Stage, ...]
    coefs: Coefs
    residual: float
    paths: tuple[LamPath | None, ...] = ()
    notes: tuple[Note, ...] = ()
    penalised: Solution | None = None  # the solution whose columns a refit uses

    @property
    def selected(self) -> dict[str, Bools]:
        source = self.penalised or self
        return {
            model: active
            for stage in source.stages
            for model, active in stage.named(stage.active(stage.theta(source.coefs))).items()
        }

    @property
    def lam(self) -> Lams:
        return tuple(stage.lam for stage in (self.penalised or self).stages)
