import numpy as np
import pytest

from drsurvey.estimands import ATE, Mean
from drsurvey.estimation.equations.blocks import Block, Equations
from drsurvey.estimation.equations.links import LINKS
from drsurvey.estimation.equations.standardising import standardise
from drsurvey.estimation.estimators import comparators
from drsurvey.estimation.estimators.definitions import Specification, bias_reduced
from tests.toy import differentiate, links, paper_rows, toy

STATSMODELS = {
    "identity": links.Identity(),
    "log": links.Log(),
    "inverse": links.InversePower(),
    "logit": links.Logit(),
    "probit": links.Probit(),
    "cloglog": links.CLogLog(),
}
PROBABILITY = ["logit", "probit", "cloglog"]
OUTCOMES = [
    ("continuous", "gaussian", "identity"),
    ("continuous", "gaussian", "log"),
    ("count", "poisson", "log"),
    ("positive", "gamma", "log"),
    ("positive", "gamma", "inverse"),
    *(("binary", "binomial", link) for link in PROBABILITY),
]


@pytest.mark.parametrize("name", LINKS)
def test_links_agree_with_statsmodels(name):
    eta = np.linspace(0.1, 2, 9) if name == "inverse" else np.linspace(-3, 2, 9)
    mean, slope = LINKS[name].mean(eta, 1)[:2]
    np.testing.assert_allclose(mean, STATSMODELS[name].inverse(eta), rtol=1e-12)
    np.testing.assert_allclose(slope, STATSMODELS[name].inverse_deriv(eta), rtol=1e-12)
    np.testing.assert_allclose([LINKS[name].forward(m) for m in mean], eta, atol=1e-10)


@pytest.mark.parametrize("curve", ["mean", "reciprocal", "reciprocal_complement"])
@pytest.mark.parametrize("name", LINKS)
def test_curves_have_the_derivatives_that_differences_give(name, curve):
    function, eta, h = getattr(LINKS[name], curve), np.array([0.2, 0.5, 1.4]), 1e-6
    for order in (1, 2):
        above, below = function(eta + h, 2)[order - 1], function(eta - h, 2)[order - 1]
        expected = (above - below) / (2 * h)
        np.testing.assert_allclose(function(eta, order)[order], expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", PROBABILITY)
def test_probability_curves_stay_finite_in_the_tails(name):
    eta = np.array([-800.0, -40, 40, 800])
    for curve in (LINKS[name].mean, LINKS[name].reciprocal, LINKS[name].reciprocal_complement):
        assert np.isfinite(curve(eta, 2)).all()


def problem_of(data, spec, treatment=True, n_shared=None):
    return standardise(
        data.y,
        ATE().split(data.t != 1) if treatment else Mean().split(0 * data.y),
        data.x,
        data.xa[:, :n_shared],
        data.d,
        names=["x"] * data.x.shape[1],
        family=spec.family,
        link=spec.outcome_link,
    )


def stacked(problem, estimator):
    """All the estimator's equations, and a point near the intercept-only fit."""
    models = tuple(name for block in estimator.blocks for name in block.models)
    block = Block(models, tuple(terms for b in estimator.blocks for terms in b.equations))
    theta = 0.04 * np.random.default_rng(1).standard_normal((len(models), len(problem.names)))
    intercepts = {model.name: model.null_intercept for model in estimator.models}
    theta[:, 0] += [intercepts[name] for name in models]
    return Equations(block, problem, {}, np.eye(len(models))).weighted_by(problem.weights), theta


def assert_jacobian_matches_differences(problem, estimator):
    system, theta = stacked(problem, estimator)
    expected = differentiate(lambda v: system.value(v.reshape(theta.shape)).ravel(), theta.ravel())
    found = system.jacobian(theta, np.arange(theta.shape[1]))
    size = np.abs(expected).max(axis=1, keepdims=True)
    np.testing.assert_allclose(found / size, expected / size, atol=1e-7)


@pytest.mark.parametrize(("kind", "family", "link"), OUTCOMES)
@pytest.mark.parametrize("selection", PROBABILITY)
@pytest.mark.parametrize("treatment", PROBABILITY)
def test_every_estimator_has_the_jacobian_that_differences_give(
    kind, family, link, selection, treatment
):
    data, spec = toy(kind, n=80, m=60, p=2), Specification(family, link, selection, treatment)
    joint = Specification(family, link, selection, weighting="joint")
    problem = problem_of(data, spec)
    for estimator in (
        bias_reduced(problem, spec),
        bias_reduced(problem, joint),
        comparators.combined(problem, spec, "dr"),
        comparators.combined(problem, spec, "ipw", calibrate_arms=True),
    ):
        assert_jacobian_matches_differences(problem, estimator)
    for other in (problem_of(data, spec, treatment=False), problem_of(data, spec, n_shared=2)):
        assert_jacobian_matches_differences(other, bias_reduced(other, spec))


@pytest.mark.parametrize("weighting", ["conditional", "joint"])
@pytest.mark.parametrize("link", PROBABILITY)
def test_derived_equations_are_those_of_the_paper(link, weighting):
    data, spec = toy("binary"), Specification("binomial", link, link, link, weighting)
    problem = problem_of(data, spec)
    system, theta = stacked(problem, bias_reduced(problem, spec))
    center, scale = problem.scaling.center, problem.scaling.scale
    standard = data.but(x=(data.x - center) / scale, xa=(data.xa - center) / scale)
    survey, sample, *_ = paper_rows(
        standard, theta, *[STATSMODELS[link]] * 3, joint=weighting == "joint"
    )
    expected = data.d @ survey + sample.sum(axis=0)
    np.testing.assert_allclose(system.value(theta).ravel(), expected, rtol=1e-7)
