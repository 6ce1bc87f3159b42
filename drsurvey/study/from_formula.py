"""From formulas and frames to a Study: the terms, and the role of each."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from drsurvey.data.columns import as_frame
from drsurvey.data.formulas.expressions import describe
from drsurvey.data.formulas.factors import Factor
from drsurvey.data.formulas.parsing import Dot, Formula, Term, distinct, outline, parse
from drsurvey.data.messages import listing
from drsurvey.data.spellings import match_names
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.outcomes.auxiliary import Companion, companion_codes, find_companions
from drsurvey.study.assemble import Request, assemble
from drsurvey.study.groups import find_groups
from drsurvey.study.lookup.dot import as_dot, note_dot, read_dot
from drsurvey.study.lookup.resolving import Resolver, columns_meant
from drsurvey.study.options import ModelOptions
from drsurvey.study.population import read_target
from drsurvey.study.study import Study
from drsurvey.study.subset import apply_subset, match_frames
from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.margins import Margins
from drsurvey.targets.margin_means import with_margins

_NOT_IN_SURVEY = (
    " If only the sample has it, move its terms out of the formula and into sample_only='~ ...'."
)


def study_from_formula(
    formula: str,
    data: Any,
    subset: Any,
    selection: str | None,
    env: EvalEnvironment,
    options: ModelOptions,
) -> Study:
    """Check and clean the arguments of ``DRSurveyModel.from_formula``."""
    frame = as_frame(data, "sample")
    design = read_target(options.survey, frame)
    sample_only = options.sample_only
    texts = {"formula": formula, "treatment": options.treatment, "selection": selection}
    if (
        isinstance(treatment := options.treatment, str)
        and not treatment.isidentifier()
        and treatment in match_names(frame, "sample", [treatment])[0].columns
    ):
        texts["treatment"] = f"Q({treatment!r})"
    texts = {name: text for name, text in texts.items() if text is not None or name == "formula"}
    extra = [] if sample_only is None else list(_right_side(sample_only, "sample_only").right)
    dotted = _dot_columns(texts, extra, options, frame, design)
    if dotted and isinstance(options.survey, Margins):
        dotted = with_margins(dotted, options.survey)
    dot = as_dot(dotted, frame, design) if dotted else None
    formulas, responses = [parse(formula, "formula", dot)], []
    responses.append(_response(formulas[0].left, "formula", '"outcome ~ terms"'))
    if treatment is not None:
        parsed = parse(texts["treatment"], "treatment", dot)
        formulas += [parsed] if parsed.left else []
        terms = parsed.left or parsed.right
        responses.append(_response(terms, "treatment", '"column ~ terms" or a column'))
    if selection is not None:
        formulas.append(_right_side(selection, "selection", dot))
    written = [term for parsed in formulas for term in parsed.right]
    shared = sorted(distinct(written), key=len)
    extra = sorted(distinct(shared + extra)[len(shared) :], key=len)

    def wanted(codes: list[str]) -> list[str]:
        columns = {*frame.columns, *design.data.columns}
        return [name for code in codes for name in columns_meant(code, columns, env.namespace)]

    own = wanted([*responses, *_codes(extra), *companion_codes(options)])
    own += [options.groups] if isinstance(options.groups, str) else []
    frame, design, found = match_frames(frame, design, wanted(_codes(shared)), own)
    names = Resolver(Table(frame, "sample"), Table(design.data, "survey"), env.namespace)
    outcome, arm = [*map(names.factor, responses), None][:2]
    assert outcome is not None
    factors = {code: names.factor(code) for code in _codes(shared + extra)}
    companions = find_companions(options, frame, names.factor, names.scope)
    _check_roles(outcome, arm, factors, companions.get("status"))
    for code in _codes(shared):
        for column in factors[code].variables:
            names.survey.require(column, _NOT_IN_SURVEY if arm else "")

    inside, design, notes = apply_subset(subset, frame, design, arm.variables if arm else ())
    notes += found + (note_dot(dotted, shared, frame, design) if dotted else [])
    if not all(parsed.has_intercept for parsed in formulas):
        notes.append(Note("The intercept was put back: the estimating equations need it."))
    counts = Counter(map(frozenset, written))
    if repeated := [":".join(term) for term in shared if counts[frozenset(term)] > 1]:
        notes.append(Note(f"Terms in more than one formula enter once: {listing(repeated)}."))
    groups = find_groups(options.groups, names.sample)
    request = Request(
        outcome,
        arm,
        shared,
        extra,
        factors,
        names.scope,
        groups,
        formula,
        notes,
        options,
        companions,
    )
    study = assemble(request, Table(frame, "sample", np.flatnonzero(inside)), design.data, design)
    formulas += [] if sample_only is None else [parse(sample_only, "sample_only")]
    return replace(study, notes=study.notes + _doubt_squares(formulas, study))


def _dot_columns(
    texts: dict[str, Any],
    extra: list[Term],
    options: ModelOptions,
    frame: pd.DataFrame,
    design: SurveyDesign,
) -> dict[str, str]:
    """The columns that "." stands for, if a formula has it."""
    sides = {name: outline(text, name) for name, text in texts.items()}
    if not any(has_dot for _, has_dot in sides.values()):
        return {}
    terms = [term for left, _ in sides.values() for term in left]
    if "treatment" in sides and not sides["treatment"][0]:
        terms += parse(texts["treatment"], "treatment").right
    expressions = [describe(code) for code in _codes(terms) + companion_codes(options)]
    taken = [name for expression in expressions for name in expression.names + expression.quoted]
    alone = [describe(term[0]).plain for term in extra if len(term) == 1]
    groups = options.groups
    grouping = groups if isinstance(groups, str) else getattr(groups, "name", None)
    return read_dot(frame, design, [*taken, *filter(None, [*alone, grouping])])


def _doubt_squares(formulas: list[Formula], study: Study) -> tuple[Note, ...]:
    """Warn of a number that is multiplied by itself outside I()."""
    notes = []
    for code in dict.fromkeys(code for parsed in formulas for code in parsed.squared):
        factor = study.recipe.factors.get(code)
        if factor is not None and factor.levels is None and factor.width == 1:
            text = (
                f"In a formula, {code}*{code} and {code}:{code} mean {code} alone. For its square, "
                f"write {code} + I({code}**2)."
            )
            notes.append(Note(text, DataWarning))
    return tuple(notes)


def _codes(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(code for term in terms for code in term))


def _response(terms: tuple[Term, ...], argument: str, form: str) -> str:
    if len(terms) != 1 or len(terms[0]) != 1:
        found = listing(":".join(term) for term in terms) or "none"
        raise DataError(
            f"{argument} must name one variable to model, as in {form}, but names {found}. "
            "Put arithmetic inside I()."
        )
    return terms[0][0]


def _right_side(text: str, argument: str, dot: Dot | None = None) -> Formula:
    parsed = parse(text, argument, dot)
    if parsed.left:
        raise DataError(f'{argument} takes terms only, as in "~ age + sex". Remove its left side.')
    return parsed


def _check_roles(
    outcome: Factor, treatment: Factor | None, factors: dict[str, Factor], status: Companion | None
) -> None:
    """Refuse covariates from which the outcome or the treatment follows."""
    covariates = {column for factor in factors.values() for column in factor.variables}
    if treatment is not None and treatment.variables.keys() == outcome.variables.keys():
        raise DataError(
            f"The outcome {outcome.name} and the treatment {treatment.name} are made from the "
            "same columns. Choose another for one of them."
        )
    if status is not None and set(status.columns) <= covariates:
        raise DataError(
            f"The status {status.name} is among the covariates. Remove it from the terms: it "
            "says how follow-up ended."
        )
    for role, factor, reason in (
        ("outcome", outcome, "it cannot explain itself"),
        ("treatment", treatment, "each arm has its own outcome model"),
    ):
        if factor is not None and factor.variables.keys() <= covariates:
            raise DataError(
                f"The {role} {factor.name} is among the covariates, through "
                f"{listing(factor.variables)}. Remove it from the terms: {reason}."
            )
