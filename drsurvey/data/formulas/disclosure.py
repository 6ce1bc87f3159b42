"""Disclosure control for a recipe that is saved without rows: it must identify no one."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from drsurvey.data.disclosure import identifying_keys, is_identifier_column
from drsurvey.data.formulas.factors import Evaluated, Factor, fit_factor, usage_of
from drsurvey.data.formulas.recipe import Recipe
from drsurvey.data.formulas.scope import Scope, as_source, is_large, pickled_values
from drsurvey.data.formulas.syntax import describe
from drsurvey.data.formulas.variables import TIME
from drsurvey.data.levels import as_level
from drsurvey.data.table import Values

_MAX_CUT_OFFS = 12  # more values than this are a list of people, whatever the code does with them
_PERTURBATION = 1e-9


def mark_private(evaluated: Evaluated, scope: Scope) -> None:
    """Mark the caller's values, and the states of transforms, that could identify people."""
    factor, expression = evaluated.factor, describe(evaluated.factor.code)
    used = [name for name in (*expression.names, *expression.functions) if scope.has(name)]
    if not used:
        return
    timeless = [column for column, variable in factor.variables.items() if variable.kind != TIME]
    columns = [table[column] for column in timeless for table in evaluated.tables]
    for name in used:
        # Large values are left out in any case.
        if name not in scope.private and not is_large(scope, name):
            scope.private += [name] if _identifies_people(name, evaluated, scope, columns) else []
    for state in factor.states:
        found = _rare_items(pickled_values(state.get("attributes")) or [], columns)
        # Two numbers may be the ends of a range, as a spline keeps them.
        if len(found) > 2 or any(isinstance(item, str) for item in found):
            state["source"] = None


def _rare_items(items: Sequence[Any], columns: Sequence[Values]) -> list[Any]:
    """The items that few rows have in one of the columns."""
    levels = [as_level(item) for item in items]
    found = {key for values in columns for key in identifying_keys(values, levels)} if items else ()
    return [item for item, level in zip(items, levels, strict=True) if level in found]


def _identifies_people(
    name: str, evaluated: Evaluated, scope: Scope, columns: Sequence[Values]
) -> bool:
    """Whether a value contains items that few rows have, other than as a cut-off or a knot."""
    items = pickled_values(scope.value(name)) or []
    has_times = any(variable.kind == TIME for variable in evaluated.factor.variables.values())
    if has_times and any(isinstance(item, str) or abs(item) > 9999 for item in items):
        return True  # it may be someone's date of birth
    # The code may turn record numbers into others before it looks for them.
    is_long_list = name in scope.constants and len(items) > _MAX_CUT_OFFS
    if is_long_list and any(map(is_identifier_column, columns)):
        return True
    found = set(_rare_items(items, columns))
    keys = {key for usage in usage_of(evaluated.factor, scope).values() for key in usage.keys}
    if found & keys or len(found) > _MAX_CUT_OFFS or any(isinstance(item, str) for item in found):
        return True
    if len(items) == 1 and all(abs(number) < 100 for number in found):
        return False  # a setting, such as a spline's df, that a row has by chance
    return not all(_is_cut_off(number, name, evaluated, scope) for number in found)


def _is_cut_off(number: float, name: str, evaluated: Evaluated, scope: Scope) -> bool:
    """Whether a small perturbation of a number, up or down, leaves the factor unchanged.

    That holds for a cut-off or a knot, but not for an identifier that the code looks up.
    """
    if name not in scope.constants:
        return False
    unfitted, parts = replace(evaluated.factor, states=[]), range(len(evaluated.tables))
    for step in (_PERTURBATION, -_PERTURBATION):
        moved = _substitute(scope.value(name), number, number + step * (abs(number) or 1))
        trial = replace(scope, constants=scope.constants | {name: as_source(moved)})
        with contextlib.suppress(TypeError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            again = fit_factor(unfitted, evaluated.tables, trial)
            if all(np.allclose(again.part(i), evaluated.part(i), atol=1e-6) for i in parts):
                return True
    return False


def _substitute(value: Any, old: float, new: float) -> Any:
    """Plain data with one number in place of another."""
    if isinstance(value, np.ndarray):
        return np.array(_substitute(value.tolist(), old, new))
    if isinstance(value, dict):
        return dict(_substitute(list(value.items()), old, new))
    if isinstance(value, list | tuple | set | range):
        kind = list if isinstance(value, range) else type(value)
        return kind(_substitute(item, old, new) for item in value)
    return new if value == old else value


def redact_recipe(recipe: Recipe) -> Recipe:
    """The recipe without the values of columns, other than the levels of its own factors."""
    scope = recipe.scope
    large = [n for n in (*scope.constants, *scope.objects) if is_large(scope, n)]
    private = list(dict.fromkeys([*scope.private, *large]))
    moved = [name for name in scope.constants if name in private]
    sealed = Scope(
        constants={name: text for name, text in scope.constants.items() if name not in moved},
        required=[*scope.required, *moved],
        objects=scope.objects | {name: scope.value(name) for name in moved},
        private=private,
        sealed=True,
    )
    factors = {name: _redact_factor(factor) for name, factor in recipe.factors.items()}
    return replace(recipe, factors=factors, scope=sealed)


def _redact_factor(factor: Factor) -> Factor:
    variables = {
        column: variable if variable.public else replace(variable, levels=None)
        for column, variable in factor.variables.items()
    }
    states = [{k: v for k, v in state.items() if k != "attributes"} for state in factor.states]
    return replace(factor, variables=variables, states=states)
