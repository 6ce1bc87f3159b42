"""One block's way down its path of penalties, on all rows."""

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

# A path's usual number of values, and its last as a share of its first.
_GRIDS = {"weighting": (15, 0.03), "outcome": (20, 0.01)}
# Equations this near zero need no penalised coefficient, and so no path.
NEGLIGIBLE = 1e-7


class Descent:
    """It starts from the block's intercepts in `null`, with the other blocks held at `coefs`.

    SCAD's equations can have several roots. The path from the null model picks one.
    """

    def __init__(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> None:
        self.problem, self.held = problem, coefs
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
        self.stage, self.equations = stage, stage.equations(self.problem, self.held)
        self.system = self.equations.under(self.problem.weights)
        self.solver = stage.start(self.system, theta)
        # The solver as it stood after each step of the grid, and whether the step had a root.
        self._trail: list[tuple[Newton, bool]] = []

    def failure(self, lam: float) -> NoSolution:
        return NoSolution(replace(self.stage, lam=lam), self.system, self.solver.last_tried)

    def reach(self, lam: float) -> bool:
        tol = max(TUNING.path_tolerance * lam, 1e-4 * (lam == 0), TOLERANCE)
        return self.solver.solve(per_coefficient(lam, self.stage.factor), tol)

    def walk(self, above: float = 0.0) -> Iterator[tuple[float, bool]]:
        """Each lam of the grid and whether it has a root, until two in a row have none.

        A second walk solves nothing again.
        """
        failures = 0
        for k, lam in enumerate(self.grid[self.grid > above * (1 + 1e-9)]):
            if k == len(self._trail):
                solved = self.reach(lam)
                self._trail.append((self.solver.copy(), solved))
            else:
                self.solver, solved = self._trail[k][0].copy(), self._trail[k][1]
            yield lam, solved
            failures = 0 if solved else failures + 1
            if failures == 2:
                return

    def down_to(self, lam: float) -> Floats:
        if self._trail:
            self.solver = self.stage.start(self.system, self.null)
        for _ in self.walk(lam) if lam else ():
            pass
        if not self.reach(lam):
            raise self.failure(lam)
        return self.solver.theta
