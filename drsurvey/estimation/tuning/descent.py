"""Penalised fits on all rows: down each block's path to its lam, then all blocks together."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.solving.alternation import TOLERANCE, solve_stages
from drsurvey.estimation.solving.failure import NoSolution
from drsurvey.estimation.solving.penalties import per_coefficient
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.folds import cross_validate
from drsurvey.estimation.tuning.path import PATH_TOLERANCE, LamPath, grid
from drsurvey.estimation.tuning.solution import Solution
from drsurvey.exceptions import ConvergenceWarning, Note

# Equations this near zero need no penalised coefficient, and so no path.
_NEGLIGIBLE = 1e-7


class _Descent:
    """One block's way down its path on all rows, from `null`, the other blocks held at `coefs`."""

    def __init__(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> None:
        self.stage, self.equations = stage, stage.equations(problem, coefs)
        self.system = self.equations.under(problem.weights)
        self.solver = stage.start(self.system, stage.theta(null))
        if not self.solver.solve(per_coefficient(np.inf, stage.factor), _NEGLIGIBLE):
            raise NoSolution(replace(stage, lam=np.inf), self.system, self.solver.last_tried)
        self.null = self.solver.theta
        penalised = stage.factor > 0
        largest = (np.abs(self.solver.value[penalised]) / stage.factor[penalised]).max(initial=0)
        self.grid = grid(stage.block.role, largest) if largest > _NEGLIGIBLE else np.zeros(0)

    def tune(self, folds: dict[str, Ints], tick: Callable[[], object]) -> LamPath | None:
        if not len(self.grid):
            return None
        return cross_validate(
            self.equations,
            lambda system: self.stage.start(system, self.null),
            self.stage.factor,
            self.grid,
            folds,
            tick,
        )

    def _reach(self, lam: float) -> bool:
        tol = max(PATH_TOLERANCE * lam, 1e-4 * (lam == 0), TOLERANCE)
        return self.solver.solve(per_coefficient(lam, self.stage.factor), tol)

    def down_to(self, lam: float) -> Floats:
        """SCAD's equations can have several roots; the path from the null model picks one."""
        failures = 0
        for step in self.grid[self.grid > lam * (1 + 1e-9)] if lam else ():
            failures = 0 if self._reach(step) else failures + 1
            if failures == 2:
                break
        if not self._reach(lam):
            raise NoSolution(replace(self.stage, lam=lam), self.system, self.solver.last_tried)
        return self.solver.theta

    def down_to_noise(self) -> Floats:
        """A rough fit without cross-validation: stop where noise alone would begin to enter."""
        if len(self.grid):
            factor = self.stage.factor
            penalised = (factor > 0) & np.isfinite(factor)
            noise = self.system.noise(self.null)[penalised] / factor[penalised]
            level = np.median(noise) * np.sqrt(2 * np.log(2 * len(noise)))
            for step in self.grid[self.grid > max(level, 0.05 * self.grid[0])]:
                before = self.solver.theta
                solved = self._reach(step)
                if not solved or self.stage.saturates(self.solver.theta, self.equations.problem):
                    return before
        return self.solver.theta

    def clearly_unsolved(self) -> bool:
        """Whether some equation is further from zero than chance would put the largest of them."""
        scored = np.isfinite(self.stage.factor)
        noise = np.maximum(self.system.noise(self.solver.theta)[scored], 1e-6)
        z = np.abs(self.solver.value[scored]) / noise
        return bool(z.max() > np.sqrt(2 * np.log(z.size)) + 2)

    def obstacle_below(self, lam: float) -> NoSolution | None:
        """The failure, if all rows together cannot go a few steps further down the path."""
        smaller = self.grid[self.grid < lam][:4]
        solved = [self._reach(step) for step in smaller]
        theta = self.solver.theta
        if self.stage.saturates(theta, self.equations.problem):
            return NoSolution(self.stage, self.system, theta, direction=theta)
        if not solved or solved[-1]:
            return None
        return NoSolution(replace(self.stage, lam=smaller[-1]), self.system, self.solver.last_tried)


def _pilot(stages: Sequence[Stage], problem: Problem, null: Coefs) -> dict[str, Floats]:
    """Where later blocks are held while the earlier ones that depend on them are tuned.

    Under a nonlinear link the outcome models' slopes scale the weighting equations. A lam tuned
    with those models at their intercepts would be too large for the equations of the final fit.
    """
    coefs = dict(null)
    for k, stage in enumerate(stages):
        if any(earlier.depends_on(stage) for earlier in stages[:k]):
            coefs.update(stage.named(_Descent(stage, problem, null, null).down_to_noise()))
    return coefs


def at_given(
    stages: Sequence[Stage], problem: Problem, null: Coefs, lam: Sequence[float]
) -> Solution:
    stages = tuple(replace(stage, lam=value) for stage, value in zip(stages, lam, strict=True))
    coefs = _pilot(stages, problem, null)
    for stage in stages:
        coefs.update(stage.named(_Descent(stage, problem, null, coefs).down_to(stage.lam)))
    return Solution(stages, *solve_stages(stages, problem, problem.weights, coefs))


class _Choice:
    """A block's place on its cross-validated path. It moves up when the fit has no root there."""

    def __init__(self, path: LamPath | None, stage: Stage) -> None:
        self.path, n_equations = path, int(np.isfinite(stage.factor).sum())
        self.position = 0 if path is None else path.choice(stage.block.role, n_equations)
        self.failure: NoSolution | None = None  # what first made it move

    def lam(self, stage: Stage) -> float:
        if self.path is not None:
            return float(self.path.lam[self.position])
        return _NEGLIGIBLE if ((stage.factor > 0) & np.isfinite(stage.factor)).any() else 0.0

    def move_up(self, failure: NoSolution) -> None:
        if not self.position:
            raise self.failure or failure
        self.position, self.failure = self.position - 1, self.failure or failure

    @property
    def is_forced(self) -> bool:
        return self.path is not None and (self.failure is not None or self.path.cut_short)

    def review(self, descent: _Descent) -> Note:
        """Say that lam was forced upward, or raise if that merely hides separation."""
        path, block = self.path, descent.stage.block
        assert path is not None
        loss, least = path.loss[self.position], path.loss[path.best]
        if descent.clearly_unsolved():
            if self.failure and self.position not in path.near_least(1.0):
                raise self.failure
            if path.cut_short and (obstacle := descent.obstacle_below(path.lam[self.position])):
                raise obstacle
        # Within a standard error of the best, the larger penalty is as good a choice.
        harmless = not path.cut_short and loss <= least + path.loss_se[path.best]
        text = (
            f"The penalty of the {block.role} models ({', '.join(block.models)}) is larger than "
            "cross-validation would have it, because smaller ones gave equations with no "
            "solution. Terms that matter may have been left out: check balance(), and merge rare "
            "levels or coarsen terms with few rows in an arm."
        )
        return Note(text, None if harmless else ConvergenceWarning)


def tuned(
    stages: Sequence[Stage],
    problem: Problem,
    null: Coefs,
    folds: dict[str, Ints],
    tick: Callable[[], object],
) -> Solution:
    """Cross-validate each block in turn, the earlier ones held at their solutions.

    Passing the chosen penalties to `at_given` gives the same solution.
    """
    stages, blocks = list(stages), [stage.block for stage in stages]
    pilot = _pilot(stages, problem, null)
    choices: list[_Choice] = []
    while True:
        coefs, doubtful = dict(pilot), []
        try:
            for k, stage in enumerate(stages):
                descent = _Descent(stage, problem, null, coefs)
                if k == len(choices):
                    choices.append(_Choice(descent.tune(folds, tick), stage))
                stages[k] = replace(stage, lam=choices[k].lam(stage))
                coefs.update(stage.named(descent.down_to(stages[k].lam)))
                if choices[k].is_forced:
                    doubtful.append((choices[k], descent))
            coefs, residual = solve_stages(stages, problem, problem.weights, coefs)
        except NoSolution as failure:
            k = blocks.index(failure.stage.block)
            if k == len(choices):
                raise
            choices[k].move_up(failure)
            del choices[k + 1 :]
        else:
            notes = tuple(choice.review(descent) for choice, descent in doubtful)
            return Solution(tuple(stages), coefs, residual, tuple(c.path for c in choices), notes)
