import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from patsy import dmatrix

from drsurvey.datasets import make_example
from drsurvey.survey import SurveyDesign

TERMS = "bs(age, df=4) + sex * diabetes + np.log(hdl)"


@pytest.fixture(scope="module")
def draws():
    return [make_example(seed) for seed in range(1, 31)]


@pytest.fixture(scope="module")
def matrices(draws):
    return [fit_parts(*draw) for draw in draws]


def fit_parts(sample, survey):
    exog = np.asarray(dmatrix(TERMS, pd.concat([sample, survey])))
    return exog[: len(sample)], exog[len(sample) :], sample["severe_obesity"].to_numpy() == 1


def standardised_effect(sample, survey, parts, outcome, family):
    """Each arm's regression, averaged over the survey: it knows nothing of the generator."""
    x, survey_x, treated = parts
    y = sample[outcome].to_numpy()
    high, low = (
        sm.GLM(y[arm], x[arm], family).fit().predict(survey_x) for arm in (treated, ~treated)
    )
    return np.average(high - low, weights=survey["weight"])


@pytest.mark.parametrize(
    ("outcome", "key", "family", "stated"),
    [
        ("sbp", "true_ate", sm.families.Gaussian(), "by {:.2f} mmHg"),
        ("hypertension", "true_ate_hypertension", sm.families.Binomial(), "by {:.3f}."),
    ],
)
def test_stated_effect_is_what_many_draws_average_to(draws, matrices, outcome, key, family, stated):
    truth = draws[0][0].attrs[key]
    estimates = np.array(
        [
            standardised_effect(*draw, parts, outcome, family)
            for draw, parts in zip(draws, matrices, strict=True)
        ]
    )
    assert abs(estimates.mean() - truth) < 3 * estimates.std(ddof=1) / np.sqrt(len(draws))
    assert stated.format(truth) in make_example.__doc__


def test_the_unadjusted_difference_is_biased(draws):
    for sample, _ in draws:
        arms = sample.groupby("severe_obesity")["sbp"]
        error = arms.mean().diff().iloc[-1] - sample.attrs["true_ate"]
        assert abs(error) > 4 * np.sqrt((arms.sem() ** 2).sum())


def test_survey_weights_count_the_population(draws):
    totals = np.array([survey["weight"].sum() for _, survey in draws])
    assert abs(totals.mean() - 200_000) < 3 * totals.std(ddof=1) / np.sqrt(len(draws))


def test_clustering_widens_the_standard_error(draws):
    ratios = [
        SurveyDesign(survey, "weight", strata="stratum", psu="psu").mean("age").std_err
        / SurveyDesign(survey, "weight").mean("age").std_err
        for _, survey in draws
    ]
    assert np.mean(ratios) > 1.2


def test_creatinine_predicts_the_outcome_but_not_the_treatment(draws):
    sample = pd.concat([sample for sample, _ in draws[:10]], ignore_index=True)
    exog = dmatrix(TERMS + " + creatinine", sample, return_type="dataframe")
    assert sm.OLS(sample["sbp"], exog).fit().tvalues["creatinine"] > 10
    assert abs(sm.Logit(sample["severe_obesity"], exog).fit(disp=0).tvalues["creatinine"]) < 3


def test_data_sets_are_complete_and_consistent():
    sample, survey = make_example()
    assert 3700 < len(sample) < 4300 and 2700 < len(survey) < 3300
    assert sample.notna().all(axis=None) and survey.notna().all(axis=None)
    assert set(survey) - set(sample) == {"weight", "stratum", "psu"}
    assert set(sample) - set(survey) == {
        "creatinine",
        "bmi",
        "severe_obesity",
        "sbp",
        "hypertension",
    }
    assert ((sample["bmi"] >= 35) == sample["severe_obesity"]).all()


def test_the_seed_fixes_the_data(draws):
    for again, first, other in zip(make_example(np.random.default_rng(1)), *draws[:2], strict=True):
        pd.testing.assert_frame_equal(again, first)
        assert not again.equals(other)
