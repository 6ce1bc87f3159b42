"""Statuses as files hold them, and the remedies that messages about them offer."""

import warnings

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import loaded, saved
from tests.outcomes.cohort import COHORT, assert_same, build, timed

YEARS, ENDED = COHORT["years"], 1 * (COHORT["event"] > 0)
WORDS = COHORT.assign(state=np.array(["Censored", "stroke", "death"])[COHORT["event"]])


def looks_flipped(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return any("looks flipped" in str(w.message) for w in caught)


def flagged(status, time=YEARS, **columns):
    data = pd.DataFrame({"t": time, **columns})
    options = {"treatment": None, "horizon": np.median(time)}
    survey = drs.SurveyDesign(pd.DataFrame({"w": np.full(50, 1000.0)}), "w")
    return looks_flipped(lambda: build(f"Surv(t, {status})", data, "1", survey=survey, **options))


@pytest.mark.parametrize("name", ["CNSR", "PFSCNSR", "is_censored", "censor", "cens", "isAlive"])
def test_a_name_for_censoring_draws_a_warning_until_it_is_turned_or_confirmed(name):
    column = {name: 1 - ENDED}
    assert all(flagged(form.format(name), **column) for form in ("{}", "{} == 1", "I({} > 0)"))
    assert not any(flagged(form.format(name), **column) for form in ("1 - {}", "{} == 0", "I({})"))


@pytest.mark.parametrize("name", ["cens", "censor", "uncensored", "not_censored", "dead_or_alive"])
def test_a_name_that_can_mark_events_draws_none_when_it_does(name):
    assert not flagged(name, **{name: ENDED})


def test_the_name_suffices_where_the_times_say_nothing():
    rng = np.random.default_rng(0)
    time, codes = rng.exponential(size=400), rng.integers(0, 2, 400)
    assert flagged("CNSR", time, CNSR=codes) and not flagged("cens", time, cens=codes)
    assert flagged("censored == 'Y'", time, censored=np.where(codes, "Y", "N"))
    assert not flagged("censored == 'N'", time, censored=np.where(codes, "Y", "N"))


def test_a_series_that_kept_its_name_is_judged_by_its_values():
    sample = COHORT.assign(CNSR=1 - ENDED)
    arrays = YEARS, COHORT[["age"]], COHORT["statin"], None, None
    for status, expected in ((sample["CNSR"], True), (1 - sample["CNSR"], False)):
        options = {"status": status, "horizon": 5}
        assert looks_flipped(lambda o=options: build("years", sample, **o)) == expected
        assert looks_flipped(lambda o=options: drs.DRSurveyModel(*arrays, **o)) == expected


@pytest.mark.parametrize(
    "columns", ["gbsg rfstime status", "rotterdam rtime recur", "rotterdam dtime death"]
)
def test_real_statuses_draw_a_warning_only_when_flipped(shared_data, columns):
    file, time, status = columns.split()
    data = pd.read_csv(shared_data / f"{file}.csv")
    assert not flagged("cens", data[time], cens=data[status])
    assert flagged("e", data[time], e=1 - data[status])


def test_the_examples_status_draws_a_warning_only_when_flipped():
    assert flagged("e == 1", e=1 + ENDED) and not flagged("e == 2", e=1 + ENDED)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_labelled_causes_compete_as_their_codes_do(dtype):
    sample = WORDS.astype({"state": dtype})
    for options, codes in (
        ({"cause": "stroke"}, {"cause": 1}),
        ({"cause": "Death"}, {"cause": 2}),
        ({"measure": "rmst"}, {"measure": "rmst"}),
    ):
        results = build("Surv(years, state)", sample, horizon=5, **options).fit(None)
        assert_same(results, timed(**codes).fit(None))


def test_the_label_is_reported_saved_and_compared_in_pooling():
    stroke, death = (
        build("Surv(years, state)", WORDS, horizon=5, cause=cause).fit(None)
        for cause in ("stroke", "death")
    )
    assert "the risk of state = stroke" in str(loaded(saved(stroke)).summary())
    with pytest.raises(drs.DataError, match="the cause is 'stroke' in one and 'death'"):
        drs.pool([stroke, death])


def test_of_two_labels_the_event_is_the_one_that_is_not_censoring():
    sample = COHORT.assign(event=np.where(ENDED, "1:DECEASED", "0:LIVING"))
    assert_same(timed(sample).fit(None), timed(COHORT.assign(event=ENDED)).fit(None))


def test_a_condition_that_may_censor_a_competing_event_is_noted():
    for status, expected in (("event == 1", True), ("event > 0", False)):
        summary = build(f"Surv(years, {status})", horizon=5).fit(None).summary()
        assert ("counts several values" in str(summary)) == expected


def test_the_remedies_for_late_entry_recover_the_risk():
    rng, n = np.random.default_rng(0), 6000
    start, stop = rng.uniform(-1, 2, n).clip(0), rng.exponential(3, n)
    data = pd.DataFrame({"start": start, "stop": stop, "e": 1, "statin": np.arange(n) % 2})
    data = data.query("start < stop")
    for time, rows in (("stop", "start == 0"), ("stop - 1", "start <= 1 < stop")):
        fit = build(f"Surv({time}, e)", data.query(rows), "1", survey=None, horizon=2).fit(None)
        assert abs(fit.params["mean_control"] - (1 - np.exp(-2 / 3))) < 3 * fit.bse["mean_control"]
