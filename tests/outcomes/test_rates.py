"""Counts with an exposure."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import loaded, saved
from tests.outcomes.cohort import (
    COHORT,
    SETTINGS,
    SURVEY,
    TERMS,
    WHOLE,
    assert_same,
    build,
    counted,
)
from tests.toy import numerical_sandwich

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")


@pytest.mark.parametrize("setting", ["survey", "no survey", "three arms", "mean"])
def test_without_covariates_an_arms_rate_is_its_events_over_its_time(setting):
    results = counted(terms="1", **SETTINGS[setting]).fit(None)
    arm = {"mean": 0 * COHORT["statin"], "three arms": COHORT["drug"]}.get(
        setting, -COHORT["statin"]
    )
    totals = COHORT.groupby(arm)[["admissions", "years_enrolled"]].sum()
    np.testing.assert_allclose(
        results.params.iloc[-len(totals) :], totals.eval("admissions / years_enrolled")
    )


def test_the_sandwich_takes_each_row_as_one_unit():
    x, xa = (np.column_stack([np.ones(len(f)), f["age"] / 50]) for f in (COHORT, SURVEY))
    y, t, d = (
        c.to_numpy(float)
        for c in (COHORT["admissions"], COHORT["years_enrolled"], SURVEY["weight"])
    )
    model = drs.DRSurveyModel(y, x, None, xa, d, exposure=t)
    results = model.fit(None, cov_kwds={"leverage": False})

    def rows(point):
        g, ga = np.exp(x @ point[2:4]), np.exp(xa @ point[2:4])
        w = np.exp(-x @ point[:2]) * t / t.mean()
        r = w * (y / t - g)
        survey = np.column_stack([ga[:, None] * xa, 0 * xa, ga - point[4]])
        return survey, np.column_stack([-(w * g)[:, None] * x, r[:, None] * x, r])

    point = np.append(results.coefs.T, results.params)
    assert results.bse["mean"] == pytest.approx(
        np.sqrt(numerical_sandwich(rows, point, d)[4, 4]), 1e-3
    )
    np.testing.assert_allclose(results.model.endog, y)


def test_every_spelling_and_unit_gives_the_same_fit():
    expected, logs = counted().fit(), np.log(COHORT["years_enrolled"])
    offset = build("admissions", terms=f"offset(np.log(years_enrolled)) + {TERMS}")
    columns = ["admissions", "years_enrolled", "statin", "age", "sex", "diabetes"]
    for model in (
        offset,
        build("admissions", offset=logs),
        build("admissions", COHORT.assign(logs=logs), f"{TERMS} + offset(logs)"),
        counted(COHORT[columns], "."),
    ):
        assert_same(model.fit(), expected)
    assert "admissions per unit of years_enrolled" in repr(offset)
    in_months = counted(exposure=12 * COHORT["years_enrolled"]).fit()
    np.testing.assert_allclose(12 * in_months.params, expected.params, rtol=1e-6)


def test_equal_exposure_is_the_fit_of_the_count():
    plain = build("admissions", family="poisson", weighting="joint", selection_link="log")
    assert_same(counted(exposure=np.ones(len(COHORT))).fit(), plain.fit())


@pytest.mark.filterwarnings("error")
def test_the_log_of_a_skewed_length_of_stay_raises_no_doubt():
    days = np.ceil(COHORT["years_enrolled"] ** 2)
    assert "per unit of exp(offset)" in repr(build("admissions", offset=np.log(days)))


def test_a_users_own_offset_function_is_still_a_term():
    def offset(x):
        return x - 50

    options = {"treatment": "statin", "survey": None}
    model = drs.DRSurveyModel.from_formula("admissions ~ offset(age)", COHORT, **options)
    assert model.exog_names == ["Intercept", "offset(age)"]


def test_the_example_is_estimated_near_its_truth():
    results = counted(WHOLE).fit()
    assert abs(results.params["ATE"] - WHOLE.attrs["true_ate_rate"]) < 2.5 * results.bse["ATE"]
    low, high = results.effect("ratio").iloc[0][["ci_lower", "ci_upper"]]
    assert low < np.exp(-0.3) < high


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_arm_and_target_balances_person_time_and_is_saved(setting):
    results = counted(**SETTINGS[setting], family="gaussian").fit(None)
    np.testing.assert_allclose(results.balance().filter(like="_after"), 0, atol=1e-6)
    tuned = counted(**SETTINGS[setting]).fit()
    assert (abs(tuned.params - results.params) < results.bse).all()
    pd.testing.assert_series_equal(loaded(saved(tuned, remove_data=False)).weights, tuned.weights)
    assert str(loaded(saved(tuned)).summary()) == str(tuned.summary())


def test_other_variances_tunings_and_trimming_work():
    results = counted().fit(cv=5)
    for other in (("design", {}), ("bootstrap", {"n_boot": 60})):
        np.testing.assert_allclose(
            results.get_robustcov_results(other[0], **other[1]).bse, results.bse, rtol=0.3
        )
    whole = counted(survey=None).fit(None)
    trimmed = whole.trimmed(4.3)
    assert 100 < trimmed.nobs < whole.nobs
    assert_same(trimmed, counted(COHORT.loc[trimmed.weights.index], survey=None).fit(None))


@pytest.mark.filterwarnings("error")
def test_an_offset_that_is_shown_to_be_a_log_raises_no_doubt():
    sample = COHORT.assign(t=1 + COHORT["years_enrolled"])
    logs = np.log(12 * sample["t"])
    build("admissions", sample, offset=logs)
    build("admissions", COHORT.assign(ln_months=logs), offset="ln_months")
    counted(exposure=np.exp(logs))


def test_a_series_names_the_unit_only_if_it_is_that_column():
    years = COHORT["years_enrolled"]
    assert "per unit of years_enrolled" in repr(counted(exposure=years.astype("Float64")))
    assert "per unit of exposure" in repr(counted(exposure=years / 1000))


def test_imputed_exposures_are_pooled():
    rng, years = np.random.default_rng(0), COHORT["years_enrolled"]
    draws = [years.where(COHORT.index % 2 == 0, rng.permutation(years)) for _ in range(3)]
    fits = [counted(exposure=draw).fit(None) for draw in draws]
    np.testing.assert_allclose(drs.pool(fits).params, np.mean([f.params for f in fits], axis=0))


def test_the_arm_that_has_events_is_estimated_alone():
    treated = COHORT.query("statin == 1")
    rate = counted(treated, "1", treatment=None).fit().params["mean"]
    assert rate == pytest.approx(treated["admissions"].sum() / treated["years_enrolled"].sum())


def test_the_remedies_for_an_offset_under_the_identity_link_give_its_effect():
    rng = np.random.default_rng(0)
    base = rng.normal(size=len(COHORT)) + COHORT["statin"]
    sample = COHORT.assign(base=base, y=base + COHORT["statin"] + rng.normal(size=len(COHORT)))
    for model in (build("I(y - base)", sample), build("y", sample, sample_only="~ base")):
        results = model.fit(None)
        assert abs(results.params["ATE"] - 1) < 3 * results.bse["ATE"]
    logged = build("admissions", offset=np.log(COHORT["years_enrolled"]), family="gaussian")
    assert_same(logged.fit(None), counted(family="gaussian").fit(None))
