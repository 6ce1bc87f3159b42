"""The real example on NHANES, against values from an independent implementation."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import drsurvey as drs
from tests.toy import links

pytestmark = pytest.mark.filterwarnings(
    "ignore::drsurvey.MissingDataWarning", "ignore::drsurvey.OverlapWarning"
)
LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
}
CLUSTERS = {"strata": "stratum", "psu": "psu"}


@pytest.fixture(scope="module")
def cases(shared_data):
    return json.loads((shared_data / "reference_estimates.json").read_text())


def model_of(case, sample, design, formula=None):
    family = sm.families.Gaussian if case["formula"].startswith("sbp") else sm.families.Binomial
    return drs.DRSurveyModel.from_formula(
        formula or case["formula"],
        sample,
        treatment="severe_obesity",
        survey=design,
        family=family(LINKS[case["outcome_link"]]()),
        treatment_link=LINKS[case["treatment_link"]](),
        weighting=case["weighting"],
    )


@pytest.mark.parametrize("number", range(8))
def test_unpenalised_fits_match_the_reference(nhanes, cases, number):
    (sample, survey), case = nhanes, cases[number]
    design = drs.SurveyDesign(survey, "weight", **(CLUSTERS if case["strata_and_psu"] else {}))
    results = model_of(case, sample, design).fit(None, cov_kwds={"leverage": False})
    assert (results.nobs, results.nobs_survey) == (case["n_sample"], case["n_survey"])
    for name in results.params.index:
        assert results.params[name] == pytest.approx(case[name], rel=1e-6)
        assert results.bse[name] == pytest.approx(case["sandwich_se"][name], rel=1e-4)
    design_se = results.get_robustcov_results("design").bse["ATE"]
    assert design_se == pytest.approx(case["design_se"], rel=1e-4)


@pytest.mark.parametrize("number", [1, 3])
def test_all_pairwise_interactions_converge_and_remove_most_of_the_imbalance(nhanes, cases, number):
    (sample, survey), case = nhanes, cases[number]
    outcome, terms = case["formula"].split(" ~ ")
    formula = f"{outcome} ~ white + ({terms.replace(' + white', '')})**2"
    model = model_of(case, sample, drs.SurveyDesign(survey, "weight", **CLUSTERS), formula)
    assert len(model.exog_names) == 47
    diagnostics = model.fit().diagnostics()
    assert (diagnostics["residual"] < 1e-8).all()
    assert (diagnostics["max_smd_after"] < 0.5 * diagnostics["max_smd_before"]).all()


@pytest.mark.parametrize("number", [1, 3])
def test_sandwich_bootstrap_and_jackknife_weights_agree(nhanes, shared_data, cases, number):
    (sample, survey), case = nhanes, cases[number]
    results = model_of(case, sample, drs.SurveyDesign(survey, "weight", **CLUSTERS)).fit(None)
    boot = results.get_robustcov_results("bootstrap", n_boot=200)
    # Three standard errors of a standard deviation over 200 replicates.
    np.testing.assert_allclose(boot.bse, results.bse, rtol=3 / np.sqrt(400))

    survey = survey.merge(pd.read_csv(shared_data / "replicate_factors.csv"), on=["stratum", "psu"])
    columns = [name for name in survey if name.startswith("jkn_")]
    survey[columns] = survey[columns].mul(survey["weight"], axis=0)
    design = drs.SurveyDesign(
        survey, "weight", replicates=columns, replicate_method="jkn", replicate_scales=[0.5] * 30
    )
    # For a total, the stratified jackknife is the with-replacement formula exactly.
    np.testing.assert_allclose(model_of(case, sample, design).fit(None).bse, results.bse, rtol=1e-8)
