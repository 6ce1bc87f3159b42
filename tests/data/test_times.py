"""Dates, durations, intervals and tuples give what pandas gives, in terms and in queries."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, design, model, put

NAMES = {"day": datetime.date(2020, 6, 1), "stamp": pd.Timestamp("2020-06-01")}


def dated(frame):
    start = pd.Timestamp("2020-01-02") + pd.to_timedelta(np.arange(len(frame)) % 10 * 37, "D")
    stay = pd.to_timedelta(frame["age"].to_numpy(), "D")
    frame = frame.assign(seen=start, end=start + stay, stay=stay, month=start.to_period("M"))
    return frame.assign(late=start > "2020-06-01", local=start.tz_localize("Asia/Tokyo"))


S, V = dated(SAMPLE), dated(SURVEY)
STORES = {
    "timestamps": lambda x: x,
    "seconds": lambda x: x.astype("datetime64[s]"),
    "dates": lambda x: x.dt.date,
    "objects": lambda x: x.astype(object),
    "categories": lambda x: x.astype("category"),
    "text": lambda x: x.dt.strftime("%Y-%m-%d"),
}


@pytest.mark.parametrize(
    "term",
    [
        "I(seen > day)",
        "I(seen > stamp)",
        "I('2020-06-01' < seen)",
        "I(seen > 20200601)",
        "seen.gt(day)",
        "I(~seen.between('2019-01-01', day))",
        "I(local > day)",
        "I((seen.dt.day_of_year > 153) | (seen.dt.year > 2020))",
    ],
)
def test_a_date_can_be_compared_in_a_term(term):
    assert_same(model(f"y ~ {term}", S, V, NAMES), model("y ~ late", S, V))


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_a_difference_of_dates_does_not_depend_on_how_they_are_stored(store):
    survey = V.assign(seen=store(V["seen"]), end=store(V["end"]))
    built, expected = model("y ~ I((end - seen).dt.days)", S, survey), model("y ~ age")
    assert_same(built, expected)
    assert_allclose(built.fit(None).predict(survey), expected.fit(None).predict(SURVEY))


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("stay.dt.days", "age"),
        ("I(stay > '50 days')", "I(age > 50)"),
        ("I(month >= '2020-06')", "I(seen.dt.month >= 6)"),
        ("I(age in pd.Interval(40, 60))", "I((age > 40) & (age <= 60))"),
        ("I(grade == (1, 3))", "I(grade != 2)"),
    ],
)
def test_durations_periods_intervals_and_tuples_in_terms(term, same):
    assert_same(model(f"y ~ {term}", S, V), model(f"y ~ {same}", S, V))


def test_new_dates_are_counted_in_the_unit_of_the_fit():
    results = model("y ~ I(seen.astype('int64') / 1e15)", S, V).fit(None)
    assert_allclose(results.predict(V.astype({"seen": "datetime64[s]"})), results.predict(V))


def test_a_missing_date_drops_its_row():
    built = model("y ~ I(seen > day)", put(S, "seen", pd.NaT), V, NAMES)
    assert_same(built, model("y ~ late", S.drop(index=3), V))


def test_dates_can_make_the_treatment_and_the_follow_up():
    sample = S.assign(event=S["smoker"])
    built = model("Surv((end - seen).dt.days, event) ~ hdl", sample, V, NAMES, horizon=50,
                  treatment="I(seen > day)")  # fmt: skip
    assert_same(built, model("Surv(age, event) ~ hdl", sample, V, horizon=50, treatment="late"))


@pytest.mark.parametrize("remove_data", [True, False])
def test_a_fit_on_dates_is_saved_without_the_callers_dates(remove_data, tmp_path):
    names = {"cut": "2020-06-01"}
    results = model("y ~ I(seen > cut) + I(local.dt.month) + stay.dt.days", S, V, names).fit(None)
    results.save(tmp_path / "fit", remove_data=remove_data)
    loaded = drs.load(tmp_path / "fit", namespace=names)
    assert_allclose(loaded.predict(V), results.predict(V))
    if remove_data:
        with pytest.raises(drs.DataError, match="'cut', which was not saved"):
            drs.load(tmp_path / "fit").predict(V)
    else:
        assert_allclose(loaded.compare()["estimate"], results.compare()["estimate"])


DAYS = V["seen"].isin(pd.to_datetime(["2020-01-02", "2020-02-08"]))
QUERIES = {
    "seen > @day": V["late"],
    "local > @day": V["late"],
    "seen > @stamp.to_datetime64()": V["late"],
    "seen in ['2020-01-02', '2020-02-08']": DAYS,
    "local.isin(('2020-01-02', '2020-02-08'))": DAYS,
    "seen.eq(@first) or seen == 20200208": DAYS,
    "dates > @day": V["late"],
    "text > @day": V["late"],
    "text in [@first] or text == '2020-02-08'": DAYS,
    "levels > '2020-06-01'": V["late"],
    "stay > '50 days'": V["age"] > 50,
    "stay in ['50 days', '51 days']": V["age"].isin([50, 51]),
    "(end - seen).dt.days > 50": V["age"] > 50,
    "month in ['2020-03']": V["seen"].dt.month == 3,
    "month == @march": V["seen"].dt.month == 3,
    "lost != @day": V.index > 9,
    "age not in @middle": (V["age"] <= 40) | (V["age"] > 60),
    "band in [@middle]": (V["age"] > 40) & (V["age"] <= 60),
    "pair == @cell": (V["grade"] == 1) & (V["smoker"] == 0),
    "pair in [@cell]": (V["grade"] == 1) & (V["smoker"] == 0),
}


@pytest.mark.parametrize("query", QUERIES)
@pytest.mark.filterwarnings("ignore:The sample and the target share rows")
def test_queries_on_times_intervals_and_tuples(query):
    day, stamp, first = *NAMES.values(), datetime.date(2020, 1, 2)  # noqa: F841
    march, middle, cell = pd.Period("2020-03"), pd.Interval(40, 60), (1, 0)  # noqa: F841
    survey = V.assign(
        dates=V["seen"].dt.date,
        text=V["seen"].dt.strftime("%Y-%m-%d"),
        levels=V["seen"].astype("category"),
        lost=V["end"].mask(V.index < 10) + pd.Timedelta("1h"),
        band=pd.cut(V["age"], [0, 40, 60, 120]),
        pair=list(zip(V["grade"], V["smoker"], strict=True)),
    )
    assert design(survey).subset(query).domain.tolist() == list(QUERIES[query])
    sample = SAMPLE.head(len(V)).assign(**survey.drop(columns=["w"]))
    both = drs.DRSurveyModel.from_formula(
        "y ~ 1", sample, treatment=None, survey=design(survey), subset=query
    )
    assert both._analysis.study.nobs == sum(QUERIES[query])
