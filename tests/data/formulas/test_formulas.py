"""Formulas mean what they mean to patsy, on both frames at once."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest

import drsurvey as drs
from drsurvey.data.formulas.parsing import parse
from tests.people import SAMPLE, SURVEY, assert_same, model, notes, put, study

STACKED = pd.concat([SAMPLE, SURVEY], ignore_index=True)


@pytest.mark.parametrize(
    "terms",
    [
        "age * sex * C(grade)",
        "sex / age + C(grade):hdl - sex:age",
        "(age + sex + smoker + np.log(hdl)) ** 2",
        "sex + sex:C(grade)",
        "bs(age, df=5) * sex + cr(hdl, df=3, constraints='center')",
        "bs(age, knots=[40, 60], degree=1) + cc(hdl, df=3, constraints='center')",
        "bs(age, 2, degree=0) + bs(hdl, df=3, lower_bound=0, upper_bound=500)",
        "te(cr(age, df=3), cr(hdl, df=3), constraints='center')",
        "bs(hdl, df=4, degree=2) + bs(age, knots=[60, 40])",
        "cr(age, df=3, lower_bound=30, upper_bound=70, constraints='center')",
        "cr(age, knots=[60, 40], constraints=np.array([[1, 0, 0, 1]]))",
        "center(age) + standardize(hdl, ddof=1) + scale(grade, center=False)",
        "C(grade, Sum) + C(sex, Treatment('male')) + I(age > 50)",
        "C(grade, Poly) * smoker",
        "C(grade, Helmert) + C(sex, Diff)",
        "C(grade, levels=[3, 1, 2]) + C(sex, [[1], [-1]])",
        "pd.cut(age, [0, 40, 60, 120]) + np.where(hdl > 50, 'high', 'low')",
        "np.column_stack([age, hdl])",
    ],
)
def test_columns_equal_patsys_on_the_stacked_frames(terms):
    found = study("y ~ " + terms)
    expected = patsy.dmatrix(terms, STACKED, return_type="dataframe")
    names = [name.replace("Interval(", "(").replace(", closed='right')", "]") for name in expected]
    assert sorted(found.labels.columns) == sorted(names)
    order = [names.index(name) for name in found.labels.columns]
    stacked = np.vstack([found.exog, found.target_exog])
    np.testing.assert_allclose(stacked, expected.iloc[:, order], atol=1e-12)
    assert found.exog.flags.f_contiguous and found.target_exog.flags.f_contiguous


@pytest.mark.parametrize(
    "text",
    [
        "a*b - a",
        "(a+b)/(c+d)",
        "(a+b+c)**3 - b:a",
        "0 + a",
        "-1 + a + 1",
        "a - 0",
        "a:(b+c-b) + +d",
        "1",
    ],
)
def test_terms_equal_patsys(text):
    expected = patsy.ModelDesc.from_formula(text).rhs_termlist
    parsed = parse(text, "formula")
    assert [":".join(term) for term in parsed.right] == [t.name() for t in expected if t.factors]
    assert parsed.has_intercept == (patsy.INTERCEPT in expected)


def test_all_formulas_share_one_design():
    found = study("y ~ age + sex:hdl", treatment="t ~ smoker + hdl:sex", selection="~ age + hdl")
    assert found.labels.columns == ("Intercept", "age", "smoker", "hdl", "sex[T.male]:hdl")
    assert "enter once: 'age', 'sex:hdl'" in notes(found)


def test_sample_only_columns_come_last_and_may_use_shared_variables():
    found = study("y ~ age + sex", put(SAMPLE, "lab", np.nan), sample_only="~ lab * sex")
    assert found.labels.columns[3:] == ("lab", "lab:sex[T.male]")
    assert found.labels.n_shared == found.target_exog.shape[1] == 3
    expected = (SAMPLE["lab"] * (SAMPLE["sex"] == "male")).drop(3)
    np.testing.assert_array_equal(found.exog[:, -1], expected)


def test_without_a_treatment_there_are_no_arms():
    found = study("y ~ age + t", survey=SURVEY.assign(t=SURVEY["smoker"]), treatment=None)
    assert list(found.arms) == ["sample"] and not found.labels.estimand.levels


def test_a_removed_intercept_comes_back_with_a_note():
    found = study("y ~ 0 + sex + age")
    assert found.labels.columns == ("Intercept", "sex[T.male]", "age")
    assert "intercept was put back" in notes(found)


def test_a_treatment_may_be_an_expression():
    sample = SAMPLE.assign(dose=SAMPLE["t"] * 10 + SAMPLE["lab"])
    assert_same(model(sample=sample, treatment="I(dose >= 5)"))


def test_a_change_from_baseline_may_adjust_for_the_baseline():
    found = study("I(y - hdl) ~ hdl")
    np.testing.assert_array_equal(found.endog, SAMPLE["y"] - SAMPLE["hdl"])


def test_the_callers_constants_and_functions_are_found():
    cutoff, knots, codes = 50, np.array([40, 60]), {"female": 0, "male": 1}  # noqa: F841

    def root(x):
        return x**0.5

    built = drs.DRSurveyModel.from_formula(
        "y ~ I(hdl > cutoff) + bs(age, knots=knots) + root(hdl) + sex.map(codes)",
        SAMPLE,
        treatment="t",
        survey=drs.SurveyDesign(SURVEY, "w", strata="stratum", psu="psu"),
    )
    assert_same(built, model("y ~ I(hdl > 50) + bs(age, knots=[40, 60]) + np.sqrt(hdl) + sex"))


def test_columns_and_variables_may_share_a_functions_name():
    names = {"sex": "C", "hdl": "center"}
    frames = SAMPLE.rename(columns=names), SURVEY.rename(columns=names)
    built = model("y ~ C(C) + center(center) + I(age)", *frames, names={"I": 3, "age": 0})
    assert_same(built, model("y ~ sex + hdl + age"))


@pytest.mark.parametrize("dtype", [bool, int, float, "boolean"])
def test_truth_values_combine_alike_in_any_dtype(dtype):
    frames = SAMPLE.astype({"smoker": dtype}), SURVEY.astype({"smoker": dtype})
    found = study("y ~ I(~smoker & (age > 50)) + I((age > 50) + (hdl > 50))", *frames)
    old = SAMPLE["age"] > 50
    np.testing.assert_array_equal(found.exog[:, 1], old & (SAMPLE["smoker"] == 0))
    np.testing.assert_array_equal(found.exog[:, 2], 1 * old + 1 * (SAMPLE["hdl"] > 50))


def test_codes_held_as_text_can_be_compared_with_text():
    frames = SAMPLE.astype({"grade": str}), SURVEY.astype({"grade": str})
    found = study("y ~ I(grade == '2') + grade.isin(['3'])", *frames)
    np.testing.assert_array_equal(found.exog[:, 1:], SAMPLE[["grade"]].to_numpy() == [2, 3])
    assert model("y ~ C(grade, Treatment('3'))", *frames).exog_names[1].endswith("[T.1]")


def test_a_formula_may_harmonise_the_spelling_itself():
    survey = SURVEY.assign(sex=SURVEY["sex"].str.upper())
    assert_same(model("y ~ sex.str.lower()", survey=survey), model("y ~ sex"))


def test_a_formula_may_fill_in_missing_values_itself():
    sample, survey = (put(frame, "hdl", np.nan, range(40)) for frame in (SAMPLE, SURVEY))
    found = study("y ~ hdl.fillna(50) + hdl.isna()", sample, survey)
    assert found.labels.n_dropped == found.labels.n_survey_dropped == 0
    np.testing.assert_array_equal(found.exog[:, 2], np.arange(300) < 40)


def test_a_statistic_in_a_formula_is_noted_as_taken_over_both_frames():
    found = study("y ~ I(age - age.mean())")
    np.testing.assert_allclose(found.exog[:, 1], SAMPLE["age"] - STACKED["age"].mean())
    assert "all the rows used of the sample and the survey" in notes(found)


def test_a_spline_covers_survey_values_beyond_the_samples():
    found = study("y ~ bs(age, df=4)", survey=put(SURVEY, "age", 95))
    np.testing.assert_allclose(found.target_exog[3], [1, 0, 0, 0, 1])


def _wide(n, p):
    x = np.random.default_rng(n).normal(size=(n, p))
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(p)])


def test_a_formula_may_have_2000_terms_and_more_columns_than_rows():
    x, survey = _wide(300, 2000), SURVEY.join(_wide(240, 2000))
    found = study(f"y ~ ({' + '.join(x)})", SAMPLE.join(x), survey)
    np.testing.assert_array_equal(found.exog[:, 1:], x)


def test_more_columns_than_rows_fit_under_a_penalty():
    x, survey = _wide(300, 320), SURVEY.join(_wide(240, 320))
    results = model("y ~ age + " + " + ".join(x), SAMPLE.join(x), survey).fit(lam=0.5)
    assert abs(results.params["ATE"] - 5) < 3 * results.bse["ATE"]


def test_the_size_limit_refuses_before_allocating_and_can_be_raised(monkeypatch):
    def sites(frame):
        long = pd.concat([frame] * 10, ignore_index=True)
        return long.assign(site=np.arange(len(long)) % 100)

    formula, frames = "y ~ C(site) * age", (sites(SAMPLE), sites(SURVEY))
    size = 8 * 200 * (3000 + 2400)
    monkeypatch.setattr(drs.options, "max_design_bytes", size - 1)
    tracemalloc.start()
    with pytest.raises(drs.DataError, match="5,400 rows and 200 columns"):
        model(formula, *frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size / 4
    monkeypatch.setattr(drs.options, "max_design_bytes", size)
    assert model("y ~ C(site)", *frames).exog.shape == (3000, 100)


@pytest.mark.parametrize("term", ["I(band == old)", "band.isin([old])", "I(band >= old)"])
def test_a_band_can_be_compared_with_an_interval(term):
    frames = (f.assign(band=pd.cut(f["age"], [0, 40, 65, 120])) for f in (SAMPLE, SURVEY))
    built = model(f"y ~ {term}", *frames, {"old": pd.Interval(65, 120)})
    np.testing.assert_array_equal(built.exog[:, 1], SAMPLE["age"] > 65)


@pytest.mark.parametrize("term", ["I(grade in (1, 3))", "I(grade != [2])"])
def test_a_term_tests_membership_as_a_query_does(term):
    np.testing.assert_array_equal(model(f"y ~ {term}").exog[:, 1], SAMPLE["grade"] != 2)


def test_in_a_term_a_comparison_with_a_missing_value_is_false():
    sample, survey = (put(frame, "hdl", np.nan, range(40)) for frame in (SAMPLE, SURVEY))
    built = model("y ~ I((hdl > 50) + 2 * hdl.isna())", sample, survey)
    np.testing.assert_array_equal(built.exog[:, 1], [2] * 40 + [*(SAMPLE["hdl"] > 50)[40:]])
