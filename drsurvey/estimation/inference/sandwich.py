"""The sandwich variance of means, effects and other moments, and the paper's design variance."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.algebra import EXPOSURE, RowValues, Summand
from drsurvey.estimation.equations.blocks import MAX_LEVERAGE
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.inference.estimates import Estimates, Influence, effect_contrasts
from drsurvey.estimation.inference.influence import Linearisation, fpc_factor, plug_in, row_sums
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import DataError
from drsurvey.survey.sampling import Sampling


def _effects_of_means(n_arms: int) -> Floats:
    """The contrasts that give each arm's effect against the reference, or the only mean."""
    return effect_contrasts(n_arms)[: max(n_arms - 1, 1)]


class Sandwich:
    """The sandwich variance of the stacked equations, which allows for the fitted nuisance models.

    With `leverage`, each unit's influence is divided by 1 - h, as in HC3. The results allow for the
    sample's weights, frequencies and groups.
    """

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
        h = np.clip(self._linearisation.leverage(), 0, MAX_LEVERAGE) if leverage else 0.0
        self._factor = problem.unit_weights() / (1 - h)
        self._factor *= fpc_factor(problem, estimator, solution.coefs)
        # Leverage shrinks a residual's variance by 1 - h, which undoes one power of its inflation.
        self._loading = self._factor * np.sqrt(1 - h)
        if estimator.weights:
            self._loading *= problem.join(row_sums(problem, solution.coefs, estimator.weights))

    def means(self, inside: Mapping[str, Bools] | None = None) -> Estimates:
        """The arms' means in the target population, or in the subgroup that `inside` marks."""
        problem, means = self._problem, list(self._estimator.means.values())
        share, multipliers = np.ones(problem.n_rows), None
        domain = np.ones((problem.segments[SURVEY].size, len(means)), dtype=bool)
        if inside is not None:
            means = [replace(mean, known_size=None) for mean in means]
            multipliers = {name: rows.astype(float) for name, rows in inside.items()}
            share = problem.join(multipliers) / (problem.weights[SURVEY] @ inside[SURVEY])
            domain &= inside[SURVEY][:, None]
        by_arm = np.zeros((len(share), len(means)))
        for k, own in enumerate(problem.positions.values()):
            by_arm[own, k] = share[own]
        values, rows = self._linearisation.influence(means, multipliers)
        return self._of_rows(values, rows, by_arm, domain)

    def _of_rows(
        self, values: Floats, rows: Mapping[str, Floats], shares: Floats, domain: Bools
    ) -> Estimates:
        """`shares` say how much each sample row's outcome counts in each estimate."""
        problem, units = self._problem, (self._problem.groups, self._problem.frequencies)
        sample = problem.join(rows) * self._factor[:, None]
        loading = shares * self._loading[:, None]
        influence = Influence(self._sampling, rows[SURVEY], domain, sample, loading, *units)
        return Estimates(values, influence)

    def estimates(self, inside: Mapping[str, Bools] | None = None) -> Estimates:
        """The effects, followed by the arms' means."""
        estimates = self.means(inside).with_effects()
        variances = estimates.cov.diagonal()[: max(len(self._problem.arms) - 1, 1)]
        if not 0 < variances.min() <= variances.max() < np.inf:
            raise DataError(
                "The estimate has no positive, finite variance. Check that the outcome varies "
                "beyond what the covariates determine."
            )
        return estimates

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
        means, effects = [replace(m, known_size=size) for m in means], _effects_of_means(len(means))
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
        magnitude = np.abs(shares[SURVEY])
        domain = magnitude > 1e-9 * magnitude.max(axis=0)
        return self._of_rows(coefs.ravel(), rows, problem.join(shares), domain)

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
            exposure = [f for f in term.factors if f == EXPOSURE]
            residual = [f for f in term.factors if f.curve == "residual"]
            weight = [f for f in term.factors if f not in exposure + residual]
            for found, own in zip(totals, (residual, weight), strict=True):
                found.append(Summand(arm, (*own, *own, *exposure)))
        effects, first = np.abs(_effects_of_means(len(means))), next(iter(means.values()))
        values, rows = self._linearisation.influence(
            replace(first, total=tuple(term for term, k in zip(found, used, strict=True) if k))
            for found in totals
            for used in effects
        )
        domain = np.zeros(rows[SURVEY].shape, dtype=bool)
        return self._of_rows(values, rows, np.zeros(len(values)), domain)


def design_variance(
    problem: Problem, sampling: Sampling, estimator: Estimator, solution: Solution, counted: bool
) -> Estimates:
    """The paper's V1 + V2 for the effect, which takes the coefficients as known.

    With two arms, only the effect's gradient is zero, not each arm's. Their covariance is therefore
    the plain sandwich's, scaled so that their difference has the paper's variance. V2's terms of
    order 1 / N apply if the population is `counted`: estimated from a survey whose weights sum to a
    number of people.
    """
    plain = Sandwich(problem, sampling, estimator, solution, leverage=False).estimates()
    d, coefs = problem.weights[SURVEY], solution.coefs
    residual, survey, sample = [], [], []
    for mean in estimator.means.values():
        fixed = plug_in(problem, coefs, mean, problem.weights)
        residual.append(problem.join(fixed.rows))
        survey.append(fixed.rows[SURVEY])
        # The survey's term, evaluated on the sample's rows.
        rows = ((arm, RowValues(problem.segments[arm], coefs)) for arm in problem.arms)
        model = {arm: values.sum(mean.total, SURVEY) for arm, values in rows}
        sample.append(fixed.scale * problem.join(model))
    contrasts = effect_contrasts(len(problem.arms))
    v, u, u_sample = ((contrasts @ np.array(p)).T for p in (residual, survey, sample))
    v *= fpc_factor(problem, estimator, coefs)[:, None]
    terms = v * problem.unit_weights()[:, None]
    assert isinstance(plain.uncertainty, Influence)
    cov = replace(plain.uncertainty, survey=u, sample=terms).cov
    if counted:
        known_size = next(iter(estimator.means.values())).known_size
        centre = plain.values / (known_size or d.sum())
        centred = u - centre if known_size else u
        cross = (v.T * problem.join(problem.weights)) @ (u_sample - centre)
        cov += (centred.T * d) @ centred + cross + cross.T
        cov -= (u.T * d) @ u if sampling.is_poisson else 0
    if len(problem.arms) <= 2:
        cov = plain.cov * cov[0, 0] / plain.cov[0, 0]
    if not cov.diagonal().min() >= 0 or not cov[0, 0] > 0:
        raise DataError(
            "cov_type='design' gives no positive variance for these data. Use cov_type='sandwich'."
        )
    return plain.without_rows(cov)
