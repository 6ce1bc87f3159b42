"""From an estimator and options to its coefficients: tune, descend the path, solve, refit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.estimation import tuning
from drsurvey.estimation.equations import Block, Equations
from drsurvey.estimation.estimators import Estimator
from drsurvey.estimation.failure import NoSolution
from drsurvey.estimation.lqa import LocalQuadratic
from drsurvey.estimation.penalties import PENALTIES, per_coefficient
from drsurvey.estimation.problem import SURVEY, Problem, Weights
from drsurvey.estimation.solver import Newton
from drsurvey.estimation.stages import TOLERANCE, Stage, solve_stages
from drsurvey.estimation.terms import Coefs
from drsurvey.exceptions import ConvergenceError, ConvergenceWarning, Note

SOLVERS = {"newton": Newton, "lqa": LocalQuadratic}


@dataclass(frozen=True)
class Options:
    penalty: str | None = "scad"
    lam: tuple[float, ...] | None = None  # one for each block; None cross-validates
    cv: int = 5
    keep: tuple[int, ...] = ()  # columns that are never penalised
    refit: bool = False
    solver: str = "newton"
    seed: int = 0
    support: Mapping[str, Bools] = field(default_factory=dict)  # columns that a model may use


@dataclass(frozen=True)
class Solution:
    """Coefficients that solve the stages' equations, on the standardised scale."""

    stages: tuple[Stage, ...]
    coefs: Coefs
    residual: float
    paths: tuple[tuning.Path | None, ...] = ()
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
    def lam(self) -> tuple[float, ...]:
        return tuple(stage.lam for stage in (self.penalised or self).stages)


def _null_coefs(problem: Problem, estimator: Estimator) -> dict[str, Floats]:
    intercept = np.eye(1, len(problem.names))[0]
    return {model.name: model.null_intercept * intercept for model in estimator.models}


def _mixer(block: Block, problem: Problem, null: Coefs, solver: str) -> Floats:
    """The inverse of the block's Jacobian at the intercept-only fit.

    It leaves the unpenalised roots alone, pairs each equation with its own model, and puts lam in
    the units of the coefficients. The paper's solver takes the equations as they are.
    """
    system = Equations(block, problem, null, np.eye(len(block.models))).under(problem.weights)
    jacobian = system.jacobian(np.array([null[model] for model in block.models]), np.arange(1))
    if solver == "lqa":
        return np.diag(np.sign(jacobian.diagonal())) / problem.weights[SURVEY].sum()
    return np.linalg.inv(jacobian)


def _stages(problem: Problem, estimator: Estimator, options: Options, null: Coefs) -> list[Stage]:
    factors = {}
    for model in estimator.models:
        factor = np.full(len(problem.names), 0.0 if options.penalty is None else 1.0)
        factor[[0, *options.keep]] = 0
        if model.shared_only:
            factor[problem.n_shared :] = np.inf
        if model.name in options.support:
            factor[~options.support[model.name]] = np.inf
        factors[model.name] = factor
    return [
        Stage(
            block,
            _mixer(block, problem, null, options.solver),
            np.array([factors[model] for model in block.models]),
            penalty=PENALTIES[options.penalty or "lasso"],
            solver=SOLVERS[options.solver],
        )
        for block in estimator.blocks
    ]


class _Descent:
    """One block's way down its path on all rows, the earlier blocks held at their solutions."""

    def __init__(self, stage: Stage, problem: Problem, coefs: Coefs) -> None:
        self.stage, self.equations = stage, stage.equations(problem, coefs)
        self.system = self.equations.under(problem.weights)
        self.solver = stage.start(self.system, stage.theta(coefs))
        if not self.solver.solve(per_coefficient(np.inf, stage.factor), 1e-7):
            raise NoSolution(replace(stage, lam=np.inf), self.system, self.solver.last_tried)
        self.null = self.solver.theta
        penalised = stage.factor > 0
        largest = (np.abs(self.solver.value[penalised]) / stage.factor[penalised]).max(initial=0)
        self.grid = tuning.grid(stage.block.role, largest) if largest > 1e-7 else np.zeros(0)

    def tune(self, folds: dict[str, Ints], tick: Callable[[], object]) -> tuning.Path | None:
        if not len(self.grid):
            return None
        return tuning.cross_validate(
            self.equations,
            lambda system: self.stage.start(system, self.null),
            self.stage.factor,
            self.grid,
            folds,
            tick,
        )

    def _reach(self, lam: float) -> bool:
        tol = max(tuning.PATH_TOLERANCE * lam, 1e-4 * (lam == 0), TOLERANCE)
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

    def refuse_if_blocked(self, lam: float) -> None:
        """Raise if the path ends for want of a solution while equations are still clearly off."""
        theta, value = self.solver.theta, self.solver.value
        scored = np.isfinite(self.stage.factor)
        z = np.abs(value[scored]) / np.maximum(self.system.noise(theta)[scored], 1e-6)
        if z.max() < np.sqrt(2 * np.log(z.size)) + 2:
            return
        smaller = self.grid[self.grid < lam][:4]
        solved = [self._reach(step) for step in smaller]
        if solved and not solved[-1]:
            stage = replace(self.stage, lam=smaller[-1])
            raise NoSolution(stage, self.system, self.solver.last_tried)


class _Blocked(Exception):
    """A failure that a larger penalty would only hide."""

    def __init__(self, cause: NoSolution) -> None:
        self.cause = cause


