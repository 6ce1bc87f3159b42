"""Redundant columns are dropped, named, and change nothing."""

import numpy as np
import pytest

from drsurvey.data.formulas.rank import independent_columns
from tests.people import SAMPLE, SURVEY, assert_same, model, notes, study


def _more(frame):
    empty = (frame["sex"] == "male") & (frame["grade"] == 3)
    return frame.assign(
        grade=frame["grade"].mask(empty, 2),
        one=7.3,
        site="north",
        total=(frame["age"] * 1e9 + frame["hdl"] * 1e9) / 3,
    )


@pytest.mark.parametrize(
    ("redundant", "plain", "named"),
    [
        ("age + bs(age, df=4)", "bs(age, df=4)", "bs(age, df=4)[3]"),
        ("cr(age, df=4)", "cr(age, df=3, constraints='center')", "cr(age, df=4)[3]"),
        ("age + one", "age", "'one'"),
        ("age + standardize(one)", "age", "standardize(one)"),
        ("age + site", "age", "site[north]"),
        ("age + hdl + total", "age + hdl", "'total'"),
        ("smoker + C(smoker)", "smoker", "C(smoker)[T.1]"),
        ("sex * C(grade)", "C(sex + grade.astype(str))", "sex[T.male]:C(grade)[T.3]"),
        ("sex:C(smoker)", "sex * smoker", "sex[male]:C(smoker)[1]"),
    ],
)
def test_redundant_columns_are_dropped_with_a_note(redundant, plain, named):
    frames = _more(SAMPLE), _more(SURVEY)
    assert named in notes(study("y ~ " + redundant, *frames))
    assert_same(model("y ~ " + redundant, *frames), model("y ~ " + plain, *frames))


@pytest.mark.parametrize(
    ("terms", "matters"),
    [
        (["age", "bs(age, df=4)"], True),
        (["age:sex", "age:C(grade)"], True),
        (["age", "I(3 - 12 * age)", "hdl"], False),
        (["smoker", "C(smoker)", "age"], False),
    ],
)
def test_the_note_says_when_a_penalised_fit_depends_on_the_order_of_terms(terms, matters):
    built = [model("y ~ " + " + ".join(order)) for order in (terms, terms[::-1])]
    first, second = (each.fit() for each in built)
    assert (abs(first.params.iloc[0] - second.params.iloc[0]) > 1e-6) == matters
    [note] = [note for note in first.summary().notes if "follow from earlier" in note]
    assert ("penalised fit depends on which" in note) == matters


def test_without_the_redundancy_the_order_of_terms_does_not_matter():
    first, second = (
        model(f"y ~ age + {terms}").fit()
        for terms in ("age:sex + age:C(grade)", "age:C(grade) + age:sex")
    )
    assert not any("redundant" in note for note in first.summary().notes)
    np.testing.assert_allclose(first.params, second.params, rtol=1e-7)


def test_an_interaction_written_both_ways_enters_once():
    assert model("y ~ age:hdl + hdl:age").exog_names == ["Intercept", "age:hdl"]


def test_strongly_correlated_columns_are_kept():
    frames = (frame.assign(year=1990 + frame["age"] / 4) for frame in (SAMPLE, SURVEY))
    assert_same(model("y ~ year + I(year**2)", *frames), model("y ~ age + I(age**2)"))


def test_the_later_column_of_each_dependence_goes_whatever_the_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 200))
    dependent = [5, 63, 64, 130, 199]
    x[:, 0] = 1
    for j in dependent:
        x[:, j] = x[:, :j] @ rng.normal(size=j)
    x[:, 1:] *= 10.0 ** rng.integers(-6, 10, 199)
    kept, _ = independent_columns(x[:400], x[400:], list(map(str, range(200))))
    assert sorted(set(range(200)) - set(kept)) == dependent


def test_with_more_columns_than_rows_only_constants_and_duplicates_go():
    x = np.random.default_rng(0).normal(size=(50, 40))
    x[:, 0], x[:, 7], x[:, 20] = 1, 4, 3 - 1e6 * x[:, 2]
    x[:30, 21] = x[:30, 3]  # the survey tells these two apart
    kept, _ = independent_columns(x[:30], x[30:], list(map(str, range(40))))
    assert sorted(set(range(40)) - set(kept)) == [7, 20]
