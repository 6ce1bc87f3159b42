"""The default rule, which uses no random numbers and changes smoothly with the data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.solution import LamPath
from drsurvey.estimation.solving.newton import FEW_COLUMNS
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.constants import TUNING
from drsurvey.estimation.tuning.loo_loss import LeaveOneOut
from drsurvey.estimation.tuning.omitted_variable_bias import bias_left, gaps_left
from drsurvey.estimation.tuning.penalty_path import Descent
from drsurvey.estimation.tuning.search import Choice


class _SteadyDescent(Descent):
    """A descent with a ridge, and with a lighter penalty on unbalanced columns."""

    def __init__(
        self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs, relief: Floats
    ) -> None:
        super().__init__(stage, problem, null, coefs)
        penalised = (stage.factor > 0) & np.isfinite(stage.factor)
        self._measured: tuple[Floats | None, Floats] = None, np.zeros(0)
        self.design_effect = self._clustering(penalised)
        # The adaptive lasso's largest factor is that of a column that looks like noise.
        self._unit = stage.factor[penalised].max(initial=0) or 1.0
        if len(self.grid):
            factor = stage.factor * np.where(penalised, relief, 1)
            size = TUNING.outcome_ridge if stage.block.role == "outcome" else TUNING.weighting_ridge
            ridge = size * self.variances()[:, None] * penalised
            steps = TUNING.path_ratio ** np.arange(TUNING.path_length)
            self.grid = max(self.grid[0], self.noise_level()) * steps
            self._begin(replace(stage, factor=factor, ridge=ridge), self.null)

    def _clustering(self, penalised: Bools) -> float:
        """How much `groups` raise the variance of a typical column's equation."""
        problem, columns = self.problem, np.flatnonzero(penalised.any(axis=0))
        if problem.groups is None or not len(columns):
            return 1.0
        # Each group has a sum for each column, so the median is taken over a spread of them.
        most = max(FEW_COLUMNS, TUNING.max_group_sums // problem.n_groups)
        if len(columns) > most:
            size = problem.segments[problem.arms[0]].x.totals(problem.weights[problem.arms[0]])
            order = columns[np.argsort(size[columns], kind="stable")]
            columns = np.sort(order[np.linspace(0, len(order) - 1, most).astype(int)])
        sums = np.zeros((len(penalised), problem.n_groups, len(columns)))
        apart, outside = np.zeros((2, len(columns)))
        for name in self.equations.by_chance:
            segment, groups = problem.segments[name], problem.groups_of(name)
            x = segment.x
            mean = x.totals(segment.per_row(np.full(segment.size, 1 / segment.count())))[columns]
            mixed = self.system.mixed_rows(self.null, name)
            mass = segment.per_unit(np.square(mixed).sum(axis=0))
            squares = x.squares(mass, columns) - mean * (
                2 * x.totals(mass)[columns] - mean * mass.sum()
            )
            squares = np.maximum(squares, 0)
            apart += squares
            if groups is None:
                outside += squares
                continue
            for out, rows in zip(sums, mixed, strict=True):
                out += x.by_group(groups, len(out), rows, columns)
                out -= np.outer(np.bincount(groups, rows, len(out)), mean)
        together = np.square(sums).sum(axis=(0, 1)) + outside
        return max(1.0, float(np.median((together + 1e-300) / (apart + 1e-300))))

    def variances(self) -> Floats:
        """For each model, the variance of a typical equation where the descent stands."""
        theta = self.solver.theta
        if self._measured[0] is not theta:
            self._measured = theta, self.system.noise(theta, np.arange(1))[:, 0] ** 2
        return np.maximum(self.design_effect * self._measured[1], 1e-30)

    def noise_level(self) -> float:
        """The lam that keeps out most terms that are noise."""
        return float(TUNING.noise_threshold * np.sqrt(self.variances().mean()) / self._unit)

    def floor(self) -> float:
        rows = self.problem.smallest_arm / self.design_effect
        few = min(TUNING.floor_units, TUNING.floor_units_per_column * (len(self.problem.names) - 1))
        return self.noise_level() * min(1.0, (few / rows) ** 0.5)


class _Scores:
    """The loss along a descent's path, in variances, as far as it has been walked."""

    def __init__(self, descent: _SteadyDescent, tick: Callable[[], object]) -> None:
        self._descent, self._tick, self._scorer = descent, tick, LeaveOneOut(descent)
        self._rows: list[tuple[float, float, float, float]] = []
        self._before: tuple[float, float] | None = None
        self.heights: list[float] = []  # log(lam / floor), for each lam with a root
        self.last, self.is_crowded = 0.0, False

    def path(self) -> LamPath:
        return LamPath(*np.array(self._rows).T)

    def walk(self) -> Iterator[float]:
        """Each lam with a root, from the top. One that is new is scored."""
        for k, (lam, solved) in enumerate(self._descent.walk()):
            if k == len(self._rows):
                self._tick()
                self._rows.append(self._score(lam) if solved else (lam, np.inf, np.nan, np.nan))
            if np.isfinite(self._rows[k][1]):
                yield lam

    def _score(self, lam: float) -> tuple[float, float, float, float]:
        descent = self._descent
        loss = self._scorer.apparent_loss() + TUNING.optimism_factor * self._scorer.optimism(lam)
        if not np.isfinite(loss):
            return lam, np.inf, np.nan, np.nan
        variance = descent.variances().mean()
        if self._before is not None:
            self.last += (loss - self._before[0]) / ((variance + self._before[1]) / 2)
        self._before = loss, variance
        counts = ((descent.solver.theta != 0) & (descent.stage.factor > 0)).sum(axis=1)
        self.heights.append(np.log(lam / descent.floor()))
        self.is_crowded = bool(
            counts.max() > TUNING.max_selected_share * descent.problem.smallest_arm
        )
        return lam, self.last, np.nan, counts.sum()


@dataclass
class SteadyRule:
    estimator: Estimator
    tick: Callable[[], object]

    def begin(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> _SteadyDescent:
        relief = np.ones(stage.factor.shape)
        # A rough fit comes before the weights, which alone can say what is left unbalanced.
        if stage.block.role == "outcome" and coefs is not null:
            held = {**coefs, **stage.named(stage.theta(null))}
            relief = np.array([self._relief(model, problem, held) for model in stage.block.models])
        return _SteadyDescent(stage, problem, null, coefs, relief)

    def _relief(self, model: str, problem: Problem, coefs: Coefs) -> Floats:
        """The share of its penalty that each coefficient of an outcome model keeps."""
        share = np.ones(len(problem.names))
        for arm, gap in gaps_left(self.estimator, model, problem, coefs).items():
            gross = max(TUNING.imbalance, TUNING.imbalance_z / np.sqrt(problem.arm_sizes[arm]))
            share = np.minimum(share, np.clip(2 - np.abs(gap) / gross, 0, 1))
        return share

    def rough(self, descent: Descent) -> Floats:
        assert isinstance(descent, _SteadyDescent)
        lam = descent.noise_level()
        for _ in descent.walk(lam):
            pass
        descent.reach(lam)
        return descent.solver.theta

    def choose(self, descent: Descent) -> Choice:
        assert isinstance(descent, _SteadyDescent)
        scores = _Scores(descent, self.tick)
        for _ in scores.walk():
            hopeless = scores.last > scores.path().loss.min() + TUNING.loss_cutoff
            if scores.heights[-1] <= 1e-9 or scores.is_crowded or hopeless:
                break
        lam = _weighted_mean(scores.path(), np.array(scores.heights))
        if descent.stage.block.role == "outcome" and not scores.is_crowded:
            lam = self._without_bias(descent, scores, lam)
        return Choice(scores.path(), lam)

    def _without_bias(self, descent: _SteadyDescent, scores: _Scores, lam: float) -> float:
        """A lower lam, if what this one leaves out lines up with what is left unbalanced.

        No loss sees that: modest confounders predict little each, and their biases add up.
        """
        try:
            descent.down_to(lam)
        except NoSolution:
            return lam
        bias, variance = bias_left(self.estimator, descent)
        of_means = np.array([bias, variance * descent.design_effect, descent.variances()])
        of_effects = of_means[:, :-1] + [[-1], [1], [1]] * of_means[:, -1:]
        excess = 1.0
        for (bias, variance, unit), limit in (
            (of_means, TUNING.bias_z_means),
            (of_effects if of_effects.size else of_means, TUNING.bias_z_effects),
        ):
            excess *= np.mean(
                bias**2 / np.maximum(limit**2 * variance, TUNING.negligible_bias**2 * unit)
            )
        if not excess > 1:
            return lam
        wanted = lam / min(excess, TUNING.max_lam_reduction)
        most = np.count_nonzero(descent.solver.theta, axis=1) + TUNING.max_added_columns
        for reached in scores.walk():
            if (np.count_nonzero(descent.solver.theta, axis=1) > most).any():
                wanted = max(wanted, reached)
            if reached <= wanted or scores.is_crowded:
                break
        path = scores.path()
        return min(lam, max(wanted, float(path.lam[np.isfinite(path.loss)][-1])))

    def is_harmless(self, choice: Choice, descent: Descent) -> bool:
        path = choice.path
        assert path is not None
        loss = path.loss[np.count_nonzero(path.lam > choice.lam) - (choice.failure is None)]
        return bool(not path.cut_short and loss <= path.loss.min() + TUNING.temperature)


def _weighted_mean(path: LamPath, heights: Floats) -> float:
    """The mean of log lam above the floor, weighted by how low the loss is.

    The least point of a flat, jagged curve would leap about. `heights` are log(lam / floor).
    """
    solved = np.isfinite(path.loss)
    if solved.sum() < 2:
        return float(path.lam[solved.argmax()])
    logs, loss = np.log(path.lam[solved]), path.loss[solved]
    end = np.interp(0, heights[:-3:-1], logs[:-3:-1]) if heights[-1] < 0 else logs[-1]
    fine = np.linspace(end, logs[0], TUNING.mean_points)
    excess = np.interp(fine, logs[::-1], loss[::-1])
    weights = np.exp((excess.min() - excess) / TUNING.temperature)
    weights = np.maximum(weights - np.exp(-TUNING.loss_cutoff / TUNING.temperature), 0)
    return float(np.exp(weights @ fine / weights.sum()))
