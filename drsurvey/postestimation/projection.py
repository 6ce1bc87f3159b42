"""The population's best linear summary of the individual effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from drsurvey._typing import Floats
from drsurvey.checks import check_count
from drsurvey.data.formulas.expressions import as_code
from drsurvey.data.formulas.factors import Evaluated
from drsurvey.data.formulas.matrix import Column, expand, fill
from drsurvey.data.formulas.parsing import Formula, parse
from drsurvey.data.formulas.recipe import Recipe
from drsurvey.data.messages import listing
from drsurvey.estimation.equations.problem import SURVEY
from drsurvey.exceptions import DataError, Note, OverlapWarning
from drsurvey.fitted.solved import Solved
from drsurvey.postestimation.intervals import pointwise_level
from drsurvey.postestimation.new_terms import (
    Named,
    doubt_gaps,
    find_in_frames,
    refuse_responses,
    shared_variables,
    stack_named,
)
from drsurvey.postestimation.rubin import Answers
from drsurvey.study.rows import without_counterpart

_FEW_VALUES, _GRID, _TAIL = 6, 101, 0.025
_UNBALANCED = 0.25
_FEW_ROWS = 10


@dataclass(frozen=True)
class Projection:
    formula: str
    recipe: Recipe
    effects: list[str]
    answers: Answers  # the coefficients, effect by effect
    notes: tuple[Note, ...]

    def contrasts(self, z: Floats, effect: int) -> Floats:
        """Rows of the projection's columns, as combinations of all effects' coefficients."""
        return np.kron(np.eye(len(self.effects))[effect], z)

    def at(self, z: Floats, effect: int, alpha: float, use_t: bool) -> pd.DataFrame:
        """Fitted effects with their intervals, and a band that covers all of them at once."""
        known = np.isfinite(z).all(axis=1)
        distinct, first, position = np.unique(
            z[known], axis=0, return_index=True, return_inverse=True
        )
        contrasts = self.contrasts(distinct, effect)
        frame = self.answers.frame(alpha, None, use_t, contrasts)
        level = pointwise_level(contrasts[np.argsort(first)], self.answers.cov, alpha)
        critical = stats.t.isf(level / 2, frame["df"]) if use_t else stats.norm.isf(level / 2)
        margin = critical * frame["std_err"]
        frame = frame.assign(
            band_lower=frame["estimate"] - margin, band_upper=frame["estimate"] + margin
        )
        return frame.iloc[position.ravel()].set_axis(np.flatnonzero(known)).reindex(range(len(z)))


def project(fits: Sequence[Solved], formula: Any, caller: Mapping[str, Any]) -> Projection:
    """The rows of all imputations define the columns, so that each estimates the same."""
    parsed = parse(formula, "formula")
    if parsed.left or not (parsed.right or parsed.has_intercept):
        raise DataError(
            f'projection() takes terms only, as in "~ age + sex" or "~ 1", not {formula!r}.'
        )
    codes = list(dict.fromkeys(code for term in parsed.right for code in term))
    named = [find_in_frames(fit.analysis.study, codes, caller) for fit in fits]
    refuse_responses(
        fits[0].analysis.study, (v for f in named[0].factors.values() for v in f.variables)
    )
    notes = named[0].notes + doubt_gaps(
        "A variable of the projection", named[0].complete(), "It holds"
    )
    recipe, parts, found = _columns_on_rows(stack_named(named), parsed)
    ends = np.cumsum([[len(table) for table in one.tables] for one in named], axis=0)
    each, notes = [], notes + found
    for fit, sample, survey in zip(fits, *map(np.split, parts, ends[:-1].T), strict=True):
        if fits[1:] and len(_spanning(survey)) < len(recipe.columns):
            raise DataError(
                "The projection's columns are redundant in only some of the imputations, so "
                "their coefficients cannot be pooled. Merge rare levels, or use fewer terms."
            )
        z = fit.analysis.problem.split(sample, survey)
        notes += _doubt_columns_weights(fit, z, recipe)
        each.append(fit.sandwich.projection(z))
    notes += _note_unmodelled(fits[0], recipe)
    answers = Answers(each)
    return Projection(formula, recipe, fits[0].effect_names, answers, tuple(dict.fromkeys(notes)))


def _columns_on_rows(named: Named, parsed: Formula) -> tuple[Recipe, list[Floats], list[Note]]:
    """The columns on both frames' rows used. A row that takes no part has zeros."""
    masks, terms = named.complete(), sorted(parsed.right, key=len)
    factors, notes = named.learnt(masks)
    alone, dropped = without_counterpart(terms, factors, int(masks[0].sum()))
    if alone.all():
        raise DataError(f"No sample rows are left. {dropped[-1].text}")
    if dropped:
        masks[0][masks[0]] = ~alone
        factors, notes = named.learnt(masks)
    columns = expand(terms, [], factors, sum(int(mask.sum()) for mask in masks))
    columns = columns if parsed.has_intercept else _without_intercept(columns, factors)
    learnt = {name: evaluated.factor for name, evaluated in factors.items()}
    parts: list[Floats] = [np.zeros((len(mask), len(columns))) for mask in masks]
    for k, mask in enumerate(masks):
        values = {name: evaluated.part(k) for name, evaluated in factors.items()}
        parts[k][mask] = fill(columns, learnt, values.__getitem__, int(mask.sum()))
    kept = _spanning(parts[1])
    if names := [column.name for j, column in enumerate(columns) if j not in kept]:
        if not kept:
            raise DataError(f"{listing(names)} is zero throughout the survey. Choose other terms.")
        notes.append(Note(f"Dropped columns that follow from earlier ones: {listing(names)}."))
    recipe = Recipe(tuple(columns[j] for j in kept), learnt, named.scope)
    return recipe, [part[:, kept] for part in parts], dropped + notes


