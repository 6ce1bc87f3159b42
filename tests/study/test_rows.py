"""Which rows take part, and that everything stays aligned with them."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, design, model, notes, put, study


@pytest.mark.parametrize(
    "term", ["bs(hdl, df=4)", "cr(hdl, df=3)", "center(hdl)", "standardize(hdl)"]
)
def test_a_missing_value_under_a_transform_drops_only_its_row(term):
    sample, survey = put(SAMPLE, "hdl", np.nan, [0, 9]), put(SURVEY, "hdl", np.nan, [5])
    sample["patient"] = np.arange(300) // 3
    built = model(f"y ~ {term}", sample, survey, groups="patient")
    domain = design().subset(SURVEY.index != 5)
    assert_same(built, model(f"y ~ {term}", sample.drop([0, 9]), domain, groups="patient"))


def test_dropped_rows_are_counted_and_the_rest_keep_their_labels():
    sample = put(put(SAMPLE, "y", np.nan, [0]), "sex", None, [9]).set_axis(np.arange(300) * 2)
    found = study(sample=sample, survey=put(SURVEY, "age", np.nan, [5, 6]))
    assert (found.labels.n_dropped, found.labels.n_survey_dropped) == (2, 2)
    assert found.index.equals(sample.index.delete([0, 9]))
    np.testing.assert_array_equal(found.target.rows, np.delete(np.arange(240), [5, 6]))
    share = SURVEY["w"][[5, 6]].sum() / SURVEY["w"].sum()
    assert found.labels.survey_weight_dropped == pytest.approx(share)


def test_the_warning_on_missing_rows_starts_above_five_percent():
    assert study(sample=put(SAMPLE, "hdl", np.nan, range(15))).labels.n_dropped == 15
    with pytest.warns(drs.MissingDataWarning):
        built = model(sample=put(SAMPLE, "hdl", np.nan, range(16)))
    assert "Dropped 16 of" in str(built.fit(penalty=None).summary())


def test_survey_rows_of_weight_zero_may_hold_anything_and_stay_in_the_design():
    in_psu = np.flatnonzero((SURVEY["stratum"] == 0) & (SURVEY["psu"] == 0))
    survey = put(SURVEY, "w", 0, in_psu)
    spoilt = put(put(put(survey, "age", np.nan, in_psu), "sex", "?", in_psu), "hdl", "<5", in_psu)
    assert study(survey=spoilt, missing="raise").labels.n_survey_dropped == 0
    assert_same(model(survey=spoilt), model(survey=design().subset(survey["w"] > 0)))


def test_psu_numbers_may_repeat_across_strata_that_are_strings():
    unique = SURVEY["stratum"] * 10 + SURVEY["psu"]
    assert_same(
        model(survey=SURVEY.assign(psu=unique, stratum="s" + SURVEY["stratum"].astype(str)))
    )


def test_rows_in_a_level_that_the_survey_lacks_are_dropped_before_the_knots_are_placed():
    formula = "y ~ bs(age, df=5) + sex"
    sample = put(put(SAMPLE, "sex", "other", [1, 2]), "age", 101, [1, 2])
    with pytest.warns(drs.DataWarning, match="Dropped 2 sample rows where sex is 'other'"):
        built = model(formula, sample)
    assert_same(built, model(formula, SAMPLE.drop([1, 2])))
    assert "Dropped 2 sample rows" in str(built.fit(penalty=None).summary())


@pytest.mark.parametrize(("sex", "smoker"), [("female", 0), ("male", 1)])
def test_rows_in_a_cell_that_the_survey_lacks_are_dropped(sex, smoker):
    def outside(frame):
        return frame[(frame["sex"] != sex) | (frame["smoker"] != smoker)]

    with pytest.warns(drs.DataWarning, match=f"sex:smoker is '{sex}:{smoker}'"):
        built = model("y ~ sex * smoker", SAMPLE, outside(SURVEY))
    assert_same(built, model("y ~ sex + smoker", outside(SAMPLE), outside(SURVEY)))


def test_a_query_narrows_the_sample_and_makes_the_survey_a_domain():
    built = model(subset="age >= 40")
    assert_same(
        built, model(sample=SAMPLE[SAMPLE["age"] >= 40], survey=design().subset("age >= 40"))
    )


def test_a_query_sees_the_callers_variables():
    youngest = 40
    built = drs.DRSurveyModel.from_formula(
        "y ~ age", SAMPLE, "age >= @youngest", treatment="t", survey=design()
    )
    assert built.exog[:, 1].min() == youngest


def test_a_query_reads_columns_as_formulas_do_and_leaves_out_unknown_rows():
    sample = put(SAMPLE, "grade", None).astype({"age": str})
    found = study("y ~ hdl", sample, subset="age >= 40 and grade != 1")
    inside = (SAMPLE["age"] >= 40) & (SAMPLE["grade"] != 1) & (SAMPLE.index != 3)
    np.testing.assert_array_equal(found.positions, np.flatnonzero(inside))
    assert found.labels.n_dropped == 0


def test_a_query_can_remove_a_level_that_only_the_survey_has():
    found = study(survey=put(SURVEY, "sex", "other"), subset="sex != 'other'")
    assert 3 not in found.target.rows and len(found.endog) == 300


def test_a_query_may_use_dates():
    frames = (f.assign(day=pd.to_datetime(f["age"], unit="D")) for f in (SAMPLE, SURVEY))
    assert study("y ~ age", *frames, subset="day >= '1970-02-10'").exog[:, 1].min() == 40


def test_a_mask_with_a_domain_equals_the_query():
    built = model(subset=SAMPLE["age"] >= 40, survey=design().subset("age >= 40"))
    assert_same(built, model(subset="age >= 40"))


@pytest.mark.parametrize(
    "label", [lambda k: f" p{k}", lambda k: 10**17 + k, lambda k: str(10**17 + k), float]
)
def test_groups_may_be_labelled_in_any_way(label):
    found = study(
        sample=SAMPLE.assign(patient=[label(i // 3) for i in range(300)]), groups="patient"
    )
    np.testing.assert_array_equal(found.groups, np.arange(300) // 3)


def test_rows_without_a_group_are_dropped_and_no_code_is_skipped():
    groups = [None if i < 3 else f"p{i // 3}" for i in range(300)]
    found = study(groups=groups)
    np.testing.assert_array_equal(found.groups, np.arange(297) // 3)
    assert "groups in 3" in notes(found)


def test_a_binary_outcome_fitted_as_gaussian_gets_a_note_and_no_warning():
    assert "modelled as Gaussian" in str(model("event ~ age").fit(penalty=None).summary())


def test_normalised_weights_are_usable_with_scale_to():
    survey = SURVEY.assign(w=SURVEY["w"] / SURVEY["w"].mean())
    scaled = drs.SurveyDesign(survey, "w", strata="stratum", psu="psu", scale_to=SURVEY["w"].sum())
    assert_same(model(survey=scaled))


def test_rows_in_a_repeating_order_raise_no_doubt_about_scales():
    def visits(frame, n):
        long = frame.iloc[np.arange(n) % len(frame)]
        return long.assign(day=np.arange(n) % 8 * 100 + long["hdl"])

    assert not study("y ~ day", visits(SAMPLE, 4000), visits(SURVEY, 240)).notes


def test_real_data_raise_no_doubts_about_coding(nhanes):
    sample, survey = nhanes
    shared = "age + sex + race + education + married + ever_smoked + diabetes + cancer + bmi"
    with pytest.warns(drs.MissingDataWarning):  # any other warning fails the test
        found = study(
            f"sbp ~ {shared} + cholesterol + hdl + iron",
            sample,
            drs.SurveyDesign(survey, "weight"),
            treatment="hypertension",
        )
    assert {note.category for note in found.notes} == {drs.MissingDataWarning}
    assert (found.target.all_weights[found.target.rows] > 0).all()
