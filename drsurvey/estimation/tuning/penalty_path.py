"""Following one block's regularisation path on all rows, with warm starts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.solving.alternation import TOLERANCE
from drsurvey.estimation.solving.newton import Newton
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.estimation.solving.penalties import per_coefficient
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.constants import TUNING

# K-fold grids: the usual length, and the last lam as a share of the first.
_GRIDS = {"weighting": (15, 0.03), "outcome": (20, 0.01)}
# Equations this close to zero at the null model need no penalised coefficient, and so no path.
NEGLIGIBLE = 1e-7


class PathFollower:
    """Solves a block at decreasing penalties, from its null model, with other blocks at `coefs`.

    SCAD's equations can have several roots, and the path from the null model picks one. `grid`
    starts at the least lam that selects nothing. It has twice the usual length, because large
    samples can use the smaller penalties. The solver's state after each step is kept.
    """

    def __init__(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> None:
        self.problem, self.fixed = problem, coefs
        self._begin(stage, stage.theta(null))
        if not self.solver.solve(per_coefficient(np.inf, stage.factor), NEGLIGIBLE):
            raise self.failure(np.inf)
        self.null = self.solver.theta
        penalised = stage.factor > 0
        largest = (np.abs(self.solver.value[penalised]) / stage.factor[penalised]).max(initial=0)
        count, share = _GRIDS[stage.block.role]
        steps = np.arange(2 * count if largest > NEGLIGIBLE else 0)
        self.grid = largest * share ** (steps / (count - 1))

    def _begin(self, stage: Stage, theta: Floats) -> None:
        self.stage, self.equations = stage, stage.equations(self.problem, self.fixed)
        self.system = self.equations.weighted_by(self.problem.weights)
        self.solver = stage.start(self.system, theta)
        self._history: list[tuple[Newton, bool]] = []

    def failure(self, lam: float) -> NoSolution:
        return NoSolution(replace(self.stage, lam=lam), self.system, self.solver.last_tried)

    def reach(self, lam: float) -> bool:
        """Solve at one lam from the current point, to the path's tolerance. True if solved."""
        tol = max(TUNING.path_tolerance * lam, 1e-4 * (lam == 0), TOLERANCE)
        return self.solver.solve(per_coefficient(lam, self.stage.factor), tol)

    def walk(self, above: float = 0.0) -> Iterator[tuple[float, bool]]:
        """Yield each lam of the grid and whether it has a root, until two in a row have none.

        A second walk replays the kept states, and solves nothing again.
        """
        failures = 0
        for k, lam in enumerate(self.grid[self.grid > above * (1 + 1e-9)]):
            if k == len(self._history):
                solved = self.reach(lam)
                self._history.append((self.solver.copy(), solved))
            else:
                self.solver, solved = self._history[k][0].copy(), self._history[k][1]
            yield lam, solved
            failures = 0 if solved else failures + 1
            if failures == 2:
                return

    def down_to(self, lam: float) -> Floats:
        """The coefficients at `lam`, reached along the path. Raises `NoSolution`."""
        if self._history:
            self.solver = self.stage.start(self.system, self.null)
        for _ in self.walk(lam) if lam else ():
            pass
        if not self.reach(lam):
            raise self.failure(lam)
        return self.solver.theta

    def finish(self, lam: float) -> Floats:
        """The block's final coefficients, after which `stage` has its final equations."""
        return self.down_to(lam)
