"""The result of a fit on the standardised scale, and the cross-validation loss of its penalties."""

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
    """The cross-validation loss along one block's path of penalties.

    Attributes
    ----------
    lam : ndarray
        The penalties, in decreasing order.
    loss : ndarray
        Infinite where the equations have no solution.
    loss_se : ndarray
        The standard error of the mean loss over folds; NaN under leave-one-out.
    n_selected : ndarray
        The number of nonzero penalised coefficients, averaged over folds.
    """

    lam: Floats
    loss: Floats
    loss_se: Floats
    n_selected: Floats

    def near_minimum(self, share: float = 1e-3) -> Ints:
        """The positions whose loss is within a share of the minimum, which can be negative."""
        solved = np.flatnonzero(np.isfinite(self.loss))
        least = self.loss[solved].min(initial=np.inf)
        return solved[self.loss[solved] <= least + share * abs(least)]

    @property
    def best(self) -> int:
        """The position of the minimum loss; of several that tie, the middle one.

        SCAD's loss is flat over ranges of lam. The fit on all rows is more likely to share the
        folds' solution in the middle of such a range than at its ends.
        """
        tied = self.near_minimum()
        return int(tied[len(tied) // 2]) if len(tied) else 0

    def choice(self, role: str, n_equations: int) -> int:
        """The position that K-fold cross-validation chooses.

        Once the outcome models have their real terms the loss is nearly flat, and its minimum can
        include dozens of noise terms. So they get the largest lam whose loss exceeds the minimum by
        at most one equation's share, and at most 1%.
        """
        if role != "outcome":
            return self.best
        return int(min(self.near_minimum(min(0.01, 1 / n_equations)), default=0))

    @property
    def is_truncated(self) -> bool:
        """Whether the loss was still falling when the equations ceased to have a solution."""
        after = max(self.near_minimum(), default=-1) + 1
        return bool(after < len(self.loss) and np.isinf(self.loss[after:]).all())


@dataclass(frozen=True)
class Solution:
    """Coefficients that solve the stages' equations, on the standardised scale.

    Attributes
    ----------
    stages : tuple of Stage
        The equations as solved, with their penalties.
    coefs : mapping
        The coefficients of each working model.
    residual : float
        The largest violation of any equation.
    paths : tuple of LamPath or None
        For each stage, the penalties that were tried, if any.
    notes : tuple of Note
        Remarks and warnings about the tuning.
    penalised : Solution or None
        After a refit, the penalised solution that selected its columns.
    """

    stages: tuple[Stage, ...]
    coefs: Coefs
    residual: float
    paths: tuple[LamPath | None, ...] = ()
    notes: tuple[Note, ...] = ()
    penalised: Solution | None = None

    @property
    def selected(self) -> dict[str, Bools]:
        source = self.penalised or self
        named = (stage.named(stage.active(stage.theta(source.coefs))) for stage in source.stages)
        return {model: active for models in named for model, active in models.items()}

    @property
    def lam(self) -> Lams:
        return tuple(stage.lam for stage in (self.penalised or self).stages)
