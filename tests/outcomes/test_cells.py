"""Rows whose outcome is a share, a mean or a sum over their people."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import drsurvey as drs
from tests.fits import loaded, saved
from tests.outcomes.cohort import COHORT, DESIGN, SURVEY, assert_same, build

KEYS, TERMS = ["site", "statin", "sex", "diabetes"], "sex + diabetes"
# In the order of the split rows, so that a seed draws the same people.
PEOPLE = COHORT.assign(y=1 * (COHORT["admissions"] > 0), site=COHORT.index % 25).sort_values(
    [*KEYS, "y"], ascending=[True] * 4 + [False]
)


def cells(column="y", keys=KEYS):
    return PEOPLE.groupby(keys)[column].agg(y="mean", s="sum", n="size").reset_index()


def shares(data=None, outcome="y", **options):
    options = {"family": "binomial", "freq_weights": "n", **options}
    return build(outcome, cells() if data is None else data, TERMS, **options)


def people(**options):
    return build("y", PEOPLE, TERMS, family="binomial", **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"survey": None}, {"groups": "site"}, {"treatment": None}, {"sample_only": "~ site"}],
    ids=str,
)
def test_shares_give_the_fit_of_the_people(options):
    found, expected = shares(**options).fit(), people(**options).fit()
    assert_same(found, expected)
    assert found.nobs == len(PEOPLE)
    totals = expected.weights.groupby([PEOPLE[key] for key in KEYS]).sum()
    for results in (found, loaded(saved(found, remove_data=False))):
        np.testing.assert_allclose(results.weights, totals)
        assert results.predict().index.equals(cells().index)
        other = cells()["sex"] if "survey" in options else SURVEY["sex"]
        by = results.subgroups((cells()["sex"], other))
        np.testing.assert_allclose(by, expected.subgroups("sex"), rtol=1e-6)


def test_so_do_folds_the_bootstrap_and_post_estimation():
    options = {"cv": 5, "cov_type": "bootstrap", "cov_kwds": {"n_boot": 3}}
    found, expected = shares().fit(**options), people().fit(**options)
    assert_same(found, expected)
    pd.testing.assert_frame_equal(found.compare(), expected.compare())
    assert_same(found.trimmed(), expected.trimmed())


def test_a_crude_difference_has_the_standard_error_of_statsmodels():
    table = cells(keys=["statin"])
    options = {"family": "binomial", "freq_weights": "n", "survey": None}
    found = build("y", table, "1", **options).fit(None, cov_kwds={"leverage": False})
    p, n = table["y"], table["n"]
    expected = sm.stats.test_proportions_2indep(
        table["s"][1], n[1], table["s"][0], n[0], method="wald"
    )
    assert found.params["ATE"] == pytest.approx(p[1] - p[0])
    assert found.bse["ATE"] == pytest.approx(np.sqrt(expected.variance), rel=1e-3)


@pytest.mark.parametrize("change", [lambda y: y.round(2), lambda y: y.astype("f4")])
def test_rounded_shares_give_their_successes_back(change):
    assert_same(shares(cells().assign(y=lambda f: change(f["y"]))).fit(None), people().fit(None))


def test_arrays_and_counts_of_successes_and_failures():
    table, expected = cells().assign(f=lambda f: f["n"] - f["s"]), people().fit(None)
    found = shares(table, "I(s / (s + f))", freq_weights=table["s"] + table["f"])
    assert_same(found.fit(None), expected)
    names = ["sex", "diabetes"]
    rest = table[names], table["statin"], SURVEY[names], DESIGN
    found = drs.DRSurveyModel(table["y"], *rest, family="binomial", freq_weights=table["n"].values)
    assert_same(found.fit(None), expected)
    with pytest.raises(drs.DataError, match="make the outcome the share"):
        drs.DRSurveyModel(table[["s", "f"]], *rest)


def test_frequencies_that_count_missing_outcomes_keep_the_means():
    table = cells(keys=KEYS[1:]).assign(n=lambda f: f["n"] + 1)
    with pytest.warns(drs.DataWarning, match="binomial variance"):
        found = shares(table).fit(None)
    np.testing.assert_allclose(found.bse, people().fit(None).bse, rtol=0.03)


@pytest.mark.parametrize("keys", [KEYS, KEYS[1:]], ids=["finer than the model", "the model's"])
def test_means_and_sums_have_no_variance(keys):
    with pytest.warns(drs.DataWarning, match="mean or a sum"):
        build("y", cells("hdl", keys).round(1), TERMS, freq_weights="n")
    sums = PEOPLE.assign(n=1).groupby(keys)[["admissions", "years_enrolled", "n"]].sum()
    with pytest.warns(drs.DataWarning, match="mean or a sum"):
        build("admissions", sums.reset_index(), TERMS, exposure="years_enrolled", freq_weights="n")


def test_means_are_recognised_without_the_columns_that_made_them():
    with pytest.warns(drs.DataWarning, match="mean or a sum"):
        build("y", cells("admissions").drop(columns=["site", "s"]), TERMS, freq_weights="n")


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("age", {}),
        ("admissions", {"family": "poisson"}),
        ("admissions", {"exposure": "years_enrolled"}),
        ("fraction", {"family": "binomial"}),
    ],
)
def test_counts_of_each_value_give_the_fit_of_the_people_without_a_warning(outcome, options):
    data = PEOPLE.assign(fraction=PEOPLE["age"] / 100).round({"years_enrolled": 2})
    columns = [outcome, *KEYS[1:], *filter(None, [options.get("exposure")])]
    table = data.value_counts(columns).reset_index(name="n")
    found = build(outcome, table, TERMS, freq_weights="n", **options).fit(None)
    assert_same(found, build(outcome, data, TERMS, **options).fit(None))