def _without_intercept(columns: list[Column], factors: Mapping[str, Evaluated]) -> list[Column]:
    """As in patsy, the first categorical term then has a column for every level."""
    for position, column in enumerate(columns):
        if len(column.pieces) == 1 and (levels := factors[column.term].factor.levels):
            name = column.term
            full = [Column(f"{name}[{x}]", name, ((name, k),), True) for k, x in enumerate(levels)]
            return [*columns[1:position], *full, *(c for c in columns[position:] if c.term != name)]
    return columns[1:]


def _spanning(matrix: Floats) -> list[int]:
    """The columns that do not follow from earlier ones."""
    kept, basis = [], np.empty((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        rest = column = column / (np.abs(column).max() or 1.0)
        for _ in range(2):  # Gram-Schmidt is accurate the second time
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
            kept.append(j)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept


def _doubt_columns_weights(fit: Solved, z: Mapping[str, Floats], recipe: Recipe) -> list[Note]:
    """Warn of columns that an arm hardly has, or in which its weights miss the population."""
    problem = fit.analysis.problem
    weights = problem.split(fit.analysis.weights(fit.solution), problem.weights[SURVEY])
    shares = {name: rows / rows.sum() for name, rows in weights.items()}
    mean = shares[SURVEY] @ z[SURVEY]
    spread = np.sqrt(shares[SURVEY] @ np.square(z[SURVEY] - mean))
    varies = spread > 1e-9 * np.abs(mean)
    thin, off = np.zeros((2, len(mean)), dtype=bool)
    for arm in problem.arms:
        noise = np.sqrt(sum(shares[name] @ shares[name] for name in (arm, SURVEY)))
        off |= np.abs(shares[arm] @ z[arm] - mean) > max(_UNBALANCED, 4 * noise) * spread
        thin |= np.count_nonzero(z[arm][weights[arm] > 0], axis=0) < _FEW_ROWS
    texts = {
        f"The projection's columns {{}} rest on fewer than {_FEW_ROWS} sample rows of an arm. "
        "Their estimates and intervals are unreliable. Merge levels, or use fewer terms.": thin,
        "The weighted sample and the survey disagree on the projection's columns {}, so it may "
        "be biased. Check that both frames code them alike, add them to the model's formula, and "
        "name them in keep=.": off & varies & ~thin,
    }
    return [
        Note(text.format(listing(recipe.columns[j].name for j in at.nonzero()[0])), OverlapWarning)
        for text, at in texts.items()
        if at.any()
    ]


def _note_unmodelled(fit: Solved, recipe: Recipe) -> list[Note]:
    used = shared_variables(fit.analysis.study)
    others = {v: None for f in recipe.factors.values() for v in f.variables if v not in used}
    text = (
        f"The model's shared terms do not use {listing(others)}. The projection assumes that, "
        "given those terms, this affects neither selection nor treatment. Add it to the formula."
    )
    return [Note(text)] if others else []


def effect_along(
    fits: Sequence[Solved], variable: Any, df: Any
) -> tuple[Projection, pd.DataFrame, bool]:
    """A projection on one column, the values at which to draw it, and whether they are levels."""
    if not isinstance(variable, str):
        raise DataError(f"variable must name one column of both frames, not {variable!r}.")
    code = as_code(variable)
    named = find_in_frames(fits[0].analysis.study, [code], {})
    masks = named.complete()
    evaluated = named.learnt(masks)[0][code]
    values, levels = evaluated.part(1), evaluated.factor.levels
    distinct = np.unique(values)
    if levels is not None or len(distinct) <= (2 if df is not None else _FEW_VALUES):
        if df is not None:
            raise DataError(f"df does not apply to {variable}, which has levels. Leave it out.")
        shown = distinct if levels is None else [levels[k] for k in distinct]
        return project(fits, f"~ 0 + C({code})", {}), pd.DataFrame({variable: shown}), True
    df = 4 if df is None else check_count("df", df, 1)
    projection = project(fits, f"~ bs({code}, df={df}, degree={min(df, 3)})", {})
    order = np.argsort(values)
    below = np.cumsum(fits[0].analysis.problem.weights[SURVEY][masks[1]][order])
    low, high = values[order][np.searchsorted(below / below[-1], [_TAIL, 1 - _TAIL])]
    low, high = (low, high) if low < high else (distinct[0], distinct[-1])
    return projection, pd.DataFrame({variable: np.linspace(low, high, _GRID)}), False
