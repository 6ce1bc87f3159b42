"""The default rule, which uses no random numbers and changes smoothly with the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.algebra import Coefs, Total, derivative
from drsurvey.estimation.equations.blocks import Block, Equations
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.descent import Descent
from drsurvey.estimation.tuning.leave_one_out import LeaveOneOut, by_group
from drsurvey.estimation.tuning.path import LamPath
from drsurvey.estimation.tuning.search import Choice


class SteadyLam(float):
    """A penalty that this rule chose. Passed back, it brings the rule's additions with it."""


# In units of the equations' variance.
_RIDGES = {"weighting": 15.0, "outcome": 3.0}
# The least lam, in the equations' standard errors. With few rows the loss is too noisy to see the
# harm of going lower. Past this many in every arm it shrinks, since weak confounders add up.
_FLOOR, _FEW_ROWS = 2.0, 400
_STEPS = 0.78 ** np.arange(50)
# Leave-one-out alone admits a term at 1.4 standard errors, and so one noise term in six.
# Three times its optimism asks for 2.4.
_OPTIMISM = 3.0
# A loss higher by this many variances counts 1 / e as much in the mean of log lam.
_TEMPERATURE = 3.0
_HOPELESS = 5 * _TEMPERATURE
# A difference of this many standard deviations begins to free a column; twice it frees it whole.
_GROSS = 0.25


class _SteadyDescent(Descent):
    """A descent with a ridge, and with a lighter penalty on unbalanced columns."""

    def __init__(
        self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs, relief: Floats
    ) -> None:
        super().__init__(stage, problem, null, coefs)
        penalised = (stage.factor > 0) & np.isfinite(stage.factor)
        self._measured: tuple[Floats | None, Floats] = None, np.zeros(0)
        self._design_effect = self._clustering(penalised)
        # The adaptive lasso's largest factor is that of a column that looks like noise.
        self._unit = stage.factor[penalised].max(initial=0) or 1.0
        if len(self.grid):
            factor = stage.factor * np.where(penalised, relief, 1)
            ridge = _RIDGES[stage.block.role] * self.variances()[:, None] * penalised
            top = max(self.grid[0], self.noise_level())
            self.amend(replace(stage, factor=factor, ridge=ridge), top * _STEPS)

    def _clustering(self, penalised: Bools) -> float:
        """How much `groups` raise the variance of a typical column's equation."""
        problem, columns = self.problem, np.flatnonzero(penalised.any(axis=0))
        if problem.groups is None or not len(columns):
            return 1.0
        sums = np.zeros((len(penalised), problem.n_groups, len(columns)))
        apart, outside = np.zeros((2, len(columns)))
        for name in self.equations.by_chance:
            x, groups = problem.segments[name].x[columns], problem.groups_of(name)
            x = x - x.mean(axis=1, keepdims=True)
            mixed = self.system.mixed_rows(self.null, name)
            squares = np.square(x) @ np.square(mixed).sum(axis=0)
            apart += squares
            if groups is None:
                outside += squares
            else:
                sums += [by_group(groups, problem.n_groups, rows, x) for rows in mixed]
        together = np.square(sums).sum(axis=(0, 1)) + outside
        return max(1.0, float(np.median((together + 1e-300) / (apart + 1e-300))))

    def variances(self) -> Floats:
        """For each model, the variance of a typical equation where the descent stands."""
        theta = self.solver.theta
        if self._measured[0] is not theta:
            self._measured = theta, self.system.noise(theta, np.arange(1))[:, 0] ** 2
        return np.maximum(self._design_effect * self._measured[1], 1e-30)

    def noise_level(self) -> float:
        """The lam that keeps out most terms that are noise."""
        return float(_FLOOR * np.sqrt(self.variances().mean()) / self._unit)

    def floor(self) -> float:
        rows = self.problem.smallest_arm / self._design_effect
        return self.noise_level() * min(1.0, (_FEW_ROWS / rows) ** 0.5)


