"""Estimates other than the arms' means, with influence functions from the same equations."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import EXPOSURE, Summand
from drsurvey.estimation.equations.problem import SURVEY
from drsurvey.estimation.inference.estimates import (
    Estimates,
    Influence,
    effect_contrasts,
    stack_estimates,
)
from drsurvey.estimation.inference.influence import row_sums
from drsurvey.estimation.inference.sandwich import Sandwich
from drsurvey.survey.sampling import Sampling


def effects_of_means(n_arms: int) -> Floats:
    """The contrasts that give each arm's effect against the reference, or the only mean."""
    return effect_contrasts(n_arms)[: max(n_arms - 1, 1)]


def with_survey_mean(estimates: Estimates, values: Floats, sampling: Sampling) -> Estimates:
    """Stack one estimate with the survey's weighted mean of `values`, both under `sampling`."""
    assert isinstance(estimates.uncertainty, Influence)
    influence, weights = replace(estimates.uncertainty, sampling=sampling), sampling.weights
    mean, zero = weights @ values / weights.sum(), influence.delta_method(np.zeros((1, 1)))
    own = replace(zero, survey=(values - mean)[:, None] / weights.sum())
    parts = Estimates(estimates.values, influence), Estimates(np.array([mean]), own)
    return stack_estimates(parts)


class MomentSandwich(Sandwich):
    """The sandwich variance for other moments that are built from the estimator's terms."""

    def _estimates(
        self, values: Floats, rows: Mapping[str, Floats], shares: Mapping[str, Floats]
    ) -> Estimates:
        """`shares` say how much each row's outcome, or its prediction, counts in each estimate."""
        size = np.abs(shares[SURVEY])
        domain = size > 1e-9 * size.max(axis=0)
        return self._of_rows(values, rows, self._problem.join(shares), domain)

    def projection(self, z: Mapping[str, Floats]) -> Estimates:
        """The best linear projection of each conditional effect on the columns z, effect by effect.

        `z` is rows by columns for each segment, of full rank in the target population.
        """
        problem, means = self._problem, list(self._estimator.means.values())
        units = row_sums(problem, self._linearisation.solution.coefs, means[0].size)
        mass = {name: units[name] * problem.weights[name] for name in z}
        size = float(sum(rows.sum() for rows in mass.values()))
        rooted = [z[name] * np.sqrt(m / size)[:, None] for name, m in mass.items() if m.any()]
        root = np.linalg.qr(np.vstack(rooted), mode="r")
        # With z (z'z)^-1 as the rows' multipliers, each coefficient is a mean.
        dual = {
            name: solve_triangular(root, solve_triangular(root, rows.T, trans="T"))
            for name, rows in z.items()
        }
        means, effects = [replace(m, known_size=size) for m in means], effects_of_means(len(means))
        found = [
            self._linearisation.influence(means, {name: dual[name][j] for name in z})
            for j in range(len(root))
        ]
        coefs = effects @ np.column_stack([values for values, _ in found])
        rows, shares = {}, {}
        for name in z:
            totals = np.stack([influence[name] @ effects.T for _, influence in found], axis=2)
            fitted = units[name][:, None] * (z[name] @ coefs.T) / size
            totals -= fitted[:, :, None] * dual[name].T[:, None]
            rows[name] = totals.reshape(len(fitted), -1)
            signs = dict(zip(problem.arms, effects.T, strict=True)).get(name, np.ones(len(effects)))
            shares[name] = np.kron(signs, dual[name].T)
        return self._estimates(coefs.ravel(), rows, shares)

    def squares(self) -> Estimates:
        """The moments of the bias bound: each effect's squared residuals, then its squared weights.

        Both are summed over the effect's arms, with rows counted by weight and exposure, and
        divided by the population's size. They are scaled so that the root of their product is in
        the outcome's units.
        """
        means = self._estimator.means
        totals: tuple[list[Summand], list[Summand]] = [], []
        for arm, mean in means.items():
            [term] = [t for t in mean.total if any(f.curve == "residual" for f in t.factors)]
            once = [f for f in term.factors if f == EXPOSURE]
            residual = [f for f in term.factors if f.curve == "residual"]
            weight = [f for f in term.factors if f not in once + residual]
            for found, own in zip(totals, (residual, weight), strict=True):
                found.append(Summand(arm, (*own, *own, *once)))
        effects, first = np.abs(effects_of_means(len(means))), next(iter(means.values()))
        values, rows = self._linearisation.influence(
            replace(first, total=tuple(term for term, k in zip(found, used, strict=True) if k))
            for found in totals
            for used in effects
        )
        return self._estimates(values, rows, {name: 0 * r for name, r in rows.items()})
