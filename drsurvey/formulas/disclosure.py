"""What a recipe may keep once the rows are gone: nothing about one person."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from drsurvey.formulas.expressions import describe
from drsurvey.formulas.factors import Evaluated, Factor, searches_of
from drsurvey.formulas.recipe import Recipe
from drsurvey.formulas.scope import Scope, contents, is_large
from drsurvey.frames.keys import singles_out
from drsurvey.frames.levels import as_level


def mark_private(evaluated: Evaluated, scope: Scope) -> None:
    """Note which of the caller's values, and of a transform's states, name a few rows."""
    factor, expression = evaluated.factor, describe(evaluated.factor.code)
    used = [name for name in (*expression.names, *expression.functions) if scope.has(name)]
    if not used:
        return
    searches = searches_of(factor, scope)

    def names_people(items: Sequence[Any], *, hidden: bool) -> bool:
        for column, search in searches.items():
            # A number that is not looked for, such as a cut-off, is no one's.
            keys = set(search.keys)
            sought = [as_level(x) for x in items if hidden or isinstance(x, str) or x in keys]
            if sought and any(singles_out(table[column], sought) for table in evaluated.tables):
                return True
        return False

    is_called = expression.loops or any(name in scope.objects for name in expression.functions)
    for name in [name for name in used if not is_large(scope, name)]:  # which go in any case
        items = contents(scope.value(name)) or []
        if name not in scope.private and names_people(items, hidden=is_called and len(items) > 1):
            scope.private.append(name)
    for state in factor.states:
        text = [item for item in contents(state.get("learnt")) or [] if isinstance(item, str)]
        if text and names_people(text, hidden=True):
            state["source"] = None


def without_people(recipe: Recipe) -> Recipe:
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
    factors = {name: _bare_factor(factor) for name, factor in recipe.factors.items()}
    return replace(recipe, factors=factors, scope=sealed)


def _bare_factor(factor: Factor) -> Factor:
    variables = {
        column: variable if variable.public else replace(variable, levels=None)
        for column, variable in factor.variables.items()
    }
    states = [{k: v for k, v in state.items() if k != "learnt"} for state in factor.states]
    return replace(factor, variables=variables, states=states)
