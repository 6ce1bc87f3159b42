"""The penalties tried for a block, and their losses."""

from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Floats, Ints

# A path's usual number of values, and its last as a share of its first.
_GRIDS = {"weighting": (15, 0.03), "outcome": (20, 0.01)}
# Along the path a solution only has to rank the penalties, or to start the next one.
PATH_TOLERANCE = 0.02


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


def grid(role: str, largest: float) -> Floats:
    """Geometric penalties, twice the usual number: large samples can use the smaller ones."""
    count, share = _GRIDS[role]
    return largest * share ** (np.arange(2 * count) / (count - 1))
