"""Warnings are errors here, so a fit that does not expect one shows that there is none."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import SAMPLE, SURVEY, design, model, quick

OLD = SAMPLE[SAMPLE["age"] > 28]
YOUNG = np.average(SURVEY["age"] <= 28, weights=SURVEY["weight"])
TREATED = SAMPLE[SAMPLE["severe_obesity"] == 1]


def said(call):
    with pytest.warns(drs.DRSurveyWarning) as caught:
        call()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("terms", ["age", "cr(age, df=3)", "age + I(age**2)", "sex + age:sex"])
def test_the_share_beyond_the_range_is_weighted_and_said_once(terms):
    text = said(lambda: model(f"sbp ~ {terms}", OLD).fit())
    assert f"{YOUNG:.0%} of the population has age below its range in the sample" in text
    assert text.count("its range in") == 1


def test_the_remedy_removes_the_warning_and_a_band_needs_none():
    quick("sbp ~ age", OLD, subset="age > 28")
    quick("sbp ~ I(age > 50)", OLD)


def test_arrays_are_checked_too():
    arrays = OLD["sbp"], OLD[["age"]], None, SURVEY[["age"]], SURVEY["weight"]
    assert "age below its range" in said(lambda: drs.DRSurveyModel(*arrays).fit(penalty=None))


@pytest.mark.parametrize("survey", [None, design(), drs.Margins({"age": 48.0})])
def test_one_arm_that_lacks_the_young_is_named(survey):
    sample = SAMPLE[(SAMPLE["age"] > 40) | (SAMPLE["severe_obesity"] == 0)]
    built = drs.DRSurveyModel.from_formula(
        "sbp ~ age", sample, treatment="severe_obesity", survey=survey
    )
    assert "age below its range in the treated arm" in said(built.fit)


@pytest.mark.parametrize("columns", [list(SAMPLE), ["age", "race"]], ids=["treatment", "rows"])
def test_controls_who_resemble_no_one_treated_draw_no_warning(columns):
    treated = TREATED[(TREATED["age"] < 60) & (TREATED["race"] != "Asian")]
    sample = pd.concat([treated, SAMPLE[SAMPLE["severe_obesity"] == 0]])
    target = drs.SurveyDesign.census(treated[columns], contains_sample=False)
    results = quick("sbp ~ age + race", sample, target, weighting="joint", selection_link="log")
    assert results.params["mean_treated"] == pytest.approx(treated["sbp"].mean())
    assert "the target is another arm's people" in " ".join(results.summary().notes)


def test_rows_that_subset_removed_draw_no_warning():
    quick("sbp ~ sex", survey=design(SURVEY[SURVEY["age"] < 60]), subset="age < 60")
    coded = SAMPLE.assign(age=SAMPLE["age"].mask(SAMPLE.index % 50 == 0, 999))
    quick("sbp ~ age", coded, subset="age < 200")
    assert "has 999 in" in said(lambda: quick("sbp ~ sex", coded, subset="age > 30"))
