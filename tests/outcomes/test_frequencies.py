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
    assert (found.lam, found.nobs) == (expected.lam, expected.nobs)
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
