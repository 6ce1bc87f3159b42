"""The advice of messages and of the manual, followed on the data that call for it."""

import ast

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import SAMPLE, SURVEY, design, model, quick


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "cluster", "cov_kwds": {"groups": SAMPLE.index // 4}},
        {"cov_kwds": {"groups": SAMPLE.index // 4}},
        {"cov_type": "HC1", "cov_kwds": {"groups": SAMPLE.index // 4}},
        {"cov_type": "CRV1"},
        {"cov_type": "hac-panel"},
    ],
)
def test_clustered_variances_point_to_groups(options):
    with pytest.raises(drs.DataError, match="cluster-robust.*groups='column'"):
        model("sbp ~ age").fit(**options)
    with pytest.raises(drs.DataError, match="cluster-robust.*groups='column'"):
        quick().get_robustcov_results(
            options.get("cov_type", "sandwich"), **options.get("cov_kwds", {})
        )


def test_groups_give_the_cluster_robust_variance():
    def std_err(sample, **options):
        fit = model("sbp ~ age", sample, **options).fit(None, cov_kwds={"leverage": False})
        return fit.bse["ATE"]

    twice = pd.concat([SAMPLE.assign(person=SAMPLE.index)] * 2, ignore_index=True)
    assert std_err(twice, groups="person") == pytest.approx(std_err(SAMPLE), rel=0.01)


@pytest.mark.parametrize("name", ["HC0", "hc3", "robust", "nonrobust"])
def test_robust_variances_are_told_what_the_default_is(name):
    with pytest.raises(drs.DataError, match="already robust.*HC3.*'leverage': False"):
        model("sbp ~ age").fit(cov_type=name)


@pytest.mark.parametrize("text", ["<30", ">90", "90+"])
def test_a_value_beyond_a_limit_is_not_called_missing(text):
    hdl = SAMPLE["hdl"].astype(object).mask(SAMPLE.index < 9, text)
    with pytest.raises(drs.DataError, match="by a number.*is not missing"):
        model("sbp ~ hdl", SAMPLE.assign(hdl=hdl))


def test_the_advice_for_a_domain_of_the_treated_keeps_every_arm():
    survey = design(SURVEY.assign(severe_obesity=SURVEY.index % 2))
    both = survey.subset("severe_obesity == 1 and age > 40")
    with pytest.warns(drs.DataWarning, match="Keep its condition on the treatment"):
        model("sbp ~ sex", survey=both)
    advised = quick("sbp ~ sex", survey=survey.subset("severe_obesity == 1"), subset="age > 40")
    by_hand = quick("sbp ~ sex", SAMPLE.query("age > 40"), design(survey.data).subset(both.domain))
    assert advised.params["ATE"] == pytest.approx(by_hand.params["ATE"])


@pytest.mark.parametrize("given", ["column", "C(column)", 'Q("my arm")'])
def test_the_offered_comparison_of_one_arm_with_the_rest_runs(given):
    arm = np.array(["none", "diet", "drug"])[SAMPLE.index % 3]
    sample = SAMPLE.assign(**{"column": arm, "my arm": arm, "diet": arm == "diet"})
    with pytest.raises(drs.DataError) as refused:
        quick(sample=sample, treatment=given, treated="diet")
    offered = ast.literal_eval(str(refused.value).rpartition("treatment=")[2][:-1])
    expected = quick(sample=sample, treatment="diet").params["ATE"]
    assert quick(sample=sample, treatment=offered).params["ATE"] == pytest.approx(expected)


def test_the_default_fits_where_there_are_too_few_rows_for_folds():
    few = model("sbp ~ age", SAMPLE.groupby("severe_obesity").head(60))
    with pytest.raises(drs.DataError, match="leave it out"):
        few.fit(cv=40)
    assert np.isfinite(few.fit().bse["ATE"])


def test_pooled_years_that_share_psus_add_no_precision_unless_crossed():
    years = pd.concat([SURVEY.assign(year=1), SURVEY.assign(year=2)], ignore_index=True)
    years["weight"] /= 2
    one, pooled = design().total("diabetes"), design(years).total("diabetes")
    crossed = drs.SurveyDesign(years, "weight", strata=["year", "stratum"], psu="psu")
    assert (pooled.estimate, pooled.std_err) == pytest.approx((one.estimate, one.std_err))
    assert crossed.total("diabetes").std_err == pytest.approx(one.std_err / np.sqrt(2))


def test_a_large_first_stage_fpc_is_noted_and_leaving_it_out_is_conservative():
    """40 of 50 PSUs, and 10 of each one's 1,000 people: the mean's true variance is 1 / 400."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"psu": np.repeat(np.arange(40), 10), "w": 50 / 40 * 100})
    corrected = drs.SurveyDesign(frame, "w", psu="psu", fpc=50)
    plain = drs.SurveyDesign(frame, "w", psu="psu")
    assert "fpc removes about 80%" in repr(corrected) and "fpc" not in repr(plain)
    draws = rng.normal(size=(100, 400))
    for survey, share in ((corrected, 0.2), (plain, 1.0)):
        variance = np.mean([survey.mean(y).std_err ** 2 for y in draws])
        assert 400 * variance == pytest.approx(share, rel=0.1)  # Monte Carlo error 2.3%


@pytest.mark.parametrize(
    ("weight", "options"),
    [(1.25, {"psu": "psu", "fpc": 50}), (9e3, {"psu": "psu", "fpc": 800}), (9.0, {"fpc": 0.5})],
    ids=["whole PSUs", "small fraction", "rows as PSUs"],
)
def test_a_harmless_fpc_is_not_noted(weight, options):
    frame = pd.DataFrame({"psu": np.repeat(np.arange(40), 10), "w": weight})
    assert not drs.SurveyDesign(frame, "w", **options).notes


def test_the_note_on_fpc_reaches_the_summary():
    survey = drs.SurveyDesign(SURVEY, "weight", strata="stratum", psu="psu", fpc=4)
    assert any("fpc removes about 50%" in note for note in quick(survey=survey).summary().notes)
