"""Rows that lack the outcome."""

import numpy as np
import pytest

import drsurvey as drs
from tests.fits import loaded, saved
from tests.outcomes.cohort import COHORT, SURVEY, assert_same, build, counted

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
LOST = (COHORT.index % 3 > 0) & (COHORT["smoker"] == 1) | (COHORT.index % 7 == 0)
GAPS = COHORT.assign(admissions=(COHORT["admissions"] + 3 * COHORT["smoker"]).mask(LOST))


@pytest.mark.parametrize("treatment", ["statin", "drug"])
@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize(
    "options",
    [{"terms": "smoker", "survey": None}, {"terms": "1", "sample_only": "~ smoker"}],
    ids=["no survey", "sample_only"],
)
def test_observed_means_are_standardised_to_all_rows(options, family, treatment):
    results = build("admissions", GAPS, treatment=treatment, family=family, **options).fit(None)
    means = GAPS.groupby([treatment, "smoker"])["admissions"].mean().unstack()
    expected = means @ GAPS["smoker"].value_counts(normalize=True)
    np.testing.assert_allclose(np.sort(results.params.iloc[-len(means) :]), np.sort(expected))
    assert results.nobs == len(GAPS) and ((results.weights == 0) == LOST).all()
    np.testing.assert_array_equal(results.model.endog, GAPS["admissions"])


def test_with_a_survey_alone_the_rows_are_dropped():
    assert_same(build("admissions", GAPS).fit(), build("admissions", GAPS[~LOST]).fit())


def test_what_stands_in_for_a_missing_outcome_plays_no_part():
    options = {"sample_only": "~ smoker"}
    first, shifted = (build(y, GAPS, **options).fit() for y in ("admissions", "I(admissions + 90)"))
    np.testing.assert_allclose(shifted.params - [0, 90, 90], first.params, atol=1e-7)
    np.testing.assert_allclose(shifted.bse, first.bse)


def test_a_missing_exposure_is_a_missing_outcome():
    untimed = GAPS.fillna(1).assign(years_enrolled=GAPS["years_enrolled"].mask(LOST))
    assert_same(counted(untimed, survey=None).fit(), counted(GAPS, survey=None).fit())


def test_the_propensity_is_that_among_the_observed():
    results = build("admissions", GAPS, "smoker", survey=None).fit(None)
    expected = GAPS[~LOST].groupby("smoker")["statin"].mean()[GAPS["smoker"]]
    np.testing.assert_allclose(results.predict(which="propensity"), expected)


def test_other_variances_questions_and_files_work():
    results = build("admissions", GAPS, sample_only="~ smoker").fit(cv=5)
    boot = results.get_robustcov_results("bootstrap", n_boot=50)
    np.testing.assert_allclose(boot.bse, results.bse, rtol=0.3)
    everyone = results.subgroups((np.ones(len(GAPS)), np.ones(len(SURVEY))))
    assert everyone["estimate"].item() == pytest.approx(results.params["ATE"])
    assert_same(loaded(saved(results, remove_data=False)).get_robustcov_results(), results)
    assert str(loaded(saved(results)).summary()) == str(results.summary())
    with pytest.raises(drs.DataError, match="missing values .admissions in"):
        build("admissions", GAPS, sample_only="~ smoker", missing="raise")


@pytest.mark.parametrize("options", [{}, {"survey": None}], ids=["dropped", "kept"])
@pytest.mark.parametrize(("outcome", "told"), [("hdl", False), ("years", True), ("smoker", True)])
def test_only_what_may_be_an_event_or_its_time_is_told_of_censoring(outcome, told, options):
    with pytest.warns(drs.MissingDataWarning) as caught:
        build(
            outcome, COHORT.assign(**{outcome: COHORT[outcome].mask(COHORT.index < 200)}), **options
        )
    assert any("Surv" in str(w.message) for w in caught) == told
