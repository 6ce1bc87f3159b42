import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from scipy.special import expit

from drsurvey import simulation
from drsurvey.simulation.cases import MISSPECIFIED, scenario, true_ate

ACTIVE = ["x1", "x2", "x3", "x4", "x5"]


def covariates(case, n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.gamma(0.5, 1.0, (n, 5)) if case.startswith("S") else rng.normal(size=(n, 5))


def papers_outcome(case, outcome, x, t):
    """The mean outcome, written as the paper prints it."""
    wrong = case in ("5", "6", "7", "8", "S3", "S4")
    x1, x2, x3, x4, x5 = (np.abs(x) if wrong else x).T
    if not case.startswith("S"):
        effects = t + x1 + 2 * t * x1 + x2 + x3 + x4 + x5
        return (
            1 + effects if outcome == "continuous" else expit((-3 if wrong else -1) + effects / 2)
        )
    if outcome == "continuous":
        index = np.where(t, -0.5 + 1.3 * x1 + 0.3 * x2 + x4 + x5, -0.5 + 0.3 * x1 + x4 + x5)
        return np.log(index**2) if wrong else index
    index = np.where(t, -1.5 + 0.5 * (x1 + x2), -2 + 0.3 * (x1 + x2)) + 0.5 * (x3 + x4)
    return expit(index**2 if wrong else index)


def papers_arms(case, x):
    """The probabilities of being in the sample and in each arm, as the paper prints them."""
    x1, x2, x3 = x[:, :3].T
    if case in ("S1", "S3"):
        return expit(-3.4 + x1 + 0.5 * x2 - 0.5 * x3), expit(-2 - x1 - 0.5 * x2 - 0.5 * x3)
    if case in ("S2", "S4"):
        p1 = expit((-1 + 0.5 * x1 + 0.5 * x2 - 0.5 * x3) ** 2 - 4.2)
        p0 = expit((-0.5 - 0.5 * x1 - 0.5 * x2 + 0.5 * x3) ** 2 - 4)
        return np.where(p1 + p0 > 1, [p1, p0] / (p1 + p0), [p1, p0])
    p, e = expit(-2.3 + 0.5 * (x1 + x2 + x3)), expit(-1 - 0.5 * (x1 + x2 + x3))
    if case in "2468":
        p = expit(-3.2 + (x[:, :3] > 1).sum(axis=1) ** 2)
    if case in "3478":
        e = expit(-1 - 0.5 * x1**2 - 0.5 * x2**2 - 0.5 * (x3 > 0.5))
    return p * e, p * (1 - e)


@pytest.mark.parametrize("outcome", ["continuous", "binary"])
@pytest.mark.parametrize("case", MISSPECIFIED)
def test_the_true_models_are_the_papers(case, outcome):
    truth, x = scenario(case, outcome), covariates(case, 3000)
    np.testing.assert_allclose(truth.arm_probabilities(x), papers_arms(case, x))
    for t, arm in enumerate(["control", "treated"]):
        mean = truth.mean_outcome(truth.models[f"outcome_{arm}"](x))
        np.testing.assert_allclose(mean, papers_outcome(case, outcome, x, t), atol=1e-10)


@pytest.mark.parametrize("case", ["1", "5", "S1", "S3"])
def test_the_true_effect_matches_a_million_people(case):
    x = covariates(case, 1_000_000)
    for outcome in ("continuous", "binary"):
        effects = papers_outcome(case, outcome, x, 1) - papers_outcome(case, outcome, x, 0)
        assert abs(true_ate(case, outcome) - effects.mean()) < 4 * stats.sem(effects)


def test_the_true_effect_matches_closed_forms_and_quadrature():
    assert true_ate("1", "continuous") == 1
    assert true_ate("5", "continuous") == pytest.approx(1 + 2 * np.sqrt(2 / np.pi))
    assert true_ate("S1", "continuous") == pytest.approx(0.65)

    def logistic_normal(mean, variance):
        return stats.norm(mean, np.sqrt(variance)).expect(expit)

    expected = logistic_normal(-0.5, 3.25) - logistic_normal(-1, 1.25)
    assert true_ate("1", "binary") == pytest.approx(expected, abs=1e-6)

    # log|s| is the integral of (exp(-t) - cos(s t)) / t, and the first term cancels between arms.
    def cosine(t, slopes):
        return (np.exp(-0.5j * t) * np.prod((1 - 1j * t * np.array(slopes)) ** -0.5)).real

    def integrand(t):
        return 2 * (cosine(t, [0.3, 1, 1]) - cosine(t, [1.3, 0.3, 1, 1])) / t

    expected, _ = integrate.quad(integrand, 0, 1000, limit=500)
    assert true_ate("S3", "continuous") == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("case", ["1", "8", "S1", "S4"])
def test_each_arm_and_the_survey_represent_the_population_under_their_true_weights(case):
    draws = [simulation.draw(case, rng=seed) for seed in range(4)]
    sample = pd.concat([data.sample for data in draws])
    survey = pd.concat([data.survey for data in draws])
    p1, p0 = papers_arms(case, sample[ACTIVE].to_numpy())
    t, population = sample["treatment"].to_numpy(), covariates(case, 400_000)
    # Where a probability is tiny its inverse has too heavy a tail for a test.
    parts = [(survey, survey["weight"].to_numpy(), np.ones(len(population)))]
    for arm, p, everyone in zip([t, 1 - t], [p1, p0], papers_arms(case, population), strict=True):
        parts.append((sample, arm * (p > 0.005) / p, everyone > 0.005))
    for frame, weight, inside in parts:
        values = np.column_stack([np.ones(len(frame)), frame[ACTIVE]]) * weight[:, None]
        expected = 200_000 * (inside @ sm.add_constant(population)) / len(population)
        z = (values.sum(axis=0) - expected) / np.sqrt((values**2).sum(axis=0))
        assert np.abs(z).max() < 4
    law = stats.gamma(0.5) if case.startswith("S") else stats.norm()
    for frame in (sample, survey):
        assert stats.kstest(frame[["x6", "x50"]].to_numpy().ravel(), law.cdf).pvalue > 1e-4


def test_the_survey_is_drawn_independently_of_the_sample():
    data = simulation.draw(1, rng=0)
    both = data.sample.merge(data.survey, on="x1")
    assert stats.binomtest(len(both), len(data.sample), 0.02).pvalue > 1e-4
    assert both["x50_x"].equals(both["x50_y"])


@pytest.mark.parametrize("case", ["1", "S3"])
def test_outcomes_scatter_about_their_true_mean(case):
    for outcome in ("continuous", "binary"):
        sample = simulation.draw(case, outcome, rng=0).sample
        mean = papers_outcome(case, outcome, sample[ACTIVE].to_numpy(), sample["treatment"])
        residual = (sample["y"] - mean).to_numpy()
        design = sm.add_constant(sample[["treatment", *ACTIVE, "x6"]].to_numpy())
        assert np.abs(sm.OLS(residual, design).fit(cov_type="HC0").tvalues).max() < 4
        if outcome == "continuous":
            assert stats.kstest(residual, "norm").pvalue > 1e-4


def test_a_seed_repeats_a_draw_however_the_case_is_spelt():
    first = simulation.draw("S1", rng=3)
    again = simulation.draw("s1", rng=np.random.default_rng(3))
    assert first.sample.equals(again.sample) and first.survey.equals(again.survey)
    assert simulation.draw(np.int64(2), rng=3).sample.equals(simulation.draw("2", rng=3).sample)
    assert not first.sample.equals(simulation.draw("S1", rng=4).sample)
