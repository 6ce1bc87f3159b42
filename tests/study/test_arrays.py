"""The constructor's arrays give what the same formula gives."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, design, model, put

NAMES = ["age", "smoker", "hdl"]
FORMULA = "y ~ age + smoker + hdl"
X, SURVEY_X = SAMPLE[NAMES], SURVEY[NAMES]


def arrays(exog=X, survey_exog=SURVEY_X, survey=None, **options):
    survey = design() if survey is None else survey
    return drs.DRSurveyModel(SAMPLE["y"], exog, SAMPLE["t"], survey_exog, survey, **options)


@pytest.mark.parametrize(
    ("convert", "names"),
    [
        (lambda x: x, NAMES),
        (sm.add_constant, NAMES),
        (lambda x: x.to_numpy(), ["x1", "x2", "x3"]),
        (lambda x: x.to_numpy().tolist(), ["x1", "x2", "x3"]),
        (lambda x: sm.add_constant(x.to_numpy()), ["x1", "x2", "x3"]),
        (lambda x: sm.add_constant(x.to_numpy(), prepend=False), ["x1", "x2", "x3"]),
    ],
)
def test_arrays_equal_the_formula_with_or_without_a_constant(convert, names):
    built = arrays(convert(X), convert(SURVEY_X))
    assert built.exog_names == ["Intercept", *names] and built.endog_names == "y"
    assert_same(built, model(FORMULA))
    matrix, _ = built._analysis.study.recipe.build(convert(X))
    np.testing.assert_array_equal(matrix, built.exog)


def test_frames_are_matched_by_name_and_labels_become_categories():
    built = arrays(SAMPLE[["sex", "age"]], SURVEY)
    assert built.exog_names == ["Intercept", "sex[T.male]", "age"]
    assert_same(built, model("y ~ sex + age"))


def test_numbered_columns_of_frames_are_matched_by_their_numbers():
    exog, survey_exog = (x.set_axis([0, 1, 2], axis=1) for x in (X, SURVEY_X))
    assert_same(arrays(exog, survey_exog[[2, 1, 0]]), model(FORMULA))
    assert_same(arrays(exog[[2, 1, 0]], survey_exog), model(FORMULA))


def test_patsys_matrices_are_matched_by_name():
    built = arrays(patsy.dmatrix("age + hdl", SAMPLE), patsy.dmatrix("hdl + age", SURVEY))
    assert_same(built, model("y ~ age + hdl"))


def test_a_vector_of_weights_is_a_design_of_weights_alone():
    expected = model(FORMULA, survey=drs.SurveyDesign(SURVEY, "w"))
    assert_same(arrays(survey=SURVEY["w"]), expected)
    assert_same(arrays(survey=SURVEY["w"].tolist()), expected)


def test_masked_and_missing_values_are_dropped():
    masked = np.ma.masked_array(X.to_numpy(), np.arange(900).reshape(300, 3) == 9)
    survey = put(SURVEY, "hdl", np.nan)
    assert_same(arrays(masked, survey[NAMES].to_numpy()), model(FORMULA, SAMPLE.drop(3), survey))


def test_a_shared_index_is_kept_even_with_duplicates():
    sample = SAMPLE.set_axis(np.arange(300) % 7)
    built = drs.DRSurveyModel(
        sample["y"], sample[NAMES], sample["t"].to_numpy(), SURVEY_X, design()
    )
    assert built.fit(penalty=None).weights.index.equals(sample.index)
    assert_same(built, model(FORMULA))


def test_sample_only_and_groups_equal_the_formulas():
    groups = np.arange(300) // 2
    built = arrays(sample_only=SAMPLE["lab"].to_numpy(), groups=groups)
    assert built.exog_names[-1] == "z1"
    assert_same(built, model(FORMULA, sample_only="~ lab", groups=groups))
    recipe = built._analysis.study.recipe
    np.testing.assert_array_equal(recipe.build([50, 1, 40, 2])[0], [[1, 50, 1, 40, 2]])
    np.testing.assert_array_equal(
        recipe.build([[50, 1, 40]], shared_only=True)[0], [[1, 50, 1, 40]]
    )


def test_one_covariate_may_be_a_vector():
    built = arrays(SAMPLE["age"].to_numpy(), SURVEY["age"].to_numpy())
    assert_same(built, model("y ~ age"))
    np.testing.assert_array_equal(built._analysis.study.recipe.build([30, 40])[0][:, 1], [30, 40])


def test_a_built_model_cannot_be_changed_through_the_users_arrays_or_its_own_exog():
    given = [np.array(x, float, order="F") for x in (SAMPLE["y"], X, SAMPLE["t"], SURVEY_X)]
    timed = {"status": SAMPLE["smoker"].to_numpy()[::-1], "horizon": 120}
    built = drs.DRSurveyModel(*given, design(), **timed)
    for array in given:
        array *= 0.9
    assert_same(built, arrays(**timed))
    with pytest.raises(ValueError, match="read-only"):
        built.exog[:, 1] = 0
