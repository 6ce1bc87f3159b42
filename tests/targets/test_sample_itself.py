"""survey=None: the effect in the sample itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.treatment.treatment_effects import TreatmentEffect

import drsurvey as drs
from benchmarks.targets_real import NHEFS
from tests.targets.cases import SAMPLE, assert_agree, two
from tests.toy import numerical_sandwich, toy


def test_the_variance_knows_that_both_sums_run_over_the_same_rows():
    data = toy("binary", p=3)
    y, t, x = data.y, data.t, data.x
    built = drs.DRSurveyModel(y, x[:, 1:], t, None, None, family="binomial")
    results = built.fit(None, cov_kwds={"leverage": False})

    def rows(point):
        (first, second, beta, gamma), means = point[:-2].reshape(4, -1), point[-2:]
        parts, totals = [], []
        for arm, e, g in (
            (t, expit(x @ first), expit(x @ beta)),
            (1 - t, expit(-x @ second), expit(x @ gamma)),
        ):
            parts += [(1 - arm / e) * g * (1 - g), arm * (1 / e - 1) * (y - g)]
            totals.append(g + arm * (y - g) / e)
        sample = np.hstack([*(f[:, None] * x for f in parts), np.column_stack(totals) - means])
        return sample[:0], sample

    point = np.r_[results.coefs.to_numpy().T.ravel(), results.params.iloc[1:]]
    expected = numerical_sandwich(rows, point, np.zeros(0))[-2:, -2:]
    np.testing.assert_allclose(results.cov_params().iloc[1:, 1:], expected, rtol=1e-5)


def test_the_estimate_is_that_for_a_census_of_the_same_rows():
    scaled = drs.SurveyDesign(SAMPLE, np.ones(len(SAMPLE)), scale_to=len(SAMPLE) + 1e-6)
    with pytest.warns(drs.DataWarning, match="share rows"):
        expected = two(scaled, weighting="joint").fit(None)
    np.testing.assert_allclose(two("sample").fit(None).params, expected.params, rtol=1e-6)


def test_repeated_rows_in_groups_count_once():
    once = SAMPLE.assign(person=SAMPLE.index)
    twice = two("sample", sample=pd.concat([once, once]), groups="person")
    assert_agree(twice.fit(None), two("sample").fit(None))


@pytest.mark.parametrize("subset", ["age > 50", SAMPLE["age"] > 50], ids=["query", "mask"])
def test_a_subset_is_the_target_too(subset):
    assert_agree(
        two("sample", subset=subset).fit(), two("sample", sample=SAMPLE.query("age > 50")).fit()
    )


def test_subgroups_that_the_weights_balance_average_to_the_whole():
    results = two("sample").fit(keep="sex")
    table = results.subgroups("sex")
    assert np.average(table["estimate"], weights=table["nobs"]) == pytest.approx(
        results.params["ATE"]
    )
    np.testing.assert_allclose(results.subgroups(SAMPLE["sex"])["estimate"], table["estimate"])
    assert results.nobs_survey == 0


def test_nhefs_agrees_with_the_textbook_and_with_statsmodels(shared_data):
    frame = pd.read_csv(shared_data / "nhefs.csv").dropna(subset="wt82_71")
    built = drs.DRSurveyModel.from_formula(
        f"wt82_71 ~ {NHEFS}", frame, treatment="qsmk", survey=None
    )
    y, t, x = frame["wt82_71"].to_numpy(), frame["qsmk"].to_numpy(), built.exog / built.exog.max(0)
    peer = TreatmentEffect(sm.OLS(y, x), t, results_select=sm.Logit(t, x).fit(disp=0))
    augmented = peer.aipw(return_results=False)[0]
    table = built.fit().compare().set_index(["estimator", "penalized"])["estimate"]
    assert table["dr", False] == pytest.approx(augmented, rel=1e-6)
    # The book has 3.4 kg by weighting, with an interval of 2.4 to 4.5, and 3.5 by standardising.
    whole = built.fit(None)
    assert whole.conf_int().loc["ATE"].tolist() == pytest.approx([2.4, 4.5], abs=0.2)
    for results, within in ((whole, 0.5), (built.fit(), 1.0)):
        for other in (3.4, 3.5, augmented):
            assert abs(results.params["ATE"] - other) < within * results.bse["ATE"]


def test_the_treated_are_a_target_that_needs_both_arms():
    own = drs.SurveyDesign.census(SAMPLE, sampled=True).subset("severe_obesity == 1")
    with pytest.warns(drs.DataWarning, match="share rows"):
        results = two(own, weighting="joint").fit(None)
    treated = SAMPLE.query("severe_obesity == 1")
    np.testing.assert_allclose(results.weights[treated.index], 1)
    assert results.params["mean_treated"] == pytest.approx(treated["sbp"].mean())
    exact = drs.SurveyDesign.census(SAMPLE).subset("severe_obesity == 1")
    with pytest.warns(drs.DataWarning, match="not known to be in that domain"):
        two(exact.subset("age > 25"))
