"""A census whose rows hold several people."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import loaded, saved
from tests.outcomes.cohort import COHORT, WHOLE, assert_same, build

census = drs.SurveyDesign.census
COLUMNS = ["age", "sex", "diabetes", "smoker", "statin", "admissions"]
TABLE = WHOLE.value_counts(COLUMNS).sort_index().reset_index(name="people")
TABLE = pd.concat([TABLE, TABLE.head(9).assign(age=np.nan, people=range(9))], ignore_index=True)
# Other people than the sample's, as a sampled census must be.
DRAW = TABLE.assign(age=TABLE["age"] + 0.5)


def designs(table, **options):
    repeated = table.loc[table.index.repeat(table["people"]), COLUMNS].reset_index(drop=True)
    return census(table, freq_weights="people", **options), census(repeated, **options)


@pytest.fixture(params=[False, True], ids=["exact", "sampled"])
def both(request):
    return designs(DRAW if request.param else TABLE, sampled=request.param)


@pytest.mark.parametrize("options", [{}, {"treatment": None}, {"subset": "age > 40"}], ids=str)
def test_the_fit_is_that_of_the_repeated_rows(both, options):
    found, expected = (
        build("admissions", terms="bs(age, df=4) + sex", survey=d, **options).fit() for d in both
    )
    assert_same(found, expected)
    assert found.nobs_survey == expected.nobs_survey
    for results in (found, loaded(saved(found, remove_data=False))):
        pd.testing.assert_frame_equal(results.subgroups("sex"), expected.subgroups("sex"))


@pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
def test_so_are_folds_the_bootstrap_and_post_estimation(both):
    options = {"cv": 5, "cov_type": "bootstrap", "cov_kwds": {"n_boot": 3}}
    found, expected = (build("admissions", survey=d).fit(**options) for d in both)
    assert_same(found, expected)
    is_sampled = both[0].mean("age").std_err > 0
    assert_same(found.trimmed(), expected.trimmed())
    for call in (
        lambda results: results.placebo("smoker"),
        lambda results: results.balance(),
        lambda results: results.compare(is_sampled),
        lambda results: results.projection("~ bs(age, df=3)").summary_frame(),
    ):
        pd.testing.assert_frame_equal(call(found), call(expected))


def test_the_designs_own_mean_counts_people(both):
    found, expected = (vars(design.subset("smoker == 0").mean("age")) for design in both)
    assert found == pytest.approx(expected)
    whole = census({"x": [0, 1], "n": [3, 1]}, freq_weights="n", sampled=True).mean("x")
    assert (whole.estimate, whole.std_err, whole.df) == pytest.approx((0.25, 0.25, 3))


def test_a_census_that_holds_the_samples_frequencies_warns_until_told():
    cells = COHORT.value_counts(COLUMNS).reset_index(name="people")
    with pytest.warns(drs.DataWarning, match="freq_weights='people'"):
        build("admissions", cells, survey=census(TABLE), freq_weights="people")
    for counts in ("people", np.ones(len(TABLE))):
        build("admissions", cells, survey=census(TABLE, freq_weights=counts), freq_weights="people")


def test_a_register_with_household_sizes_is_not_a_table():
    build("admissions", survey=census(WHOLE.assign(size=WHOLE.index % 5 + 1)))
