import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import drsurvey as drs
from examples import nhanes as example
from tests import people
from tests.fits import FORMULA, SAMPLE, SURVEY, design, fitted, loaded, model, quick, saved
from tests.targets import cases as targets
from tests.toy import numerical_sandwich, toy


@pytest.mark.parametrize("mode", ["conditional", "joint", "sample_only"])
def test_the_means_are_the_samples_the_fits_without_a_treatment_and_the_surveys(mode):
    row = fitted(mode).placebo("smoker").loc["smoker"]
    alone = model(FORMULA.replace("sbp", "smoker"), treatment=None, family="binomial").fit()
    expected = SAMPLE["smoker"].mean(), alone.params["mean"], design().mean("smoker").estimate
    assert_allclose(row[["sample", "adjusted", "survey"]], expected)
    assert row["difference"] == pytest.approx(expected[1] - expected[2])


def test_the_variance_allows_for_the_shared_survey_rows():
    data, rng = toy(), np.random.default_rng(1)
    v, va = (2 * x[:, 1] + rng.standard_normal(len(x)) for x in (data.x, data.xa))
    plain = {"cov_kwds": {"leverage": False}}
    row = data.model().fit(None, **plain).placebo({"v": (v, va)}).loc["v"]
    alone = data.but(y=v, t=None).model().fit(None, **plain)

    def rows(point):
        alpha, beta = point[1:].reshape(2, -1)
        w, residual = 1 / expit(data.x @ alpha), v - data.x @ beta
        survey = [data.xa @ beta - va - point[0], data.xa, 0 * data.xa]
        sample = [w * residual, -w[:, None] * data.x, ((w - 1) * residual)[:, None] * data.x]
        return np.column_stack(survey), np.column_stack(sample)

    point = np.append(row["difference"], alone.coefs.to_numpy().T)
    assert row["std_err"] ** 2 == pytest.approx(numerical_sandwich(rows, point, data.d)[0, 0], 1e-6)
    assert row["std_err"] < alone.bse["mean"]


def test_a_cause_of_selection_fails_the_test_when_the_model_lacks_it():
    table = quick("sbp ~ sex + hdl").placebo(["age", "smoker"])
    assert table.loc["age", "p_value"] < 1e-6 and table.loc["smoker", "p_value"] > 0.05


def test_hypertension_is_flagged_in_the_real_example(nhanes):
    with pytest.warns(drs.DRSurveyWarning):
        results = example.model("sbp", *example.prepare(*nhanes)).fit()
    table = results.placebo(["hypertension", "bmi"])
    assert_allclose(table.loc["hypertension", ["adjusted", "survey"]], [0.41, 0.33], atol=0.01)
    assert table.loc["hypertension", "p_value"] < 0.001 and table.loc["bmi", "p_value"] > 0.05


def test_labels_and_expressions_are_indicators():
    level = "White"
    table = quick("sbp ~ age").placebo(["sex", "race", "I(race == level)"])
    assert list(table.index[[0, 1, -1]]) == ["sex[male]", "race[Asian]", "I(race == level)"]
    assert_allclose(table.iloc[-1], table.loc[f"race[{level}]"])
    assert table["survey"].iloc[1:-1].sum() == pytest.approx(1)


def test_rows_that_lack_the_variable_leave_both_means():
    sample, survey = (f.assign(hdl=f["hdl"].mask(f["age"] % 7 == 0)) for f in (SAMPLE, SURVEY))
    sample["patient"] = np.arange(len(sample)) // 2
    with pytest.warns(drs.DataWarning, match="hdl is missing"):
        found = quick(sample=sample, survey=design(survey), groups="patient").placebo("hdl")
    domain = design(survey).subset(survey["hdl"].notna())
    expected = quick(sample=sample.dropna(), survey=domain, groups="patient").placebo("hdl")
    assert_frame_equal(found, expected)


def test_a_saved_fit_takes_its_placebos_as_arrays():
    results = quick(subset="age >= 40")
    pair = {"smoker": (SAMPLE["smoker"], SURVEY["smoker"])}
    again = loaded(saved(results, remove_data=False)).placebo(pair, n_jobs=1)
    assert_frame_equal(again, results.placebo("smoker"))


def against_census(people, **said):
    register = drs.SurveyDesign.census(people, **said)
    return targets.two(register, "sbp ~ sex + diabetes").fit(None, cov_kwds={"leverage": False})


def test_a_census_of_other_people_adds_the_variance_of_their_residuals():
    people, plain = SURVEY.head(3000), {"cov_kwds": {"leverage": False}}
    row = against_census(people, contains_sample=False).placebo("hdl").loc["hdl"]
    register = drs.SurveyDesign.census(people, contains_sample=False)
    alone = targets.model(register, "hdl ~ sex + diabetes", treatment=None).fit(None, **plain)
    unseen = (people["hdl"] - alone.predict(people)).var(ddof=0) / len(people)
    assert row["std_err"] ** 2 == pytest.approx(alone.bse["mean"] ** 2 + unseen)
    with pytest.warns(drs.DataWarning, match="may be chance.*contains_sample=False"):
        assert_allclose(against_census(people).placebo("hdl").loc["hdl"], row)


def test_the_placebo_itself_can_show_that_a_census_holds_the_sample():
    found = against_census(targets.REGISTER).placebo("hdl")
    assert_frame_equal(found, against_census(targets.REGISTER, contains_sample=True).placebo("hdl"))


@pytest.mark.parametrize("code", ["I(age > 65)", "I(age**2)"])
def test_a_curve_of_a_linear_term_is_a_placebo_with_a_linear_model(code):
    row = quick("sbp ~ age + sex").placebo(code).loc[code]
    alone = quick(f"{code} ~ years + sex", treatment=None, **in_years())
    assert row["adjusted"] == pytest.approx(alone.params["mean"])
    with pytest.raises(drs.DataError, match="linear function of the model's columns"):
        quick(f"sbp ~ age + {code}").placebo(code)


def in_years():
    sample, survey = (frame.assign(years=frame["age"]) for frame in (SAMPLE, SURVEY))
    return {"sample": sample, "survey": design(survey)}


def test_only_what_the_columns_span_is_left_out():
    results = quick("sbp ~ bs(age, df=4) + I(race == 'White')")
    expected = {f"race[{level}]" for level in SAMPLE["race"].unique() if level != "White"}
    assert set(results.placebo("race").index) == expected
    for spanned in ("age", {"months": (12 * SAMPLE["age"], 12 * SURVEY["age"])}):
        with pytest.raises(drs.DataError, match="linear function"):
            results.placebo(spanned)


@pytest.mark.parametrize("name", ["class", "C", "\N{MICRO SIGN}"])
def test_a_placebo_may_bear_a_name_that_python_or_a_formula_reads_otherwise(name):
    sample, survey = (x.assign(**{name: x["hdl"]}) for x in (people.SAMPLE, people.SURVEY))
    table = people.model("y ~ age", sample, survey).fit(None).placebo([name, "hdl"])
    assert_allclose(table.loc[name], table.loc["hdl"])
