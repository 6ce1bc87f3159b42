"""The best linear projection of the conditional effect on some columns z, with its sandwich.

An arm's coefficients are the regression of its predictions on z in the target population, plus the
weighted regression of its residuals on z in the sample. The second is an unpenalised correction of
the outcome model along z. So the penalty does not shrink the projection toward the overall effect,
whether or not z is among the model's terms. A subgroup is the case in which z is its indicator.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.algebra import Total
from drsurvey.estimation.equations.blocks import MAX_LEVERAGE
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.estimators.definitions import Mean
from drsurvey.estimation.inference.estimates import Estimates
from drsurvey.estimation.inference.influence import row_sums
from drsurvey.estimation.inference.sandwich import Sandwich, effects_of_means

_Rows = dict[str, Floats]  # by segment, rows by columns of z
_RANK_TOLERANCE = 1e-7


class _Regression:
    """Weighted least squares on z. `weights` are the terms that give each row's weight."""

    def __init__(self, sandwich: Sandwich, z: Mapping[str, Floats], weights: Total) -> None:
        problem, coefs = sandwich.problem, sandwich.linearisation.solution.coefs
        self.z, self.each = z, row_sums(problem, coefs, weights)
        self.mass = {name: self.each[name] * problem.weights[name] for name in z}
        self.size = float(sum(mass.sum() for mass in self.mass.values()))
        rooted = [z[n] * np.sqrt(m / self.size)[:, None] for n, m in self.mass.items() if m.any()]
        root = np.linalg.qr(np.vstack(rooted), mode="r")
        # A direction in which these rows do not vary gets no coefficient.
        self.inverse_root = np.linalg.pinv(root, _RANK_TOLERANCE)
        # With z (z'z)^-1 as the rows' multipliers, each coefficient is a mean.
        self.dual = {
            name: rows @ self.inverse_root @ self.inverse_root.T for name, rows in z.items()
        }

    def leverage(self, problem: Problem, arm: str) -> tuple[Floats, Floats]:
        """The leverage of each row's unit or group, and its share of the total weight.

        A group counts as one row at its weighted mean.
        """
        mass: Floats = self.mass[arm]
        z, groups = self.z[arm], problem.groups_of(arm)
        if groups is None:
            mass = problem.segments[arm].per_unit(mass)
        else:
            sums = np.column_stack([np.bincount(groups, mass * column) for column in z.T])
            mass = np.asarray(np.bincount(groups, mass), float)[groups]
            z = sums[groups] / np.where(mass > 0, mass, 1)[:, None]
        share = mass / self.size
        return share * np.square(z @ self.inverse_root).sum(axis=1), share

    def determines(self, problem: Problem, arm: str) -> Bools:
        """The rows of a unit or group that alone determines some coefficient."""
        groups = problem.groups_of(arm)
        if groups is None:
            return self.leverage(problem, arm)[0] > 1 - 1e-6
        rooted = self.z[arm] @ self.inverse_root * np.sqrt(self.mass[arm] / self.size)[:, None]
        traces, found = np.bincount(groups, np.square(rooted).sum(axis=1)), []
        for group in np.flatnonzero(traces > 1 - 1e-6):
            found += [group] * bool(np.linalg.norm(rooted[groups == group], 2) > 1 - 1e-6)
        return np.isin(groups, found)


def _means(sandwich: Sandwich, mean: Mean, multipliers: _Rows) -> tuple[Floats, _Rows]:
    """A mean under each column of the multipliers, and the rows' influence on each."""
    found = [
        sandwich.linearisation.influence([mean], {n: m[:, j] for n, m in multipliers.items()})
        for j in range(multipliers[SURVEY].shape[1])
    ]
    rows = {name: np.hstack([influence[name] for _, influence in found]) for name in multipliers}
    return np.concatenate([values for values, _ in found]), rows


def _further_inflation(sandwich: Sandwich, fitted: _Regression, arm: str) -> Floats:
    """The share by which HC3 grows where a row has more leverage in z than in the models."""
    if sandwich.leverage is None:
        return np.zeros(1)
    h = sandwich.leverage[sandwich.problem.positions[arm]]
    own = np.subtract(*fitted.leverage(sandwich.problem, arm))  # h has the intercept's part
    return (1 - h) / (1 - np.clip(own, h, MAX_LEVERAGE)) - 1


def _project_mean(
    sandwich: Sandwich, arm: str, target: _Regression
) -> tuple[Floats, _Rows, _Regression]:
    """One arm's coefficients, their influence, and the regression of its residuals."""
    problem, z, size = sandwich.problem, target.z, target.size
    mean = replace(sandwich.estimator.means[arm], known_size=size)
    scale = problem.scaling.outcome_scale
    augmenting = [term for terms, _ in mean.augmentations for term in terms]
    predictions = tuple(term for term in mean.total if term not in augmenting)
    coefs, rows = _means(sandwich, replace(mean, total=predictions), target.dual)
    for name in z:
        rows[name] -= (target.each[name] * (z[name] @ coefs) / size)[:, None] * target.dual[name]
    for residuals, weights in mean.augmentations:
        # The slopes times (sum of the weights) / N, so that an intercept alone gives the estimate.
        fitted = _Regression(sandwich, z, weights)
        shift, of_residuals = _means(sandwich, replace(mean, total=residuals), fitted.dual)
        slopes = shift * size / fitted.size / scale
        centring: _Rows = {
            name: slopes - fitted.dual[name] * (z[name] @ slopes)[:, None] for name in z
        }
        of_weights = _means(sandwich, replace(mean, total=weights), centring)[1]
        coefs = coefs + shift
        for name in z:
            rows[name] += of_residuals[name] + of_weights[name]
            rows[name] -= np.outer(target.each[name], shift / size)
    left = row_sums(problem, sandwich.linearisation.solution.coefs, residuals)[arm]
    left = (left - fitted.each[arm] * (z[arm] @ slopes)) * scale / size
    rows[arm] += (left * _further_inflation(sandwich, fitted, arm))[:, None] * fitted.dual[arm]
    return coefs, rows, fitted


def project(sandwich: Sandwich, z: Mapping[str, Floats]) -> Estimates:
    """The coefficients of each effect in turn.

    `z` is rows by columns for each segment, of full rank in the target population.
    """
    problem, means = sandwich.problem, sandwich.estimator.means
    # In units of the columns' sizes, so that no rank depends on the user's units.
    units = np.abs(z[SURVEY]).max(axis=0)
    z = {name: rows / units for name, rows in z.items()}
    target = _Regression(sandwich, z, next(iter(means.values())).size)
    coefs, rows, fitted = zip(*(_project_mean(sandwich, arm, target) for arm in means), strict=True)
    effects = effects_of_means(len(means))
    combine = np.kron(effects, np.diag(1 / units)).T
    influence = {name: np.hstack([own[name] for own in rows]) @ combine for name in z}
    loading, alone = {}, {}
    for k, (arm, own) in enumerate(zip(means, fitted, strict=True)):
        loading[arm] = np.kron(effects[:, k], own.dual[arm] / units)
        alone[arm] = own.determines(problem, arm)
    size = np.tile(np.abs(target.dual[SURVEY]), len(effects))
    return sandwich.of_rows(
        np.concatenate(coefs) @ combine,
        influence,
        problem.join(loading),
        size > 1e-9 * size.max(axis=0),
        problem.join(alone) > 0,
    )
