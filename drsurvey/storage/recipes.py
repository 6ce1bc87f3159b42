"""A recipe as plain data. Reading it runs nothing: its code is evaluated by ``Recipe.build``."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from drsurvey.data.formulas.factors import Factor
from drsurvey.data.formulas.matrix import Column
from drsurvey.data.formulas.recipe import Recipe
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.transforms import STATE_KEYS, USER_DEFINED
from drsurvey.data.formulas.variables import LABELS, MAX_CODES, NUMERIC, TEXT, TIME, Variable
from drsurvey.exceptions import DataError
from drsurvey.serialisation.values import Plain, put_fields, take, take_fields, take_numbers

_RECIPE_VERSION = 1
_COLUMN = {"name": str, "term": str, "shared": bool}
_FACTOR = {"name": str, "code": str, "width": int, "rowwise": bool, "states": list}


def write_recipe(recipe: Recipe) -> Plain:
    """Convert a recipe to data that JSON can hold."""

    def parts(factor: Factor) -> Plain:
        return {
            "levels": factor.levels,
            "variables": {name: asdict(v) for name, v in factor.variables.items()},
            "states": [{k: v for k, v in s.items() if k != "attributes"} for s in factor.states],
        }

    layout = {
        "version": _RECIPE_VERSION,
        "columns": [put_fields(c, _COLUMN) | {"pieces": c.pieces} for c in recipe.columns],
        "factors": [put_fields(f, _FACTOR) | parts(f) for f in recipe.factors.values()],
        "constants": recipe.scope.constants,
        "required": recipe.scope.required,
        "private": recipe.scope.private,
        "positions": recipe.positions,
        "rare": recipe.rare,
    }
    return json.loads(json.dumps(layout))


def read_recipe(d: Any, namespace: Mapping[str, Any] | None = None) -> Recipe:
    """Validate a saved recipe. `namespace` has the user's functions and unsaved constants."""
    try:
        if d["version"] != _RECIPE_VERSION:
            raise ValueError(f"its version is {d['version']!r}")
        factors = {f.name: f for f in map(_read_factor, take(d, "factors", list))}
        columns = tuple(_read_column(column, factors) for column in take(d, "columns", list))
        if columns[0].pieces:
            raise ValueError("the first column is not the intercept")
        constants = take_fields(d["constants"], dict.fromkeys(take(d, "constants", dict), str))
        required, positions = list(take(d, "required", [str])), None
        private, rare = (take({key: [], **d}, key, [str]) for key in ("private", "rare"))
        if d["positions"] is not None:
            shared, extra = take(d, "positions", [[str]])
            positions = list(shared), list(extra)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            "The saved formula is damaged, or comes from a newer release "
            f"({type(error).__name__}: {error}). Upgrade drsurvey, or fit and save again."
        ) from None
    objects = {name: namespace[name] for name in required if namespace and name in namespace}
    scope = Scope(constants, required, objects, list(private))
    return Recipe(columns, factors, scope, positions, rare)


def _read_levels(d: Plain) -> list[Any] | None:
    return None if d["levels"] is None else list(take(d, "levels", [str | int | float]))


def _read_variable(d: Plain) -> Variable:
    kind, flags = take(d, "kind", {*NUMERIC, *LABELS, *TEXT, TIME}), ("caseless", "public")
    # The first file format had neither flag, and saved the levels of every ordered column.
    is_scale = kind == "ordered" and len(_read_levels(d) or ()) <= MAX_CODES
    given = {"caseless": False, "public": is_scale, **d}
    return Variable(kind, _read_levels(d), *(take(given, flag, bool) for flag in flags))


def _read_factor(d: Any) -> Factor:
    variables = {name: _read_variable(v) for name, v in d["variables"].items()}
    for state in take(d, "states", [dict]):
        if state["function"] == USER_DEFINED:
            take(state, "source", str | None)
            continue
        for key in STATE_KEYS[state["function"]]:
            is_absent = key == "constraints" and state[key] is None
            if not (is_absent or np.isfinite(np.array(state[key], dtype=float)).all()):
                raise ValueError(f"{key} is not finite")
    return Factor(**take_fields(d, _FACTOR), variables=variables, levels=_read_levels(d))


def _read_column(d: Any, factors: dict[str, Factor]) -> Column:
    for name, piece in take(d, "pieces", list):
        levels, key = factors[name].levels, f"a piece of {name}"
        if isinstance(piece, list) and levels is not None:
            take_numbers({key: take({key: piece}, key, [int | float])}, key, len(levels))
        elif not 0 <= take({key: piece}, key, int) < (len(levels or ()) or factors[name].width):
            raise ValueError(f"{key} is out of range")
    return Column(**take_fields(d, _COLUMN), pieces=tuple(map(tuple, d["pieces"])))
