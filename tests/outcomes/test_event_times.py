"""Times that differ only by rounding, complete curves, and censoring weights."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import drsurvey as drs
from tests.fits import edited, loaded, saved
from tests.outcomes.cohort import COHORT, assert_same, timed

VISITS = np.ceil(COHORT["years"] * 2).to_numpy()
ENTRY = 2000 + np.arange(len(COHORT)) / 97
TENTHS = {
    "products": VISITS * 0.1,
    "decimal dates": (ENTRY + VISITS / 10) - ENTRY,
    "float32": VISITS.astype(np.float32) * np.float32(0.1),
    "float32 as float64": (VISITS.astype(np.float32) * np.float32(0.1)).astype(float),
}


@pytest.mark.parametrize("spelling", TENTHS)
def test_rounding_changes_no_risk_and_no_curve(spelling):
    exact = timed(COHORT.assign(years=VISITS), horizon=9).fit(None)
    results = timed(COHORT.assign(years=TENTHS[spelling]), horizon=0.9).fit(None)
    assert_same(results, exact)
    expected = exact.curve([3, 7, 9])
    for fit in (results, loaded(saved(results, remove_data=False))):
        for times in ([0.3, 0.7, 0.9], [3 * 0.1, 0.7 - 1e-13, 0.9 + 1e-13]):
            np.testing.assert_allclose(fit.curve(times), expected, rtol=1e-7)
    np.testing.assert_allclose(results.curve(np.float32([0.3, 0.7, 0.9])), expected, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1 / 365.25, 86400e9])
def test_ties_do_not_depend_on_the_unit(unit):
    sample = COHORT.assign(years=TENTHS["decimal dates"] * unit)
    exact = timed(COHORT.assign(years=VISITS), horizon=6)
    assert_same(timed(sample, horizon=0.6 * unit).fit(None), exact.fit(None))


def test_follow_up_that_ends_a_rounding_error_early_reaches_the_horizon():
    ended = COHORT.assign(event=COHORT["event"].where(VISITS <= 7, 0), years=VISITS.clip(max=7))
    in_years = ended.assign(years=(ended["years"] / 365.25).astype(np.float32))
    assert_same(timed(in_years, horizon=7 / 365.25).fit(None), timed(ended, horizon=7).fit(None))


def test_zero_is_tied_and_real_differences_are_not():
    time = np.append([-1e-13, 5 + 1e-6, 1e15], VISITS[3:])
    found = timed(COHORT.assign(years=time)).endog
    np.testing.assert_array_equal(found, np.append(0, time[1:]))


def test_a_file_without_a_tolerance_or_a_label_opens():
    results = timed().fit(None)
    content = edited(
        saved(results), lambda d: [d["outcome"].pop(k) for k in ("tolerance", "label")]
    )
    assert_same(loaded(content), results)


def trial():
    """Everyone of arm 0 who is not censored has an event long before follow-up ends at 14."""
    rng, n = np.random.default_rng(0), 900
    arm, x = np.arange(n) % 3, rng.normal(size=n)
    time = rng.weibull(2, n) * np.where(arm, 10, 2) * np.exp(0.2 * x)
    end = np.where(time > 5, 14, rng.exponential(25, n))
    data = pd.DataFrame({"arm": arm, "statin": arm > 0, "x": x, "years": np.minimum(time, end)})
    return data.assign(event=1 * (time < end), cause=(time < end) * rng.integers(1, 3, n))


TRIAL = trial()
SHORT = TRIAL[TRIAL["arm"] == 0]
POPULATION = drs.SurveyDesign(pd.DataFrame({"x": -TRIAL["x"], "w": 100.0}), "w")


@pytest.mark.parametrize(
    ("sample", "treatment", "name"),
    [(TRIAL, "statin", "mean_control"), (TRIAL, "arm", "mean[0]"), (SHORT, None, "mean")],
)
def test_past_a_complete_curve_the_estimates_are_kaplan_meiers(sample, treatment, name):
    options = {"terms": "1", "treatment": treatment, "survey": POPULATION, "horizon": 12}
    options |= {"reference": 0} if treatment == "arm" else {}
    curve = SurvfuncRight(SHORT["years"], SHORT["event"])
    area = np.diff(curve.surv_times, prepend=0) @ np.append(1, curve.surv_prob[:-1])
    assert timed(sample, measure="rmst", **options).fit(None).params[name] == pytest.approx(area)
    with np.errstate(all="ignore"):  # its variance divides by those left at risk
        incidence = CumIncidenceRight(SHORT["years"], SHORT["cause"]).cinc[0][-1]
    competing = timed(sample.assign(event=sample["cause"]), **options).fit(None)
    assert competing.params[name] == pytest.approx(incidence)


@pytest.mark.parametrize("family", [None, "binomial"])
def test_the_risk_of_a_complete_arm_is_one(family):
    results = timed(TRIAL, "x", survey=POPULATION, horizon=12, family=family).fit()
    assert results.params["mean_control"] == pytest.approx(1) and results.bse["mean_control"] == 0
    assert results.bse["ATE"] == pytest.approx(results.bse["mean_treated"])
    assert "e-1" not in str(results.summary()).split("Model, data")[0]
    curve = loaded(saved(results, remove_data=False)).curve([1, 10, 12])
    assert curve["mean_control"].tolist()[1:] == [1, 1] and curve["mean_control"][1] < 0.5
    other = timed(TRIAL[3:], "x", survey=POPULATION, horizon=12, family=family).fit()
    with pytest.warns(drs.DataWarning, match="differ in their sample"):
        pooled = drs.pool([results, other])
    assert pooled.conf_int().loc["mean_control"].tolist() == pytest.approx([1, 1])
    assert pooled.curve(10)["mean_control"].item() == 1 and "nan" not in str(pooled.summary())


def test_two_complete_arms_are_compared_with_a_third():
    sample = TRIAL.assign(arm=TRIAL["arm"].mask((TRIAL["arm"] == 0) & (TRIAL.index % 2 == 0), 3))
    results = timed(sample, "x", survey=None, horizon=12, treatment="arm", reference=1).fit()
    assert results.params[["mean[0]", "mean[3]"]].tolist() == pytest.approx([1, 1])
    assert results.bse["ATE[0]"] == pytest.approx(results.bse["mean[1]"])
    assert "nan" not in str(results.summary())


def test_with_covariates_a_complete_arm_stays_at_its_last_values():
    options = {"terms": "x", "survey": POPULATION, "treatment": None}
    means = [timed(SHORT, measure="rmst", horizon=h, **options).fit(None) for h in (12, 1e6)]
    assert_same(*means)
    sample = SHORT.assign(event=SHORT["cause"])
    risks = [timed(sample, horizon=12, cause=k, **options).fit(None).params for k in (1, 2)]
    assert sum(risks).item() == pytest.approx(1, abs=1e-9)
    with pytest.raises(drs.DataError, match="same outcome.*another measure"):
        timed(SHORT, horizon=12, **options)


def test_the_heaviest_row_is_the_largest_step_of_kaplan_meier():
    sample = COHORT.query("statin == 1").eval("event = 1 * (event > 0)")
    results = timed(sample, "1", treatment=None, horizon=7).fit(None)
    curve = SurvfuncRight(sample["years"], sample["event"])
    share = curve.surv_prob[curve.surv_times <= 7][-1] / (sample["years"] >= 7).sum()
    assert results.diagnostics()["top1_share"].item() == pytest.approx(share)
    assert share > 3 / len(sample)
