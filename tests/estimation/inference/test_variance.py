import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import drsurvey as drs
from tests.toy import FAMILIES, numerical_sandwich, outcome, paper_rows, toy

pytestmark = pytest.mark.filterwarnings("ignore:population_size is")
PLAIN = {"cov_kwds": {"leverage": False}}


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("weighting", ["conditional", "joint"])
@pytest.mark.parametrize("known", [False, True])
def test_the_sandwich_matches_a_numerical_one(kind, weighting, known):
    data = toy(kind)
    size = 1.02 * data.d.sum() if known else None
    results = data.model(weighting=weighting, population_size=size).fit(None, **PLAIN)

    def rows(point):
        coefs, link = point[2:].reshape(4, -1), FAMILIES[kind].link
        survey, sample, g, r = paper_rows(data, coefs, link, joint=weighting == "joint")
        return np.hstack([g - (not known) * point[:2], survey]), np.hstack([r, sample])

    point = np.concatenate([results.params.iloc[1:], results.coefs.to_numpy().T.ravel()])
    fixed = (lambda point: np.pad(-size * point[:2], (0, len(point) - 2))) if known else None
    expected = numerical_sandwich(rows, point, data.d, fixed)[:2, :2]
    np.testing.assert_allclose(results.cov_params().iloc[1:, 1:], expected, rtol=1e-5, atol=1e-9)


def test_the_leverage_correction_is_hc3_of_the_weighted_regressions():
    data = toy()
    model = data.model(weighting="joint", selection_link="logit")
    plain, corrected = model.fit(None, **PLAIN), model.fit(None)
    w, added = plain.weights.to_numpy(), 0.0
    for arm in (data.t == 1, data.t == 0):
        # Under the logit link the outcome's equations weight rows by w (1 - p) = w - 1.
        root = np.sqrt(w[arm] - 1)
        regression = sm.OLS(root * data.y[arm], root[:, None] * data.x[arm]).fit()
        h = regression.get_influence().hat_matrix_diag
        terms = w[arm] * regression.resid / root / data.d.sum()
        added += np.sum(terms**2 / (1 - h) ** 2 - terms**2)
    assert corrected.bse["ATE"] ** 2 - plain.bse["ATE"] ** 2 == pytest.approx(added, rel=1e-6)


@pytest.mark.parametrize("known", [False, True])
def test_the_design_variance_is_the_papers_formula(known):
    data = toy("binary", p=8)
    data = data.but(d=data.d / 100)
    size = 1.02 * data.d.sum() if known else data.d.sum()
    results = data.model(population_size=size if known else None).fit(cov_type="design")
    *_, g, r = paper_rows(data, results.coefs.to_numpy().T, FAMILIES["binary"].link)
    ate, d = results.params["ATE"], data.d
    u, v = (g @ [1, -1] - ate) / size, r @ [1, -1] / size
    v1 = d * (d - 1) @ (u + known * ate / size) ** 2
    v2 = v @ v + d @ u**2 + 2 * v @ (results.predict() - ate) / size
    assert results.bse["ATE"] ** 2 == pytest.approx(v1 + v2, rel=1e-9)
    contrast = results.t_test("mean_treated = mean_control")
    assert contrast.sd.item() == pytest.approx(results.bse["ATE"])


@pytest.mark.parametrize("cov_type", ["sandwich", "design"])
def test_repeating_each_row_within_its_group_adds_no_information(cov_type):
    data = toy()
    rows = np.repeat(np.arange(len(data.y)), 3)
    # Three times the population keeps the sampling fraction, and so the model, as it was.
    thrice = data.but(y=data.y[rows], t=data.t[rows], x=data.x[rows], d=3 * data.d)
    once = data.model().fit(None, cov_type=cov_type)
    grouped = thrice.model(groups=rows).fit(None, cov_type=cov_type)
    np.testing.assert_allclose(grouped.bse, once.bse, rtol=1e-4)
    assert grouped.df_resid == pytest.approx(once.df_resid, rel=1e-4)
    assert thrice.model().fit(None, cov_type=cov_type).bse["ATE"] < 0.7 * once.bse["ATE"]


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_large_groups_give_the_jackknife_over_groups(kind):
    data, groups = toy(kind, n=2000, m=20000, p=6), np.arange(2000) % 20
    # The effect is alike for all and the survey large, so that the survey adds next to nothing.
    rng = np.random.default_rng(3)
    data = data.but(y=outcome(kind, data.x[:, 3] + 0.4 * rng.standard_normal(20)[groups], rng))
    left_out = [
        data.but(y=data.y[rest], t=data.t[rest], x=data.x[rest]).model().fit(None).params
        for rest in groups != np.arange(20)[:, None]
    ]
    jackknife = np.sqrt(19 * np.var(left_out, axis=0))
    np.testing.assert_allclose(data.model(groups=groups).fit(None).bse, jackknife, rtol=0.1)


def test_the_bootstrap_lets_a_poisson_surveys_size_vary():
    data = toy()
    results = data.model(population_size=data.d.sum()).fit(None)
    boot = results.get_robustcov_results("bootstrap", n_boot=200)
    np.testing.assert_allclose(boot.bse, results.bse, rtol=3 / np.sqrt(400))


def test_degrees_of_freedom_follow_the_part_that_dominates():
    data = toy(n=4000, m=60)
    noiseless = data.but(y=data.t * 5 * data.x[:, 1] + 1e-3 * data.y)
    frame = pd.DataFrame(
        {"d": 100 * data.d, "stratum": np.arange(60) % 5, "psu": np.arange(60) % 2}
    )
    design = drs.SurveyDesign(frame, "d", strata="stratum", psu="psu")
    assert noiseless.model(survey=design).fit(None).df_resid == pytest.approx(5, rel=1e-3)
    data = toy(n=4000, m=20000)
    with pytest.warns(drs.DataWarning, match="only 8 groups"):
        assert data.model(groups=np.arange(4000) % 8).fit(None).df_resid < 8


def test_heavy_weights_lower_the_degrees_of_freedom():
    data = toy()
    shifted = data.but(xa=data.xa - [0, 0.6, 0, 0, 0])
    assert shifted.model().fit(None).df_resid < 0.5 * data.model().fit(None).df_resid


@pytest.mark.parametrize("groups", [None, np.arange(900) // 3], ids=["rows", "groups"])
def test_the_bootstrap_agrees_with_the_sandwich(groups):
    data = toy()
    shared = np.random.default_rng(5).standard_normal(300).repeat(3)
    results = data.but(y=data.y + shared).model(groups=groups).fit(None)
    boot = results.get_robustcov_results("bootstrap", n_boot=400)
    assert boot.params.equals(results.params)
    assert boot.cov_kwds == {"n_boot": 400, "n_failed": 0}
    # Three standard errors of a standard deviation over 400 replicates.
    np.testing.assert_allclose(boot.bse, results.bse, rtol=3 / np.sqrt(800))


def test_failed_replicates_are_counted_and_reported():
    data = toy()
    data.x[:, 4], data.xa[:, 4] = 0, np.arange(700) < 6
    data.x[np.flatnonzero(data.t == 1)[:2], 4] = data.x[np.flatnonzero(data.t == 0)[:9], 4] = 1
    with pytest.warns(drs.ConvergenceWarning, match="of 60 bootstrap replicates had no") as caught:
        results = data.model().fit(None, cov_type="bootstrap", cov_kwds={"n_boot": 60})
    assert str(caught[0].message).startswith(f"{results.cov_kwds['n_failed']} of 60")
    assert 0 < results.cov_kwds["n_failed"] < 30
