"""K-fold cross-validation on random folds, as in the paper. Folds are weights on the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.blocks import Equations, LinearSystem, System, WeightedEquations
from drsurvey.estimation.equations.problem import SURVEY, Problem, Weights
from drsurvey.estimation.solution import LamPath
from drsurvey.estimation.solving.newton import FEW_COLUMNS, Newton
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.estimation.solving.penalties import per_coefficient
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.constants import TUNING
from drsurvey.estimation.tuning.penalty_path import PathFollower
from drsurvey.estimation.tuning.search import Choice
from drsurvey.exceptions import DataError

_TOO_FEW = "Lower cv, leave it out for the default, or give lam a number (not for alasso)."
_PATIENCE = 3
_MAX_SCORED = 60

Fold = dict[str, np.ndarray]
"""By segment, how many of each row's units the fold holds."""


def _stratified_folds(strata: Ints, n_folds: int, rng: np.random.Generator) -> Ints:
    """A random fold for each unit, balanced within each stratum."""
    order = rng.permutation(len(strata))
    folds = np.empty(len(strata), dtype=np.intp)
    for stratum in np.unique(strata):
        members = order[strata[order] == stratum]
        # The starting fold is random, and does not depend on the stratum's label.
        folds[members] = (members[0] + np.arange(len(members))) % n_folds
    return folds


def assign_folds(problem: Problem, n_folds: int, rng: np.random.Generator) -> list[Fold]:
    """Random folds of units, stratified by arm. With `groups`, whole groups are assigned.

    The units of one row can fall into different folds, so this takes time in proportion to units.
    """
    groups = np.arange(problem.n_rows) if problem.groups is None else problem.groups
    strata, ungrouped = np.zeros(groups.max() + 1, dtype=np.intp), problem.groups is None
    for bit, (arm, rows) in enumerate(problem.positions.items()):
        strata[groups[rows]] |= 1 << bit
        count = problem.arm_sizes[arm] if ungrouped else np.count_nonzero(strata & (1 << bit))
        if count < 2 * n_folds:
            unit = "rows" if ungrouped else "groups"
            raise DataError(
                f"Each fold needs two {unit}, and {problem.describe(arm)} has {count} {unit}, too "
                f"few for {n_folds} folds. {_TOO_FEW}"
            )
    f = None if problem.exact else problem.segments[SURVEY].frequency  # an exact one is not split
    n_survey = problem.segments[SURVEY].size if f is None else int(f.sum())
    if n_survey < n_folds and not problem.exact:
        raise DataError(f"The survey has {n_survey} rows, too few for {n_folds} folds. {_TOO_FEW}")
    if ungrouped and problem.frequencies is not None:
        strata = np.repeat(strata, problem.frequencies.astype(np.intp))
    sample = _stratified_folds(strata, n_folds, rng)
    survey = _stratified_folds(np.zeros(n_survey, np.intp), n_folds, rng)
    used = range(max(sample.max(), survey.max()) + 1)
    row = np.arange(n_survey) if f is None else np.repeat(np.arange(len(f)), f.astype(np.intp))
    return [
        problem.split(problem.units_drawn(sample == k), np.bincount(row, survey == k)) for k in used
    ]


def _rescaled(problem: Problem, part: Weights) -> tuple[Weights, float]:
    """Scale part of the weights up to each data set's total. Also gives its share of the sample."""
    share = sum(part[arm].sum() for arm in problem.arms) / problem.sample_total
    d = problem.weights[SURVEY]
    survey = d if problem.exact else part[SURVEY] * (d.sum() / part[SURVEY].sum())
    return {arm: part[arm] / share for arm in problem.arms} | {SURVEY: survey}, share


