"""Queries have three-valued logic, and their reader fails only with a DataError."""

import operator
import warnings

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, model

CODES = ["021", "250.00"]
ISIN = np.isin
ATOMS = {
    "a > 1": lambda f: f.a > 1,
    "a != b": lambda f: f.a != f.b,
    "a + b <= 3": lambda f: f.a + f.b <= 3,
    "0 < a < b": lambda f: (f.a > 0) & (f.a < f.b),
    "`b` in [0, 2]": lambda f: (f.b == 0) | (f.b == 2),
    "a.between(1, 2)": lambda f: (f.a >= 1) & (f.a <= 2),
    "a.isna()": lambda f: f.a.isna(),
    "b.fillna(a) == 1": lambda f: f.b.fillna(f.a) == 1,
    "a.between(b, 2)": lambda f: (f.a >= f.b) & (f.a <= 2),
    "a.between(right=b, left=1, inclusive='left')": lambda f: (f.a >= 1) & (f.a < f.b),
    "a.ne(b)": lambda f: f.a != f.b,
    "a != a": lambda f: f.a.isna(),
    "b in [0, @np.nan]": lambda f: f.b.fillna(0) == 0,
    "dx not in ['021', None]": lambda f: f.dx.fillna("021") != "021",
    "a.isin([1, None])": lambda f: f.a.fillna(1) == 1,
    "@ISIN(test_elements=[1], element=b)": lambda f: f.b == 1,
    "a.isin(b)": lambda f: f.a >= 0,
    "@np.isin(b, [1, @np.nan], invert=True)": lambda f: f.b.fillna(1) != 1,
    "b.replace(@np.nan, 0) == 0": lambda f: f.b.fillna(0) == 0,
    "b.add(a, fill_value=0) > 2": lambda f: f.b.add(f.a, fill_value=0) > 2,
    "@np.fmax(a, b) > 1": lambda f: f.b.fillna(f.a).clip(f.a.fillna(0)) > 1,
    "@np.isfinite(b)": lambda f: f.b.notna(),
    "b.where(sex == 'female', 9) == 1": lambda f: chosen(f.sex == "female", f.b, 9) == 1,
    "b.mask(sex == 'male', 0) == 0": lambda f: chosen(f.sex == "male", 0, f.b) == 0,
    "@np.where(a > 1, 0, b) == 0": lambda f: chosen(f.a > 1, 0, f.b) == 0,
    "@np.select([a > 1], [1], 0) == 0": lambda f: f.a <= 1,
    "@np.logical_or(sex == 'male', b == 0)": lambda f: (f.sex == "male") | (f.b == 0),
    "@np.logical_and(flag, a.gt(1))": lambda f: f.flag & (f.a > 1),
    "@eligible(sex, b)": lambda f: eligible(f.sex, f.b),
    "@np.digitize(b, [2]) == 1": lambda f: f.b >= 2,
    "b.astype('str') != 'x'": lambda f: f.b >= 0,
    "dx.isin(@CODES).astype('int') == 0": lambda f: (f.dx != "021") & (f.dx != "250.00"),
    "(a > 1).fillna(True)": lambda f: (f.a > 1).fillna(True),
    "a.gt(1).fillna(flag)": lambda f: (f.a > 1).fillna(f.flag),
    "dx.str.contains('250', na=True)": lambda f: f.dx.str.contains("250").fillna(True),
    "flag": lambda f: f.flag,
    "flag == False": lambda f: ~f.flag,
    "sex == 'male'": lambda f: f.sex == "male",
    "sex not in ['male']": lambda f: f.sex != "male",
    "dx.isin(@CODES)": lambda f: (f.dx == "021") | (f.dx == "250.00"),
    "dx.str.startswith('250')": lambda f: f.dx.str.startswith("250"),
}
JOINS = {"and": operator.and_, "&": operator.and_, "or": operator.or_, "|": operator.or_}


def chosen(condition, yes, no):
    """R's ifelse, except that an unknown condition does not matter between equal values."""
    yes, no = (pd.Series(x, condition.index, "Float64") for x in (yes, no))
    matters = condition.isna() & (yes != no).fillna(True)
    return yes.where(condition.fillna(False), no).mask(matters)


def eligible(sex, b):
    return (sex == "male") | (b == 0)


def nullable(rng, n=150):
    def draw(values, dtype):
        return pd.array([[*values, None][k] for k in rng.integers(0, len(values) + 1, n)], dtype)

    return pd.DataFrame(
        {
            "a": draw(range(4), "Int64"),
            "b": draw(range(4), "Float64"),
            "flag": draw([True, False], "boolean"),
            "sex": draw(["female", "male"], "string"),
            "dx": draw([*CODES, "250.0", "21"], "string"),
        }
    )


def classic(frame):
    objects = frame.astype(object).where(frame.notna(), np.nan)
    return objects.astype({"a": float, "b": float})


