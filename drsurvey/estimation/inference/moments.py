"""Estimates other than the arms' means, with influence functions from the same equations."""

from dataclasses import replace

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import EXPOSURE, Summand
from drsurvey.estimation.equations.problem import SURVEY
from drsurvey.estimation.inference.estimates import (
    Estimates,
    Influence,
    effect_contrasts,
    stack_estimates,
)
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

    def squares(self) -> Estimates:
        """The moments of the bias bound: each effect's squared residuals, then its squared weights.

        Both are summed over the effect's arms, with rows counted by weight and exposure, and
        divided by the population's size. They are scaled so that the root of their product is in
        the outcome's units.
        """
        means = self.estimator.means
        totals: tuple[list[Summand], list[Summand]] = [], []
        for arm, mean in means.items():
            [term] = [t for t in mean.total if any(f.curve == "residual" for f in t.factors)]
            once = [f for f in term.factors if f == EXPOSURE]
            residual = [f for f in term.factors if f.curve == "residual"]
            weight = [f for f in term.factors if f not in once + residual]
            for found, own in zip(totals, (residual, weight), strict=True):
                found.append(Summand(arm, (*own, *own, *once)))
        effects, first = np.abs(effects_of_means(len(means))), next(iter(means.values()))
        values, rows = self.linearisation.influence(
            replace(first, total=tuple(term for term, k in zip(found, used, strict=True) if k))
            for found in totals
            for used in effects
        )
        domain = np.zeros(rows[SURVEY].shape, dtype=bool)
        return self.of_rows(values, rows, np.zeros((self.problem.n_rows, len(values))), domain)