def _fold_systems(equations: Equations, folds: list[Fold]) -> list[tuple[System, System]]:
    """For each fold, the equations on the training rows and on the held-out rows."""
    problem = equations.problem
    pairs: list[tuple[System, System]] = []
    shares = []
    for fold in folds:
        own = {n: fold[n] * problem.segments[n].per_unit(w) for n, w in problem.weights.items()}
        training, _ = _rescaled(problem, {n: w - own[n] for n, w in problem.weights.items()})
        held_out, share = _rescaled(problem, own)
        pairs.append((equations.weighted_by(training), equations.weighted_by(held_out)))
        shares.append(share)
    n_columns = len(problem.names)
    if not equations.block.is_linear or n_columns > FEW_COLUMNS or SURVEY in equations.varying:
        return pairs
    # One pass over the rows gives every fold's Gram matrices, which serve the whole path.
    zero = np.zeros((len(equations.block.models), n_columns))
    grams = [own.jacobian(zero, np.arange(n_columns)) for _, own in pairs]
    whole = sum(share * gram for share, gram in zip(shares, grams, strict=True))
    for k, ((rest, held), share, gram) in enumerate(zip(pairs, shares, grams, strict=True)):
        others = (whole - share * gram) / (1 - share)
        pairs[k] = LinearSystem(others, rest.value(zero)), LinearSystem(gram, held.value(zero))
    return pairs


def _losses(
    equations: Equations, factor: Floats, folds: list[Fold], parts: list[tuple[Newton, System]]
) -> list[Callable[[Floats], float]]:
    """Each fold's loss as a function of the coefficients: its held-out equations' squared norm.

    Uneven weights add noise to every equation, and K times as much in one of K folds as in all
    rows. That noise would outweigh real imbalance, and hardly any weighting would win. So for the
    weighting models it is reduced to what all rows would have, and among many columns only those
    are scored that are least balanced, before weighting, in the training folds.
    """
    segments, is_weighting = equations.problem.segments, equations.block.role == "weighting"

    @cache
    def norms(columns: tuple[int, ...]) -> dict[str, Floats]:
        """Each row's squared length. The columns are mostly the same in every fold."""
        return {name: segments[name].x.lengths(np.array(columns)) for name in equations.varying}

    def loss(fold: Fold, training: Newton, held_out: System) -> Callable[[Floats], float]:
        scored = np.isfinite(factor)
        if not is_weighting or not isinstance(held_out, WeightedEquations):
            return lambda theta: float(np.square(held_out.value(theta)[scored]).sum())
        imbalance = (np.abs(training.value) * (scored & (factor > 0))).max(axis=0)
        others = np.argsort(-imbalance, kind="stable")[_MAX_SCORED:]
        scored[:, others] = factor[:, others] == 0
        own = norms(tuple(np.flatnonzero(scored.any(axis=0))))
        # The c units that a row has in the fold add c (w u / c)^2 to the sum of squares.
        own = {n: v / np.maximum(fold[n], 1) if fold[n].max() > 1 else v for n, v in own.items()}
        return lambda theta: float(
            np.square(held_out.value(theta)[scored]).sum()
            - (1 - 1 / len(folds)) * held_out.diagonal_squares(theta, own)
        )

    return [loss(fold, *part) for fold, part in zip(folds, parts, strict=True)]


