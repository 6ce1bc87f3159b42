"""The population mean, and confounders that the survey lacks."""

import numpy as np
import pytest
from scipy.special import expit

import drsurvey as drs
from tests.toy import FAMILIES, numerical_sandwich, toy

PLAIN = {"cov_kwds": {"leverage": False}}


@pytest.mark.parametrize("kind", ["continuous", "binary"])
@pytest.mark.parametrize("cov_type", ["sandwich", "design"])
def test_a_population_mean_is_one_arm_of_joint_weighting(kind, cov_type):
    data = toy(kind)
    arm = data.t == 1
    joint = data.model(weighting="joint").fit(None, **PLAIN)
    mean = data.but(y=data.y[arm], x=data.x[arm], t=None).model().fit(None, **PLAIN)
    assert list(mean.coefs) == ["selection", "outcome"]
    assert mean.params["mean"] == pytest.approx(joint.params["mean_treated"], rel=1e-8)
    found = mean.get_robustcov_results(cov_type).bse["mean"]
    # The two variances differ by the leverage correction or the sampling fraction.
    assert found == pytest.approx(joint.bse["mean_treated"], rel=0.03)
    assert mean.bse["mean"] == pytest.approx(joint.bse["mean_treated"], rel=1e-7)


def test_a_tuned_population_mean_removes_the_selection_bias():
    data = toy(n=4000, m=4000, p=10)
    y = data.x[:, 1] + np.random.default_rng(1).standard_normal(4000)
    results = data.but(y=y, t=None).model().fit()
    assert abs(results.params["mean"]) < 3 * results.bse["mean"] < 0.3 * y.mean()


def with_sample_only(data, n_shared):
    x, xa = data.x[:, 1:], data.xa[:, 1:n_shared]
    shared, own = x[:, : n_shared - 1], x[:, n_shared - 1 :]
    family = FAMILIES[data.kind]
    return drs.DRSurveyModel(data.y, shared, data.t, xa, data.d, sample_only=own, family=family)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_sample_only_solves_the_three_steps_and_has_their_sandwich(kind):
    data, link = toy(kind), FAMILIES[kind].link
    results = with_sample_only(data, 2).fit(None, **PLAIN)
    x, v, va, coefs = data.x, data.x[:, :2], data.xa[:, :2], results.coefs

    def rows(point):
        p = expit(v @ point[2:4])
        survey, sample = [va], [-v / p[:, None]]
        for k, arm in enumerate((data.t, 1 - data.t)):
            tau, beta, mu = np.split(point[4 + 12 * k : 16 + 12 * k], [5, 10])
            e = expit(x @ tau * (1 - 2 * k))
            g, m = link.inverse(x @ beta), v @ mu
            phi = g + arm * (data.y - g) / e
            sample += [
                ((phi - m) / p)[:, None],
                ((1 - arm / e) * link.inverse_deriv(x @ beta) / p)[:, None] * x,
                (arm * (data.y - g) * (1 - e) / e / p)[:, None] * x,
                ((phi - m) * (1 - p) / p)[:, None] * v,
            ]
            survey += [(va @ mu - point[k])[:, None], np.zeros((len(va), 12))]
        return np.hstack(survey), np.hstack(sample)

    assert not coefs.iloc[2:][["selection", "projection_treated", "projection_control"]].any().any()
    parts = [results.params.iloc[1:], coefs["selection"].iloc[:2]]
    for arm in ("treated", "control"):
        parts += [
            coefs[f"treatment_{arm}"],
            coefs[f"outcome_{arm}"],
            coefs[f"projection_{arm}"].iloc[:2],
        ]
    expected = numerical_sandwich(rows, np.concatenate(parts), data.d)[:2, :2]
    np.testing.assert_allclose(results.cov_params().iloc[1:, 1:], expected, rtol=1e-5)


@pytest.mark.parametrize("refit", [False, True])
def test_sample_only_removes_confounding_that_dropping_the_column_leaves(refit):
    data = toy(n=6000, m=4000, p=8)
    results = with_sample_only(data, 2).fit(refit=refit)
    dropped = data.but(x=data.x[:, :2], xa=data.xa[:, :2]).model().fit()
    assert abs(results.params["ATE"] - 0.6) < 3 * results.bse["ATE"]
    assert abs(dropped.params["ATE"] - 0.6) > 3 * dropped.bse["ATE"]
    assert results.selected["treatment_treated"].iloc[2]
    assert not results.selected.iloc[4:].to_numpy().all()


def test_sample_only_is_symmetric_in_the_arms_and_takes_its_penalties_back():
    data = toy("binary", n=2000, p=6)
    model = with_sample_only(data, 2)
    one, other = model.fit(), with_sample_only(data.but(t=1 - data.t), 2).fit()
    assert other.params["ATE"] == pytest.approx(-one.params["ATE"], rel=1e-7)
    np.testing.assert_allclose(model.fit(lam=one.lam).params, one.params, rtol=1e-7)
    assert model.fit(lam=(0.1, 0.05)).lam == (0.1, 0.1, 0.05, 0.05)