def _mean_row(terms: Total, problem: Problem, coefs: Coefs) -> Floats:
    """The columns' means under the row weights that the terms make up."""
    equations = Equations(Block(("",), (terms,)), problem, coefs, np.ones((1, 1)))
    totals = equations.under(problem.weights).value(np.zeros((1, len(problem.names))))[0]
    return totals / totals[0]


@dataclass
class SteadyRule:
    estimator: Estimator
    tick: Callable[[], object]

    def begin(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> Descent:
        relief = np.ones(stage.factor.shape)
        # A rough fit comes before the weights, which alone can say what is left unbalanced.
        if stage.block.role == "outcome" and coefs is not null:
            held = {**coefs, **stage.named(stage.theta(null))}
            relief = np.array([self._relief(model, problem, held) for model in stage.block.models])
        return _SteadyDescent(stage, problem, null, coefs, relief)

    def _relief(self, model: str, problem: Problem, coefs: Coefs) -> Floats:
        """The share of its penalty that each coefficient of an outcome model keeps.

        An omitted coefficient biases a mean by its size times the mean's gradient in it, which
        is the difference that weighting left in its column.
        """
        share = np.ones(len(problem.names))
        for arm, mean in self.estimator.means.items():
            slope = derivative(mean.total, model)
            sides = [tuple(term for term in slope if sign * term.coef > 0) for sign in (1, -1)]
            if all(sides):
                gap = np.abs(np.subtract(*(_mean_row(side, problem, coefs) for side in sides)))
                gross = max(_GROSS, 3 / np.sqrt(len(problem.positions[arm])))
                share = np.minimum(share, np.clip(2 - gap / gross, 0, 1))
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
        scorer, penalised = LeaveOneOut(descent), descent.stage.factor > 0
        rows: list[tuple[float, float, float, float]] = []
        heights, score, last = [], 0.0, None
        for lam, solved in descent.walk():
            self.tick()
            loss = scorer.apparent_loss() + _OPTIMISM * scorer.optimism(lam) if solved else np.inf
            if not np.isfinite(loss):
                rows.append((lam, np.inf, np.nan, np.nan))
                continue
            variance = descent.variances().mean()
            if last is not None:
                score += (loss - last[0]) / ((variance + last[1]) / 2)
            last, counts = (loss, variance), ((descent.solver.theta != 0) & penalised).sum(axis=1)
            heights.append(np.log(lam / descent.floor()))
            rows.append((lam, score, np.nan, counts.sum()))
            crowded = counts.max() > descent.problem.smallest_arm / 2
            if heights[-1] <= 1e-9 or crowded or score > min(row[1] for row in rows) + _HOPELESS:
                break
        path = LamPath(*np.array(rows).T)
        return Choice(path, _weighted_mean(path, np.array(heights)))

    def is_harmless(self, choice: Choice, descent: Descent) -> bool:
        path = choice.path
        assert path is not None
        loss = path.loss[np.count_nonzero(path.lam > choice.lam) - (choice.failure is None)]
        return bool(not path.cut_short and loss <= path.loss.min() + _TEMPERATURE)


def _weighted_mean(path: LamPath, heights: Floats) -> float:
    """The mean of log lam above the floor, weighted by how low the loss is.

    The least point of a flat, jagged curve would leap about. `heights` are log(lam / floor).
    """
    solved = np.isfinite(path.loss)
    if solved.sum() < 2:
        return float(path.lam[solved.argmax()])
    logs, loss = np.log(path.lam[solved]), path.loss[solved]
    end = np.interp(0, heights[:-3:-1], logs[:-3:-1]) if heights[-1] < 0 else logs[-1]
    fine = np.linspace(end, logs[0], 200)
    excess = np.interp(fine, logs[::-1], loss[::-1])
    excess -= excess.min()
    weights = np.maximum(np.exp(-excess / _TEMPERATURE) - np.exp(-_HOPELESS / _TEMPERATURE), 0)
    return float(np.exp(weights @ fine / weights.sum()))