def _cross_validate(
    follower: PathFollower, folds: list[Fold], tick: Callable[[], object]
) -> LamPath:
    """Follow the path in every fold, scoring each lam by the held-out equations' squared norm."""
    equations, stage, factor = follower.equations, follower.stage, follower.stage.factor
    systems = _fold_systems(equations, folds)
    parts = [(stage.start(training, follower.null), held_out) for training, held_out in systems]
    if not equations.block.is_linear:
        for solver, _ in parts[1:]:
            solver.share_jacobians_with(parts[0][0])
    scores, penalised = _losses(equations, factor, folds, parts), factor > 0
    most = 0.5 * equations.problem.smallest_arm * (1 - 1 / len(parts))
    losses = np.full(len(parts), np.nan)
    rows: list[tuple[float, float, float, float]] = []
    for lam in follower.grid:
        thresholds, solved = per_coefficient(lam, factor), True
        for k, (solver, _) in enumerate(parts):
            before = solver.theta
            if not (solved := solver.solve(thresholds, TUNING.path_tolerance * lam)):
                break
            if solver.theta is not before or np.isnan(losses[k]):
                losses[k] = scores[k](solver.theta)
        tick()
        counts = np.array([((s.theta != 0) & penalised).sum(axis=1) for s, _ in parts])
        if solved and np.isfinite(losses).all():
            se = losses.std(ddof=1) / np.sqrt(len(parts))
            rows.append((lam, losses.mean(), se, counts.sum(axis=1).mean()))
        else:
            rows.append((lam, np.inf, np.nan, np.nan))
        path = LamPath(*np.array(rows).T)
        if counts.max() > most or _should_stop(path, len(follower.grid) // 2):
            break
    return path


def _should_stop(path: LamPath, usual_length: int) -> bool:
    """Whether smaller penalties, which cost the most to solve, are unlikely to lower the loss."""
    loss, size = path.loss, path.n_selected
    if np.isinf(loss).all():
        return len(loss) >= 2
    best = path.near_minimum()[-1]
    past = len(loss) - 1 - best
    if np.isinf(loss[-1]):
        return bool(past >= 2)
    if len(loss) >= usual_length and path.near_minimum(0.01)[0] < len(loss) - 1:
        return True
    # Among many columns, noise terms enter in numbers within a step or two of the minimum.
    return bool(past >= _PATIENCE or (past >= 1 and size[-1] > 3 * size[best] + _MAX_SCORED))


@dataclass
class KFoldCV:
    """The `Tuner` of the paper: no ridge, and the lam with the least held-out loss.

    `folds` may be empty if the penalties are given.
    """

    folds: list[Fold]
    tick: Callable[[], object]

    def begin(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> PathFollower:
        return PathFollower(stage, problem, null, coefs)

    def pilot(self, follower: PathFollower) -> Floats:
        """Follow the path to the universal threshold, where noise terms would begin to enter."""
        theta, stage = follower.null, follower.stage
        if len(follower.grid):
            se = follower.system.std_errors(theta)[stage.penalised] / stage.factor[stage.penalised]
            level = np.median(se) * np.sqrt(2 * np.log(2 * len(se)))
            for _, solved in follower.walk(max(level, 0.05 * follower.grid[0])):
                if not solved or stage.saturates(follower.solver.theta, follower.problem):
                    break
                theta = follower.solver.theta
        return theta

    def choose(self, follower: PathFollower) -> Choice:
        stage, path = follower.stage, _cross_validate(follower, self.folds, self.tick)
        position = path.choice(stage.block.role, int(np.isfinite(stage.factor).sum()))
        return Choice(path, float(path.lam[position]))

    def is_harmless(self, choice: Choice, follower: PathFollower) -> bool:
        """Whether a forced choice is as good as the best. Raises if it only conceals separation."""
        path = choice.path
        assert path is not None
        position = int(np.count_nonzero(path.lam > choice.lam))
        if _is_far_from_root(follower):
            if choice.failure and position not in path.near_minimum(1.0):
                raise choice.failure
            if path.is_truncated and (obstacle := _failure_below(follower, choice.lam)):
                raise obstacle
        # The one-standard-error rule: the larger penalty is then as good a choice.
        limit = path.loss[path.best] + path.loss_se[path.best]
        return bool(not path.is_truncated and path.loss[position] <= limit)


def _is_far_from_root(follower: PathFollower) -> bool:
    """Whether some equation is further from zero than chance could explain for the largest."""
    scored = np.isfinite(follower.stage.factor)
    se = np.maximum(follower.system.std_errors(follower.solver.theta)[scored], 1e-6)
    z = np.abs(follower.solver.value[scored]) / se
    return bool(z.max() > np.sqrt(2 * np.log(z.size)) + 2)


def _failure_below(follower: PathFollower, lam: float) -> NoSolution | None:
    """The failure, if the fit on all rows cannot go a few steps further down the path."""
    smaller = follower.grid[follower.grid < lam][:4]
    solved = [follower.reach(step) for step in smaller]
    theta = follower.solver.theta
    if follower.stage.saturates(theta, follower.problem):
        return NoSolution(follower.stage, follower.system, theta, direction=theta)
    return None if not solved or solved[-1] else follower.failure(smaller[-1])
