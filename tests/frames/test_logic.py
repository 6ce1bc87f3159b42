"""Queries have three-valued logic, and their reader fails only with a DataError."""

import operator
import warnings

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, model

CODES = ["021", "250.00"]
ATOMS = {
    "a > 1": lambda f: f.a > 1,
    "a != b": lambda f: f.a != f.b,
    "a + b <= 3": lambda f: f.a + f.b <= 3,
    "0 < a < b": lambda f: (f.a > 0) & (f.a < f.b),
    "`b` in [0, 2]": lambda f: (f.b == 0) | (f.b == 2),
    "a.between(1, 2)": lambda f: (f.a >= 1) & (f.a <= 2),
    "a.isna()": lambda f: f.a.isna(),
    "b.fillna(a) == 1": lambda f: f.b.fillna(f.a) == 1,
    "flag": lambda f: f.flag,
    "flag == False": lambda f: ~f.flag,
    "sex == 'male'": lambda f: f.sex == "male",
    "sex not in ['male']": lambda f: f.sex != "male",
    "dx.isin(@CODES)": lambda f: (f.dx == "021") | (f.dx == "250.00"),
    "dx.str.startswith('250')": lambda f: f.dx.str.startswith("250"),
}
JOINS = {"and": operator.and_, "&": operator.and_, "or": operator.or_, "|": operator.or_}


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


@pytest.mark.parametrize(
    "store",
    [lambda f: f, classic, lambda f: classic(f).astype({"sex": "category", "dx": "category"})],
    ids=["nullable", "numpy", "categorical"],
)
def test_random_queries_agree_with_nullable_booleans(store):
    rng = np.random.default_rng(0)
    frame = nullable(rng)
    design = drs.SurveyDesign(store(frame), np.full(len(frame), 10.0))
    for _ in range(40):
        text, value = draw_query(rng, frame, rng.integers(4))
        # The rows where it is true and those where it is false leave the unknown ones.
        for query, expected in ((text, value), (f"not ({text})", ~value)):
            rows = expected.fillna(False).to_numpy(bool)
            if rows.any():
                assert design.subset(query).domain.tolist() == rows.tolist(), query
            else:
                with pytest.raises(drs.DataError, match="leaves no survey row"):
                    design.subset(query)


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
