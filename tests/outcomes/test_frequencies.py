"""Rows that hold several people."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import loaded, saved
from tests.outcomes.cohort import (
    COHORT,
    DESIGN,
    SETTINGS,
    SURVEY,
    assert_same,
    build,
    counted,
    timed,
)

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
# The frequencies sum to the number of rows, which a shortcut could take for the whole frame.
REPEATED = COHORT.loc[COHORT.index.repeat(COHORT["n"])]


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_arm_and_target_gives_the_fit_of_the_repeated_rows(setting):
    found = build("admissions", freq_weights="n", **SETTINGS[setting]).fit()
    expected = build("admissions", REPEATED, **SETTINGS[setting]).fit()
    assert_same(found, expected, 1e-10)
    assert found.nobs == expected.nobs and found.lam == pytest.approx(expected.lam, rel=1e-10)
    for table in ("diagnostics", "balance"):
        ours, theirs = (
            getattr(r, table)().drop(columns="residual", errors="ignore") for r in (found, expected)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8)
    assert f"{expected.nobs:,} people used" in str(found.summary())
    for results in (found, loaded(saved(found, remove_data=False))):
        pd.testing.assert_series_equal(results.weights, expected.weights.groupby(level=0).sum())
        assert results.predict().index.equals(results.weights.index)


@pytest.mark.parametrize("model", [timed, counted])
def test_so_do_times_rates_splines_folds_and_the_bootstrap(model):
    terms, options = "bs(age, df=4) + sex", {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 3}}
    found = model(terms=terms, freq_weights="n").fit(cv=5, **options)
    expected = model(REPEATED, terms).fit(cv=5, **options)
    assert_same(found, expected, 1e-10)
    pd.testing.assert_frame_equal(found.subgroups("sex"), expected.subgroups("sex"))


def test_arrays_take_frequencies_and_subgroups_a_value_for_each_row_given():
    sample = COHORT.assign(n=COHORT["n"] * 2, age=COHORT["age"].where(COHORT.index > 9))
    arrays = (sample["admissions"], sample[["age"]], sample["statin"], SURVEY[["age"]], DESIGN)
    found = drs.DRSurveyModel(*arrays, freq_weights=sample["n"].to_numpy()).fit()
    expected = build("admissions", sample.loc[sample.index.repeat(sample["n"])], "age").fit()
    for results in (found, loaded(saved(found, remove_data=False))):
        by = results.subgroups((sample["sex"], SURVEY["sex"]))
        np.testing.assert_allclose(by, expected.subgroups("sex"))


def centre(x):
    return x - sum(x) / len(x)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(hdl, df=5)",
        "cr(hdl, df=3, constraints='center')",
        "te(cr(age, df=3), cc(hdl, df=3), constraints='center')",
        "center(age) + standardize(hdl, ddof=1)",
        "I(age > age.median())",
        "centre(age)",
        "pd.qcut(hdl, 3)",
    ],
)
def test_terms_that_learn_from_the_rows_count_each_person(terms):
    options = {"treatment": "statin", "survey": DESIGN}
    formula, from_formula = f"admissions ~ {terms}", drs.DRSurveyModel.from_formula
    found = from_formula(formula, COHORT, freq_weights="n", **options)
    expected = from_formula(formula, REPEATED, **options)
    counts = COHORT["n"][COHORT["n"] > 0]
    np.testing.assert_allclose(np.repeat(found.exog, counts, axis=0), expected.exog, atol=1e-10)


@pytest.mark.parametrize("model", [timed, counted])
def test_a_trillion_people_in_few_rows_are_fitted_and_saved(model):
    """No array can have a value for each of them."""
    fits = [
        model(COHORT.assign(n=k), "bs(age, df=4)", freq_weights="n", survey=None).fit(None)
        for k in (10**7, 10**9)
    ]
    assert fits[1].nobs == 10**9 * len(COHORT) and len(fits[1].model.endog) == len(COHORT)
    np.testing.assert_allclose(fits[0].bse / fits[1].bse, 10, rtol=1e-4)
    again = loaded(saved(fits[1], remove_data=False))
    assert again.subgroups((COHORT["sex"], COHORT["sex"]))["nobs"].sum() == fits[1].nobs
