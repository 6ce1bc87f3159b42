"""A census, and the log link for selection."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from drsurvey.targets.census import contains_people, matches_rows
from tests import fits
from tests.targets.cases import REGISTER, SAMPLE, SURVEY, assert_agree, model, two

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
census = drs.SurveyDesign.census
PLAIN = {"cov_kwds": {"leverage": False}}


@pytest.mark.parametrize("treatment", [None, "severe_obesity", "drug"])
@pytest.mark.parametrize("options", [{}, {"cv": 5, "cov_type": "design"}], ids=str)
def test_under_the_log_link_the_scale_of_the_weights_changes_nothing(treatment, options):
    designs = (fits.design(SURVEY.assign(weight=SURVEY["weight"] * k)) for k in (1, 1e-4))
    assert_agree(
        *(model(d, treatment=treatment, selection_link="log").fit(**options) for d in designs)
    )


def test_a_census_is_a_survey_whose_every_row_was_certain_to_be_drawn():
    size = len(REGISTER)
    certain = drs.SurveyDesign(REGISTER, np.ones(size), fpc=size, scale_to=size)
    assert_agree(two("census").fit(None), two(certain).fit(None))


def test_a_sampled_census_is_a_survey_of_equal_weights_on_any_scale():
    equal = drs.SurveyDesign(SURVEY, np.full(len(SURVEY), 321.0))
    assert_agree(two("draw").fit(), two(equal, selection_link="log").fit())


def test_the_variance_of_a_mean_allows_for_the_share_sampled():
    results = model("census", treatment=None).fit(None, **PLAIN)
    w, residuals = results.weights, SAMPLE["sbp"] - results.predict()
    variance = (w * (w - 1) * residuals**2).sum() / len(REGISTER) ** 2
    assert results.bse["mean"] ** 2 == pytest.approx(variance)
    assert results.get_robustcov_results("design").bse["mean"] ** 2 == pytest.approx(variance)
    booted = results.get_robustcov_results("bootstrap", n_boot=300)
    assert booted.bse["mean"] == pytest.approx(variance**0.5, rel=0.16)  # four of its own errors
    apart = model(census(REGISTER, contains_sample=False), treatment=None).fit(None, **PLAIN)
    assert apart.bse["mean"] ** 2 == pytest.approx(((w * residuals) ** 2).sum() / w.sum() ** 2)


def test_without_covariates_a_mean_has_the_textbook_correction():
    register = census(REGISTER, contains_sample=True)
    results = model(register, "sbp ~ 1", treatment=None).fit(None, **PLAIN)
    n = len(SAMPLE)
    expected = SAMPLE["sbp"].var(ddof=0) / n * (1 - n / len(REGISTER))
    assert results.bse["mean"] ** 2 == pytest.approx(expected)


def test_a_census_holds_a_sample_only_if_it_has_each_row_as_often():
    rows = np.array([[1.0, 0], [1, 2], [1, 2], [2, 1]])
    assert matches_rows(rows, rows[[2, 0, 1]])
    assert not matches_rows(rows, rows[[0, 0]])
    assert not matches_rows(rows, np.array([[0.0, 1]]))
    other = model(census(pd.concat([fits.SURVEY] * 2)), "sbp ~ age + hdl", treatment=None).fit()
    assert "other people than the census" in " ".join(other.summary().notes)


def test_a_match_on_a_few_discrete_covariates_does_not_shrink_the_variance():
    guessed, apart, inside = (
        model(census(REGISTER, contains_sample=said), "sbp ~ sex + diabetes", treatment=None).fit()
        for said in (None, False, True)
    )
    assert_agree(guessed, apart)
    assert guessed.bse["mean"] > inside.bse["mean"]
    assert "may be chance" in " ".join(guessed.summary().notes)


@pytest.mark.parametrize("kinds", [2, 30, 300, 10**9])
def test_other_people_are_never_recognised_in_a_census(kinds):
    rng = np.random.default_rng(kinds)
    for n in (3, 30, 500) * 10:
        assert not contains_people(*(rng.integers(kinds, size=(k, 1)) * 1.0 for k in (800, n)))


@pytest.mark.parametrize("n", [30, 2500, 4990])
def test_a_sample_with_a_measurement_is_recognised_whatever_its_share(n):
    rows = np.random.default_rng(0).normal(size=(5000, 1))
    assert contains_people(rows, rows[:n])


@pytest.mark.parametrize("size", [400, 1100], ids=["smaller than the sample", "no root"])
def test_a_census_falls_back_on_the_log_link_and_says_so(size):
    register = census(fits.SURVEY.head(size))
    results = two(register).fit()
    assert "Selection has the log link" in " ".join(results.summary().notes)
    assert_agree(results, two(register, selection_link="log").fit())
    assert_agree(two(register).fit(lam=results.lam), results)


def test_a_subset_narrows_a_census_as_removing_its_rows_would():
    older = [frame.query("age > 50") for frame in (REGISTER, SAMPLE)]
    assert_agree(
        two("census", subset="age > 50").fit(), two(census(older[0]), sample=older[1]).fit()
    )