def _tuned(
    stages: list[Stage], problem: Problem, null: Coefs, options: Options, tick: Callable[[], object]
) -> Solution:
    """Cross-validate each block in turn. If the whole then has no root, raise a lam and retry."""
    folds = tuning.assign_folds(problem, options.cv, np.random.default_rng(options.seed))
    paths: dict[int, tuning.Path | None] = {}
    raised = [0] * len(stages)
    while True:
        coefs, notes = dict(null), []
        try:
            for k, stage in enumerate(stages):
                descent = _Descent(stage, problem, coefs)
                if k not in paths:
                    paths[k] = descent.tune(folds, tick)
                path = paths[k]
                lam = np.inf if path is None else float(path.lam[path.best - raised[k]])
                stages[k] = replace(stage, lam=lam if path else 1e-7)
                coefs.update(stage.named(descent.down_to(lam) if path else descent.null))
                if path is not None and (raised[k] or path.cut_short):
                    try:
                        descent.refuse_if_blocked(lam)
                    except NoSolution as failure:
                        raise _Blocked(failure) from None
                    notes.append(_short_path_note(stage, path, raised[k]))
            coefs, residual = solve_stages(stages, problem, problem.weights, coefs)
            return Solution(tuple(stages), coefs, residual, tuple(paths.values()), tuple(notes))
        except _Blocked as blocked:
            raise blocked.cause from None
        except NoSolution as failure:
            k = [stage.block for stage in stages].index(failure.stage.block)
            path = paths.get(k)
            if path is None or raised[k] >= path.best:
                raise
            raised[k] += 1
            for later in range(k + 1, len(stages)):
                paths.pop(later, None)
                raised[later] = 0


def _short_path_note(stage: Stage, path: tuning.Path, raised: int) -> Note:
    chosen = path.best - raised
    # Within a standard error of the best, the larger penalty is as good a choice.
    harmless = raised and path.loss[chosen] <= path.loss[path.best] + path.loss_se[path.best]
    return Note(
        f"The penalty of the {stage.block.role} models ({', '.join(stage.block.models)}) is "
        "larger than cross-validation would have it, because smaller ones gave equations with no "
        "solution. Terms that matter may have been left out: check balance(), and merge rare "
        "levels or coarsen terms with few rows in an arm.",
        None if harmless else ConvergenceWarning,
    )


def _at_given(stages: list[Stage], problem: Problem, null: Coefs, lam: Sequence[float]) -> Solution:
    stages = [replace(stage, lam=value) for stage, value in zip(stages, lam, strict=True)]
    coefs = dict(null)
    for stage in stages:
        coefs.update(stage.named(_Descent(stage, problem, coefs).down_to(stage.lam)))
    return Solution(tuple(stages), *solve_stages(stages, problem, problem.weights, coefs))


def _refit(solution: Solution, problem: Problem, weights: Weights, tol: float) -> Solution:
    union = np.any(list(solution.selected.values()), axis=0)
    stages = tuple(stage.unpenalised_on(union) for stage in solution.stages)
    coefs, residual = solve_stages(stages, problem, weights, solution.coefs, tol)
    return replace(solution, stages=stages, coefs=coefs, residual=residual, penalised=solution)


def fit(
    problem: Problem,
    estimator: Estimator,
    options: Options,
    tick: Callable[[], object] = lambda: None,
) -> Solution:
    """Solve an estimator's equations, or raise `ConvergenceError`. `tick` reports progress."""
    # Trial steps may overflow or leave a link's range; the solver then shortens them.
    with np.errstate(all="ignore"):
        null = _null_coefs(problem, estimator)
        stages = _stages(problem, estimator, options, null)
        if options.penalty == "alasso":
            lasso = replace(options, penalty="lasso", lam=None, refit=False)
            pilot = fit(problem, estimator, lasso, tick).coefs
            floor = problem.n_sample**-0.5
            stages = [replace(s, factor=s.factor / (abs(s.theta(pilot)) + floor)) for s in stages]
        try:
            if options.penalty is None:
                remedy = "A penalty, such as the default SCAD, may also find one."
                _check_enough_rows(problem, stages)
                return Solution(
                    tuple(stages), *solve_stages(stages, problem, problem.weights, null)
                )
            if options.lam is None:
                remedy = "Terms in keep= must be balanced exactly." if options.keep else ""
                solution = _tuned(stages, problem, null, options, tick)
            else:
                remedy = "A larger lam, or lam='cv', may also find one."
                solution = _at_given(stages, problem, null, options.lam)
            remedy = "The penalised equations have one: refit=False reports it."
            return (
                _refit(solution, problem, problem.weights, TOLERANCE) if options.refit else solution
            )
        except NoSolution as failure:
            raise failure.explain(problem, remedy) from None


def _check_enough_rows(problem: Problem, stages: Sequence[Stage]) -> None:
    columns = max((int(np.isfinite(s.factor).sum(axis=1).max()) for s in stages), default=0)
    if columns >= problem.smallest_arm:
        raise ConvergenceError(
            f"Without a penalty, {columns} columns need more than {columns} rows in each arm of "
            f"the sample, and the smallest has {problem.smallest_arm}. Use a penalty, such as "
            "the default SCAD, or fewer terms."
        )


def solve_again(solution: Solution, problem: Problem, weights: Weights) -> Coefs:
    """The same equations at the same penalties under other row weights; raises `NoSolution`."""
    tol = 1e-7
    first = solution.penalised or solution
    with np.errstate(all="ignore"):
        coefs, _ = solve_stages(first.stages, problem, weights, first.coefs, tol)
        if solution.penalised is None:
            return coefs
        return _refit(replace(first, coefs=coefs), problem, weights, tol).coefs