def draw_query(rng, frame, depth):
    """A query, and its value by pandas' nullable booleans."""
    if depth == 0:
        text = str(rng.choice(list(ATOMS)))
        return text, ATOMS[text](frame).astype("boolean")
    text, value = draw_query(rng, frame, depth - 1)
    if rng.random() < 0.3:
        return f"{rng.choice(['not ', '~'])}({text})", ~value
    other, second = draw_query(rng, frame, rng.integers(depth))
    word = str(rng.choice(list(JOINS)))
    return f"({text}) {word} ({other})", JOINS[word](value, second)


STORES = pytest.mark.parametrize(
    "store",
    [lambda f: f, classic, lambda f: classic(f).astype({"sex": "category", "dx": "category"})],
    ids=["nullable", "numpy", "categorical"],
)


def assert_decides(design, text, value):
    """The rows where it is true and those where it is false leave the unknown ones."""
    for query, expected in ((text, value), (f"not ({text})", ~value)):
        rows = expected.fillna(False).to_numpy(bool)
        if rows.any():
            assert design.subset(query).domain.tolist() == rows.tolist(), query
        else:
            with pytest.raises(drs.DataError, match="leaves no survey row"):
                design.subset(query)


@STORES
@pytest.mark.parametrize("text", ATOMS)
def test_each_condition_is_unknown_only_where_a_missing_value_decides_it(store, text):
    frame = nullable(np.random.default_rng(2))
    design = drs.SurveyDesign(store(frame), np.full(len(frame), 10.0))
    assert_decides(design, text, ATOMS[text](frame).astype("boolean"))


@STORES
def test_random_queries_agree_with_nullable_booleans(store):
    rng = np.random.default_rng(0)
    frame = nullable(rng)
    design = drs.SurveyDesign(store(frame), np.full(len(frame), 10.0))
    for _ in range(40):
        assert_decides(design, *draw_query(rng, frame, rng.integers(4)))


def test_a_date_past_one_bound_is_outside_though_the_other_is_missing():
    days = pd.to_datetime(["2020", "2022", "2020", None])
    frame = pd.DataFrame({"day": days, "start": pd.to_datetime(["2019", None, None, "2019"])})
    inside = pd.Series([True, False, None, None], dtype="boolean")
    assert_decides(drs.SurveyDesign(frame, [9] * 4), "day.between(start, '2021-01-01')", inside)


def test_a_test_that_cannot_be_followed_warns_of_the_rows_that_it_loses():
    def none(x):
        return not x > 0

    design = drs.SurveyDesign({"x": [0, 1, np.nan], "w": [5, 5, 5]}, "w")
    with pytest.warns(drs.DataWarning, match=r"map\(\) is true in 1 row"):
        assert design.subset("x.map(@none)").domain.tolist() == [True, False, False]
    assert design.subset("x.fillna(0).map(@none)").domain.tolist() == [True, False, True]


def test_a_model_keeps_the_men_who_were_not_asked():
    sample, survey = (
        f.assign(pregnant=(f["grade"] == 1).astype(float).where(f["sex"] == "female"))
        for f in (SAMPLE, SURVEY)
    )
    found = model("y ~ age", sample, survey, subset="sex == 'male' or pregnant == 0")
    assert_same(found, model("y ~ age", subset="sex == 'male' or grade != 1"))


SCRAPS = (
    "a b flag sex dx index nothing @CODES @absent `a` ` 'male' '021' ' \" 1 0 2.5 1e999 None True "
    "( ) [ ] { } , . : ; = == != < >= + - * / % ^ ~ & | and or not in is if else for lambda "
    ".isna() .str .cat .isin( .mean() abs( @ # \\ \n \0 é"
)
PIECES = SCRAPS.split(" ")


def test_damaged_queries_give_rows_or_a_data_error():
    rng = np.random.default_rng(1)
    frame = nullable(rng, 40)
    design = drs.SurveyDesign(classic(frame), np.full(len(frame), 10.0))
    before, outcomes = design.data.copy(), []
    for _ in range(500):
        words = draw_query(rng, frame, rng.integers(2))[0].split(" ")
        for _ in range(rng.integers(1, 3)):
            at = rng.integers(len(words))
            words[at : at + rng.integers(2)] = [PIECES[rng.integers(len(PIECES))]]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                domain = design.subset(" ".join(words)).domain
            except drs.DataError:
                outcomes.append("refused")
            else:
                assert domain.dtype == bool and domain.shape == (len(frame),)
                outcomes.append("read")
    assert min(outcomes.count("read"), outcomes.count("refused")) > 10
    pd.testing.assert_frame_equal(design.data, before)


@pytest.mark.parametrize("query", ["", " ", "(" * 500 + "a", "not " * 5000 + "a > 1", "a > 1\0"])
def test_empty_and_bottomless_queries_are_refused(query):
    with pytest.raises(drs.DataError, match="fails on the survey"):
        drs.SurveyDesign({"a": [1, 2], "w": [5, 5]}, "w").subset(query)
