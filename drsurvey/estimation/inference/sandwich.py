"""Covariances of the arms' means and their difference: a survey part plus a sample part."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.algebra import RowValues
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.inference.influence import Linearisation, plug_in, row_sums
from drsurvey.estimation.tuning.solution import Solution
from drsurvey.exceptions import DataError
from drsurvey.survey.sampling import Sampling

_MAX_LEVERAGE = 0.75


@dataclass(frozen=True)
class Estimates:
    """The effect and the two arms' means, or one mean. `df` belongs to the first."""

    values: Floats
    cov: Floats
    df: float


def with_effect(means: Floats) -> Floats:
    """Put the difference of two arms' values before them, along the last axis."""
    if means.shape[-1] == 1:
        return means
    return np.concatenate([means[..., :1] - means[..., 1:], means], axis=-1)


def _by_group(problem: Problem, values: Floats) -> Floats:
    groups = problem.groups
    if groups is None:
        return values
    if values.ndim == 1:
        return np.bincount(groups, values).astype(float)
    return np.column_stack([np.bincount(groups, column) for column in values.T])


def _satterthwaite(parts: list[tuple[float, float]]) -> float:
    """Degrees of freedom of a sum of independent variance estimates, each with its own."""
    total = sum(variance for variance, _ in parts)
    return 1 / sum((variance / total) ** 2 / max(df, 1.0) for variance, df in parts)


class Sandwich:
    """The variance of the stacked equations, which accounts for the fitted working models."""

    def __init__(
        self,
        problem: Problem,
        sampling: Sampling,
        estimator: Estimator,
        solution: Solution,
        leverage: bool,
    ) -> None:
        self._problem, self._sampling, self._estimator = problem, sampling, estimator
        self._linearisation = Linearisation(problem, solution)
        self._weights = problem.join(row_sums(problem, solution.coefs, estimator.weights))
        if not estimator.weights:
            self._weights += 1
        self._inflation = np.ones(1)
        if leverage:
            self._inflation = 1 / (1 - np.clip(self._linearisation.leverage(), 0, _MAX_LEVERAGE))

    def estimates(self, inside: Mapping[str, Bools] | None = None) -> Estimates:
        """For the population, or for the subgroup whose rows `inside` marks."""
        problem, means = self._problem, list(self._estimator.means.values())
        weights, multipliers = self._weights, None
        if inside is not None:
            means = [replace(mean, known_size=None) for mean in means]
            multipliers = {name: rows.astype(float) for name, rows in inside.items()}
            weights = weights * problem.join(multipliers)
        values, rows = self._linearisation.influence(means, multipliers)
        survey = self._sampling.cov(with_effect(rows[SURVEY]))
        terms = _by_group(problem, with_effect(problem.join(rows)) * self._inflation[:, None])
        sample = terms.T @ terms
        if not 0 < survey[0, 0] + sample[0, 0] < np.inf:
            raise DataError(
                "The estimate has no positive, finite variance. Check that the outcome varies "
                "beyond what the covariates determine."
            )
        survey_df = self._sampling.df(None if inside is None else inside[SURVEY])
        df = _satterthwaite([(survey[0, 0], survey_df), (sample[0, 0], self._sample_df(weights))])
        return Estimates(with_effect(values), survey + sample, df)

    def _sample_df(self, weights: Floats) -> float:
        """Degrees of freedom of the sum of squares, were residuals normal with one variance.

        A few heavy weights make that sum noisy however many rows there are. Leverage
        shrinks a residual's variance by 1 - h, which undoes one power of its inflation.
        """
        shares = _by_group(self._problem, np.square(weights) * self._inflation)
        return float(shares.sum() ** 2 / (shares @ shares)) - 1 if shares.any() else 1.0


def design_variance(
    problem: Problem, sampling: Sampling, estimator: Estimator, solution: Solution
) -> Estimates:
    """The paper's V1 + V2 for the effect, which takes the coefficients as known.

    Only the effect's gradient is zero, not each arm's. The arms' covariance is therefore the
    plain sandwich's, scaled so that their difference has the paper's variance.
    """
    plain = Sandwich(problem, sampling, estimator, solution, leverage=False).estimates()
    d, coefs = problem.weights[SURVEY], solution.coefs
    residual, survey, sample = [], [], []
    for mean in estimator.means.values():
        fixed = plug_in(problem, coefs, mean, problem.weights)
        residual.append(problem.join(fixed.rows))
        survey.append(fixed.rows[SURVEY])
        # The survey's term, evaluated on the sample's rows.
        model = {
            arm: RowValues(problem.segments[arm], coefs).sum(mean.total, SURVEY)
            for arm in problem.arms
        }
        sample.append(fixed.per_unit * problem.join(model))
    v, u, u_sample = (with_effect(np.column_stack(p))[:, 0] for p in (residual, survey, sample))
    known_size = next(iter(estimator.means.values())).known_size
    centre = plain.values[0] / (known_size or d.sum())
    centred = u - centre if known_size else u
    v1 = sampling.cov(u[:, None])[0, 0] - (d @ u**2 if sampling.is_poisson else 0)
    v2 = np.square(_by_group(problem, v)).sum() + d @ centred**2 + 2 * v @ (u_sample - centre)
    if not v1 + v2 > 0:
        raise DataError(
            "cov_type='design' gives no positive variance for these data. Use cov_type='sandwich'."
        )
    return replace(plain, cov=plain.cov * (v1 + v2) / plain.cov[0, 0])
