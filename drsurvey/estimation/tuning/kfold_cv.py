"""The paper's rule: its equations as they are, and the lam that random folds prefer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.folds import Fold, cross_validate
from drsurvey.estimation.tuning.penalty_path import Descent
from drsurvey.estimation.tuning.search import Choice


@dataclass
class PaperRule:
    folds: list[Fold]
    tick: Callable[[], object]

    def begin(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> Descent:
        return Descent(stage, problem, null, coefs)

    def rough(self, descent: Descent) -> Floats:
        """Stop where noise alone would begin to enter."""
        theta, stage = descent.null, descent.stage
        if len(descent.grid):
            penalised = (stage.factor > 0) & np.isfinite(stage.factor)
            noise = descent.system.noise(theta)[penalised] / stage.factor[penalised]
            level = np.median(noise) * np.sqrt(2 * np.log(2 * len(noise)))
            for _, solved in descent.walk(max(level, 0.05 * descent.grid[0])):
                if not solved or stage.saturates(descent.solver.theta, descent.problem):
                    break
                theta = descent.solver.theta
        return theta

    def choose(self, descent: Descent) -> Choice:
        stage = descent.stage
        path = cross_validate(
            descent.equations,
            lambda system: stage.start(system, descent.null),
            stage.factor,
            descent.grid,
            self.folds,
            self.tick,
        )
        position = path.choice(stage.block.role, int(np.isfinite(stage.factor).sum()))
        return Choice(path, float(path.lam[position]))

    def is_harmless(self, choice: Choice, descent: Descent) -> bool:
        """Raise if the larger penalty merely hides separation."""
        path = choice.path
        assert path is not None
        position = int(np.count_nonzero(path.lam > choice.lam))
        if _clearly_unsolved(descent):
            if choice.failure and position not in path.near_least(1.0):
                raise choice.failure
            if path.cut_short and (obstacle := _obstacle_below(descent, choice.lam)):
                raise obstacle
        # Within a standard error of the best, the larger penalty is as good a choice.
        limit = path.loss[path.best] + path.loss_se[path.best]
        return bool(not path.cut_short and path.loss[position] <= limit)


def _clearly_unsolved(descent: Descent) -> bool:
    """Whether some equation is further from zero than chance would put the largest of them."""
    scored = np.isfinite(descent.stage.factor)
    noise = np.maximum(descent.system.noise(descent.solver.theta)[scored], 1e-6)
    z = np.abs(descent.solver.value[scored]) / noise
    return bool(z.max() > np.sqrt(2 * np.log(z.size)) + 2)


def _obstacle_below(descent: Descent, lam: float) -> NoSolution | None:
    """The failure, if all rows together cannot go a few steps further down the path."""
    smaller = descent.grid[descent.grid < lam][:4]
    solved = [descent.reach(step) for step in smaller]
    theta = descent.solver.theta
    if descent.stage.saturates(theta, descent.problem):
        return NoSolution(descent.stage, descent.system, theta, direction=theta)
    return None if not solved or solved[-1] else descent.failure(smaller[-1])
