import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drsurvey as drs
from benchmarks import postestimation
from drsurvey.postestimation.projection import pointwise_level
from tests.fits import MODES, SAMPLE, SURVEY, design, fitted, loaded, quick, saved
from tests.toy import stacked_projection, toy

FIGURES = ["estimate", "std_err", "ci_lower", "ci_upper", "p_value", "df"]


@pytest.mark.parametrize("mode", MODES)
def test_a_constant_gives_the_fit_and_a_factor_its_subgroups(mode):
    results = fitted(mode)
    whole = results.projection("~ 1").summary_frame().iloc[0]
    assert_allclose(whole, [*results.summary_frame().iloc[0], results.df_resid])
    table = results.subgroups("race")
    assert_allclose(results.projection("~ 0 + race").summary_frame(), table[FIGURES])
    contrasts = results.projection("~ race")
    assert_allclose(contrasts.predict(table.reset_index()), table["estimate"])
    tests = contrasts.wald_test_terms().loc["race"], results.subgroup_test("race").iloc[0]
    assert_allclose(*(test[["statistic", "df_num"]] for test in tests))


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_the_coefficients_solve_their_equations_and_have_the_stacked_variance(kind):
    data = toy(kind)
    results = data.model().fit(None, cov_kwds={"leverage": False})
    found = results.projection("~ x1 + I(x2**2)")
    z, za = (np.column_stack([x[:, :2], x[:, 2] ** 2]) for x in (data.x, data.xa))

    coefs, cov = stacked_projection(data, results, z, za)
    assert_allclose(found.params, coefs, rtol=1e-7)
    assert_allclose(found.cov_params(), cov, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize(
    "formula", ["sex * age", "0 + age + race", "0 + sex:age", "C(diabetes) - 1"]
)
def test_the_columns_are_patsys(formula):
    expected = patsy.dmatrix(formula, SAMPLE, return_type="dataframe")
    found = fitted().projection(formula)
    assert sorted(found.params.index) == sorted(expected.columns)
    assert_allclose(found.predict(SAMPLE), expected @ found.params)


def test_other_columns_of_the_same_span_give_the_same_curve():
    ages, shift = pd.DataFrame({"age": [30, np.nan, 70, 30]}, index=list("abcd")), 2000
    usual = fitted().projection("~ bs(age, df=2, degree=2)").predict_frame(ages)
    far = fitted().projection("~ I(age + shift) + I((age + shift)**2) + age")
    assert "collinear with earlier ones" in far.summary().notes[0] and shift
    assert_allclose(far.predict_frame(ages), usual, rtol=1e-5)
    assert usual.loc["b"].isna().all() and usual.loc["a"].equals(usual.loc["d"])


def test_tests_agree_with_intervals():
    found = fitted().projection("~ age + sex")
    assert_allclose(found.t_test(np.eye(3)).conf_int(), found.conf_int())
    at = found.predict_frame({"age": 50, "sex": "male"}).iloc[0]
    test = found.t_test("Intercept + 50 * age + sex[T.male]")
    assert_allclose(test.conf_int()[0], at[["ci_lower", "ci_upper"]])
    assert_allclose(at[["band_lower", "band_upper"]], at[["ci_lower", "ci_upper"]])
    assert found.wald_test("age = 0").pvalue == pytest.approx(found.pvalues["age"])


def test_normal_intervals_follow_the_fit():
    results = quick()
    results.use_t = False
    row = results.projection("~ age").summary_frame().loc["age"]
    assert row["ci_upper"] == pytest.approx(
        row["estimate"] + stats.norm.ppf(0.975) * row["std_err"]
    )
    test = results.subgroup_test("race").iloc[0]
    assert test["p_value"] == pytest.approx(stats.chi2.sf(3 * test["statistic"], 3))


@pytest.mark.parametrize(
    ("z", "least", "most"),
    [
        (np.asarray(patsy.dmatrix("bs(x, df=4)", {"x": np.linspace(0, 1, 60)})), 0.95, 0.96),
        (np.column_stack([np.ones(40), np.linspace(-1, 1, 40)]), 0.95, 0.95),
        (np.eye(4), 0.95, 0.95),
        (np.random.default_rng(0).standard_normal((50, 3)), 0.95, 0.965),
    ],
    ids=["spline", "line", "levels", "scattered"],
)
def test_the_band_holds_a_normal_vector_at_its_level(z, least, most):
    cov = np.linalg.inv(z.T @ z)
    draws = np.random.default_rng(1).multivariate_normal(0 * cov[0], cov, 50_000) @ z.T
    largest = np.abs(draws / np.sqrt(np.diag(z @ cov @ z.T))).max(axis=1)
    share = np.mean(largest < stats.norm.isf(pointwise_level(z, cov, 0.05) / 2))
    assert least - 0.003 < share < most + 0.003


def test_rows_with_a_missing_value_or_a_level_absent_from_the_survey_are_left_out():
    sample, survey = SAMPLE.copy(), SURVEY.copy()
    sample.loc[:30, "race"], sample.loc[31:60, "race"], survey.loc[:30, "race"] = (
        "Other",
        None,
        None,
    )
    results = quick(sample=sample, survey=design(survey))
    with pytest.warns(drs.DataWarning):
        found, table = results.projection("~ race"), results.subgroups("race")
    assert_allclose(found.predict(table.reset_index()), table["estimate"])
    assert "do not use 'race'" in " ".join(found.summary().notes)


def test_the_true_curve_lies_in_the_band():
    ages = pd.DataFrame({"age": np.arange(25, 80, 5)})
    band = fitted().projection("~ bs(age, df=4) + diabetes").predict_frame(ages.assign(diabetes=0))
    true = drs.datasets.synthetic._sbp_effect(ages["age"].to_numpy(), 0)
    assert ((band["band_lower"] < true) & (true < band["band_upper"])).all()
    assert band["band_lower"].iloc[0] > band["band_upper"].iloc[-1]


def test_a_saved_fit_with_rows_gives_the_same():
    again = loaded(saved(fitted(), remove_data=False)).projection("~ bs(age, df=3) + sex")
    assert str(again) == str(fitted().projection("~ bs(age, df=3) + sex"))


def test_two_subgroups_are_tested_as_their_difference():
    difference = fitted().projection("~ diabetes").summary_frame().loc["diabetes"]
    test = fitted().subgroup_test("diabetes").loc["ATE"]
    assert test["statistic"] == pytest.approx((difference["estimate"] / difference["std_err"]) ** 2)
    assert_allclose(fitted().subgroups("diabetes")["p_equal"], test["p_value"])
    assert test["p_value"] < 0.001


def test_the_order_of_the_levels_does_not_move_the_test():
    names = {"Asian": "z", "Black": "b", "Hispanic": "y", "White": "a"}
    pair = SAMPLE["race"].map(names), SURVEY["race"].map(names)
    assert_allclose(fitted().subgroup_test(pair), fitted().subgroup_test("race"))


@pytest.mark.parametrize("wrong", postestimation.SCENARIOS)
def test_the_benchmarks_data_have_the_projection_that_it_claims(wrong):
    found = postestimation.draw(wrong, np.random.default_rng(0)).fit(None).projection("~ x1 + x2")
    assert (abs(found.params - pd.Series(postestimation.COEFFICIENTS)) < 3 * found.bse).all()
