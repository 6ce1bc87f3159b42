"""A recipe remakes the fit's columns from new data, also after it has been stored."""

import copy
import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from drsurvey.storage.recipes import read_recipe, write_recipe
from tests.people import SAMPLE, SURVEY, put, study

FORMULAS = [
    "y ~ age + bs(age, df=5) * sex + cr(hdl, df=4)",
    "y ~ te(cr(age, df=3), cc(hdl, df=3), constraints='center')",
    "y ~ center(np.log(hdl)) + bs(standardize(age), df=3) + I(center(age) * center(hdl))",
    "y ~ C(grade, Poly) * smoker + I(age > 50) + I(sex == 'male')",
    "y ~ np.digitize(age, edges) + sex.map(codes) + np.clip(hdl, *bounds)",
    "y ~ 1",
]
NAMES = {"edges": np.array([40, 60]), "codes": {"female": 0.5, "male": 2}, "bounds": (45, np.inf)}


def through_json(recipe, namespace=None):
    return read_recipe(json.loads(json.dumps(write_recipe(recipe), allow_nan=False)), namespace)


def through_pickle(recipe):
    return pickle.loads(pickle.dumps(recipe))


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_few_rows_get_the_columns_that_they_had_in_the_fit(formula):
    found = study(formula, names=NAMES)
    for recipe in (found.recipe, through_json(found.recipe), through_pickle(found.recipe)):
        matrix, index = recipe.build(SAMPLE.iloc[[7, 2]].astype(str))
        np.testing.assert_allclose(matrix, found.exog[[7, 2]], atol=1e-12)
        assert index.tolist() == [7, 2]


def test_one_row_may_be_a_series_or_a_dict():
    found = study()
    for row in (SAMPLE.iloc[7], SAMPLE.iloc[7].to_dict()):
        np.testing.assert_allclose(found.recipe.build(row)[0], found.exog[[7]])


def test_the_shared_columns_need_only_the_shared_variables():
    found = study("y ~ bs(age, df=3)", sample_only="~ lab")
    np.testing.assert_allclose(found.recipe.build(SURVEY, shared_only=True)[0], found.target_exog)


def test_rows_with_missing_values_become_rows_of_nan():
    found = study(FORMULAS[0])
    matrix, _ = found.recipe.build(put(put(SAMPLE, "age", np.nan, [0]), "sex", None, [1]))
    assert np.isnan(matrix[:2]).all()
    np.testing.assert_allclose(matrix[2:], found.exog[2:])
    assert np.isnan(found.recipe.build(SAMPLE.assign(age=np.nan))[0]).all()


def test_constants_keep_the_value_that_they_had_at_the_fit():
    names = {"edges": [40, 60]}
    found = study("y ~ np.digitize(age, edges)", names=names)
    names["edges"][0] = 25
    np.testing.assert_array_equal(found.recipe.build(SAMPLE)[0], found.exog)


def test_the_callers_functions_and_modules_are_pickled_but_come_from_the_namespace_for_a_dict():
    names = {"root": lambda x: x**0.5, "math": math}
    found = study("y ~ root(hdl) + np.sin(age * math.e)", names=names)
    for recipe in (through_pickle(found.recipe), through_json(found.recipe, names)):
        np.testing.assert_array_equal(recipe.build(SAMPLE)[0], found.exog)
    with pytest.raises(drs.DataError, match="uses 'root'.*namespace="):
        through_json(found.recipe).build(SAMPLE)


def test_the_callers_function_is_never_replaced_by_patsys_of_the_same_name():
    recipe = study("y ~ I(hdl)", names={"I": np.sqrt}).recipe
    with pytest.raises(drs.DataError, match="uses 'I'"):
        through_json(recipe).build(SAMPLE)


def test_a_recipe_holds_no_rows_even_when_a_function_does():
    rows = pd.concat([SAMPLE] * 10)
    recipe = study(FORMULAS[0] + " + f(hdl)", names={"f": lambda x: x**2 / len(rows)}).recipe
    assert len(pickle.dumps(recipe)) < 8 * len(SAMPLE)


def test_reading_a_dict_runs_nothing(tmp_path):
    layout = write_recipe(study("y ~ I(age * k)", names={"k": 2}).recipe)
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    layout["factors"][0]["code"] = layout["constants"]["k"] = code
    assert write_recipe(read_recipe(layout)) == layout
    assert not (tmp_path / "ran").exists()


def test_a_version_1_dict_keeps_its_meaning():
    def factor(code, column, kind, **rest):
        variables = {column: {"kind": kind, "levels": None}}
        plain = {"levels": None, "width": 1, "rowwise": True, "states": []}
        return {"name": code, "code": code, "variables": variables, **plain, **rest}

    def column(*pieces):
        return {"name": str(pieces), "term": "term", "shared": True, "pieces": list(pieces)}

    spline = {"function": "bs", "knots": [0, 4, 8], "degree": 1, "include_intercept": False}
    layout = {
        "version": 1,
        "factors": [
            factor("g", "g", "label", levels=[1, "b"]),
            factor(
                "center(x * k)",
                "x",
                "number",
                states=[{"function": "center", "shift": 1, "divisor": 1}],
            ),
            factor("bs(x, 2)", "x", "number", width=2, states=[spline]),
        ],
        "columns": [
            column(),
            column(["g", 1]),
            column(["g", [1, -1]], ["center(x * k)", 0]),
            column(["bs(x, 2)", 1]),
        ],
        "constants": {"k": "2"},
        "required": [],
        "positions": None,
    }
    matrix, _ = read_recipe(layout).build({"g": ["1", "b"], "x": [2, 6]})
    np.testing.assert_allclose(matrix, [[1, 0, 3, 0], [1, 1, -11, 0.5]])


def _paths(node, path=()):
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield (*path, key)
            yield from _paths(node[key], (*path, key))


@pytest.mark.parametrize("junk", [None, "junk", -1, [[]], {}])
def test_damage_anywhere_in_a_dict_is_harmless_or_a_data_error(junk):
    layout = write_recipe(study("y ~ bs(age, df=3) + C(sex, Sum) + center(hdl)").recipe)
    rows, refused = SAMPLE.head(3), 0
    for *parents, last in _paths(layout):
        node = damaged = copy.deepcopy(layout)
        for key in parents:
            node = node[key]
        node[last] = junk
        try:
            assert np.isfinite(read_recipe(damaged).build(rows)[0]).all()
        except drs.DataError:
            refused += 1
    assert refused
