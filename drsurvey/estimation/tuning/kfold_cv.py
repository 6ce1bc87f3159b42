"""The paper's cross-validation, on random folds."""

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
from drsurvey.estimation.tuning.penalty_path import Descent
from drsurvey.estimation.tuning.search import Choice
from drsurvey.exceptions import DataError

_TOO_FEW = "Lower cv, use penalty=None with few terms, or give lam a number (not for alasso)."
_PATIENCE = 3
_MOST_SCORED = 60

Fold = dict[str, np.ndarray]
"""By segment, how many of each row's units the fold holds."""


def _deal(kinds: Ints, n_folds: int, rng: np.random.Generator) -> Ints:
    """Deal units into folds, evenly within each kind, whatever the kinds are called."""
    order = rng.permutation(len(kinds))
    folds = np.empty(len(kinds), dtype=np.intp)
    for kind in np.unique(kinds):
        members = order[kinds[order] == kind]
        # Each kind starts at a fold that its own first member decides.
        folds[members] = (members[0] + np.arange(len(members))) % n_folds
    return folds


def assign_folds(problem: Problem, n_folds: int, rng: np.random.Generator) -> list[Fold]:
    """Random folds of units, stratified by arm. With `groups`, whole groups are assigned.

    The units of one row can fall into different folds, so this takes time in proportion to units.
    """
    groups = np.arange(problem.n_rows) if problem.groups is None else problem.groups
    kinds, ungrouped = np.zeros(groups.max() + 1, dtype=np.intp), problem.groups is None
    for bit, (arm, rows) in enumerate(problem.positions.items()):
        kinds[groups[rows]] |= 1 << bit
        count = problem.arm_sizes[arm] if ungrouped else np.count_nonzero(kinds & (1 << bit))
        if count < 2 * n_folds:
            unit = "rows" if ungrouped else "groups"
            raise DataError(
                f"Each fold needs two {unit}, and {problem.describe(arm)} has {count} {unit}, too "
                f"few for {n_folds} folds. {_TOO_FEW}"
            )
    n_survey = problem.segments[SURVEY].size
    if n_survey < n_folds and not problem.exact:
        raise DataError(f"The survey has {n_survey} rows, too few for {n_folds} folds. {_TOO_FEW}")
    if ungrouped and problem.frequencies is not None:
        kinds = np.repeat(kinds, problem.frequencies.astype(np.intp))
    sample, survey = _deal(kinds, n_folds, rng), _deal(np.zeros(n_survey, np.intp), n_folds, rng)
    return [
        problem.split(problem.units_drawn(sample == k), survey == k)
        for k in range(max(sample.max(), survey.max()) + 1)
    ]


def _rescaled(problem: Problem, part: Weights) -> tuple[Weights, float]:
    """Scale part of the weights up to each data set's total. Also gives its share of the sample."""
    share = sum(part[arm].sum() for arm in problem.arms) / problem.sample_total
    d = problem.weights[SURVEY]
    survey = d if problem.exact else part[SURVEY] * (d.sum() / part[SURVEY].sum())
    return {arm: part[arm] / share for arm in problem.arms} | {SURVEY: survey}, share


def _fold_systems(equations: Equations, folds: list[Fold]) -> list[tuple[System, System]]:
    """For each fold, the equations on the other rows and on its own."""
    problem = equations.problem
    pairs: list[tuple[System, System]] = []
    shares = []
    for fold in folds:
        own = {n: fold[n] * problem.segments[n].per_unit(w) for n, w in problem.weights.items()}
        training, _ = _rescaled(problem, {n: w - own[n] for n, w in problem.weights.items()})
        held_out, share = _rescaled(problem, own)
        pairs.append((equations.under(training), equations.under(held_out)))
        shares.append(share)
    n_columns = len(problem.names)
    if not equations.block.is_linear or n_columns > FEW_COLUMNS or SURVEY in equations.varying:
        return pairs
    # One pass over the rows gives every fold's Gram matrices, which serve the whole path.
    zero = np.zeros((len(equations.block.models), n_columns))
    grams = [own.jacobian(zero, np.arange(n_columns)) for _, own in pairs]
    whole = sum(share * gram for share, gram in zip(shares, grams, strict=True))
    return [
        (
            LinearSystem((whole - share * gram) / (1 - share), rest.value(zero)),
            LinearSystem(gram, own.value(zero)),
        )
        for (rest, own), share, gram in zip(pairs, shares, grams, strict=True)
    ]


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
        others = np.argsort(-imbalance, kind="stable")[_MOST_SCORED:]
        scored[:, others] = factor[:, others] == 0
        own = norms(tuple(np.flatnonzero(scored.any(axis=0))))
        # The c units that a row has in the fold add c (w u / c)^2 to the sum of squares.
        own = {n: v / np.maximum(fold[n], 1) if fold[n].max() > 1 else v for n, v in own.items()}
        return lambda theta: float(
            np.square(held_out.value(theta)[scored]).sum()
            - (1 - 1 / len(folds)) * held_out.own_squares(theta, own)
        )

    return [loss(fold, *part) for fold, part in zip(folds, parts, strict=True)]


def _cross_validate(descent: Descent, folds: list[Fold], tick: Callable[[], object]) -> LamPath:
    equations, stage, factor = descent.equations, descent.stage, descent.stage.factor
    parts = [
        (stage.start(rest, descent.null), own) for rest, own in _fold_systems(equations, folds)
    ]
    if not equations.block.is_linear:
        for solver, _ in parts[1:]:
            solver.share_jacobians_with(parts[0][0])
    scores, penalised = _losses(equations, factor, folds, parts), factor > 0
    most = 0.5 * equations.problem.smallest_arm * (1 - 1 / len(parts))
    losses = np.full(len(parts), np.nan)
    rows: list[tuple[float, float, float, float]] = []
    for lam in descent.grid:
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
            spread = losses.std(ddof=1) / np.sqrt(len(parts))
            rows.append((lam, losses.mean(), spread, counts.sum(axis=1).mean()))
        else:
            rows.append((lam, np.inf, np.nan, np.nan))
        path = LamPath(*np.array(rows).T)
        if counts.max() > most or _gone_far_enough(path, len(descent.grid) // 2):
            break
    return path


def _gone_far_enough(path: LamPath, usual_length: int) -> bool:
    """Whether smaller penalties, which cost the most, have no prospect of a lower loss."""
    loss, size = path.loss, path.n_selected
    if np.isinf(loss).all():
        return len(loss) >= 2
    best = path.near_least()[-1]
    past = len(loss) - 1 - best
    if np.isinf(loss[-1]):
        return bool(past >= 2)
    if len(loss) >= usual_length and path.near_least(0.01)[0] < len(loss) - 1:
        return True
    # Among many columns, noise floods in within a step or two of the best.
    return bool(past >= _PATIENCE or (past >= 1 and size[-1] > 3 * size[best] + _MOST_SCORED))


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
        stage, path = descent.stage, _cross_validate(descent, self.folds, self.tick)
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
