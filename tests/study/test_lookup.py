"""Later questions to a study."""

import numpy as np
import pytest

import drsurvey as drs
from drsurvey.postestimation.subgroups import subgroup_codes
from drsurvey.study.study import keep_mask
from drsurvey.study.variables import covariate_values, survey_outcomes
from tests.people import SAMPLE, SURVEY, design, put, study


@pytest.mark.parametrize(
    ("keep", "expected"),
    [
        ((), []),
        ("bs( age,df = 3 )", [f"bs(age, df=3)[{k}]" for k in range(3)]),
        (["hdl : C(grade)"], ["C(grade)[T.2]:hdl", "C(grade)[T.3]:hdl"]),
        (["hdl:C(grade)[T.3]", "hdl"], ["hdl", "C(grade)[T.3]:hdl"]),
    ],
)
def test_keep_finds_terms_and_columns_however_they_are_spaced_or_ordered(keep, expected):
    labels = study("y ~ bs(age, df=3) + C(grade) * hdl").labels
    assert np.array(labels.columns)[keep_mask(labels, keep)].tolist() == expected


def test_subgroups_are_coded_alike_in_both_frames_on_the_rows_used():
    sample = put(SAMPLE, "age", np.nan).astype({"grade": str})
    found = study("y ~ age", sample, SURVEY.astype({"grade": float}))
    levels, in_sample, in_survey, notes = subgroup_codes(found, "grade")
    assert levels == [1, 2, 3] and not notes
    np.testing.assert_array_equal(in_sample, SAMPLE["grade"].drop(3) - 1)
    np.testing.assert_array_equal(in_survey, SURVEY["grade"] - 1)


def test_a_missing_subgroup_is_minus_one_with_a_note():
    _, in_sample, _, [note] = subgroup_codes(study("y ~ age", put(SAMPLE, "sex", None)), "sex")
    assert np.flatnonzero(in_sample < 0).tolist() == [3] and "1 sample rows" in note.text


def test_an_array_model_takes_subgroups_as_a_pair_and_gives_its_columns_as_covariates():
    age = put(SAMPLE, "age", np.nan)["age"]
    found = drs.DRSurveyModel(
        SAMPLE["y"], age, SAMPLE["t"], SURVEY["age"], design()
    )._analysis.study
    levels, in_sample, _, _ = subgroup_codes(found, (SAMPLE["sex"], SURVEY["sex"].tolist()))
    assert [levels[code] for code in in_sample] == SAMPLE["sex"].drop(3).tolist()
    np.testing.assert_array_equal(covariate_values(found)["age"][0], age.dropna())


def test_the_surveys_outcome_and_treatment_are_read_as_the_samples_are():
    sample = SAMPLE.assign(t=SAMPLE["t"].map({0: "placebo", 1: "drug"}))
    arm = SURVEY["smoker"].map({0: "placebo ", 1: "drug"}).where(SURVEY.index != 1)
    survey = put(SURVEY.assign(y=SURVEY["hdl"], t=arm), "y", np.nan, [0])
    endog, treatment = survey_outcomes(study("np.log(y) ~ age", sample, survey, treated="drug"))
    np.testing.assert_array_equal(endog, np.log(survey["y"]))
    np.testing.assert_array_equal(treatment, SURVEY["smoker"].where(SURVEY.index != 1))


def test_a_comparison_of_a_missing_survey_value_is_missing_not_false():
    survey = put(SURVEY.assign(y=SURVEY["hdl"] + 70, lab=SURVEY["smoker"] * 2.0), "lab", np.nan)
    endog, treatment = survey_outcomes(
        study("I(y > 120) ~ age", survey=survey, treatment="I(lab > 1)")
    )
    np.testing.assert_array_equal(endog, survey["y"] > 120)
    np.testing.assert_array_equal(treatment, survey["lab"] / 2)


def test_covariate_values_are_the_raw_shared_variables():
    values = covariate_values(study(sample_only="~ lab"))
    assert list(values) == ["age", "sex", "grade", "smoker", "hdl"]
    np.testing.assert_array_equal(values["hdl"][1], SURVEY["hdl"])
    assert list(values["grade"][0]) == SAMPLE["grade"].tolist()
    assert list(values["sex"][1].categories) == ["female", "male"]
