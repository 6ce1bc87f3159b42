"""From formulas and frames to a Study: finding what each name in the formulas refers to."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from drsurvey.exceptions import DataError, Note
from drsurvey.formulas.expressions import describe
from drsurvey.formulas.factors import Factor, Variable
from drsurvey.formulas.parsing import Formula, Term, distinct, parse
from drsurvey.formulas.scope import Scope
from drsurvey.frames.columns import as_frame
from drsurvey.frames.table import Table
from drsurvey.frames.wording import listing
from drsurvey.study.assemble import Request, assemble
from drsurvey.study.joined import Study
from drsurvey.study.options import ModelOptions
from drsurvey.study.population import check_design
from drsurvey.study.subset import apply_subset, check_index

_FROM_R = {
    "factor": "C",
    "ns": "cr",
    "s": "cr",
    "poly": "bs",
    "ifelse": "np.where",
    "cut": "pd.cut",
}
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
    frame, design = as_frame(data, "sample"), check_design(options.survey)
    treatment, sample_only = options.treatment, options.sample_only
    names = _Names(Table(frame, "sample"), Table(design.data, "survey"), env.namespace)
    formulas = [parse(formula, "formula")]
    outcome = names.response(formulas[0].left, "formula", '"outcome ~ terms"')
    arm = None
    if treatment is not None:
        is_column = isinstance(treatment, str) and treatment in frame.columns
        if is_column and not treatment.isidentifier():
            parsed = Formula(((f"Q({treatment!r})",),), (), True)
        else:
            parsed = parse(treatment, "treatment")
        formulas += [parsed] if parsed.left else []
        arm = names.response(
            parsed.left or parsed.right, "treatment", '"column ~ terms" or a column'
        )
    if selection is not None:
        formulas.append(_right_side(selection, "selection"))
    written = [term for parsed in formulas for term in parsed.right]
    shared = sorted(distinct(written), key=len)
    extra = [] if sample_only is None else list(_right_side(sample_only, "sample_only").right)
    extra = sorted(distinct(shared + extra)[len(shared) :], key=len)

    factors = {code: names.factor(code) for code in _codes(shared + extra)}
    _check_roles(outcome, arm, factors)
    for code in _codes(shared):
        for column in factors[code].variables:
            names.survey.require(column, _NOT_IN_SURVEY if arm else "")

    inside, design, notes = apply_subset(subset, frame, design)
    if not all(parsed.has_intercept for parsed in formulas):
        notes.append(Note("The intercept was put back: the estimating equations need it."))
    counts = Counter(map(frozenset, written))
    if repeated := [":".join(term) for term in shared if counts[frozenset(term)] > 1]:
        notes.append(Note(f"Terms in more than one formula enter once: {listing(repeated)}."))
    groups = _groups(options.groups, names.sample)
    request = Request(
        outcome, arm, shared, extra, factors, names.scope, groups, formula, notes, options
    )
    return assemble(request, Table(frame, "sample", np.flatnonzero(inside)), design.data, design)


@dataclass
class _Names:
    """Resolves names: a column of either frame first, and only then the caller's scope."""

    sample: Table
    survey: Table
    caller: Mapping[str, Any]
    scope: Scope = field(default_factory=Scope)

    def factor(self, code: str) -> Factor:
        expression = describe(code)
        columns = [name for name in expression.names if name in self.sample or name in self.survey]
        others = [name for name in expression.names if name not in columns]
        columns += expression.quoted
        for name in expression.functions:
            if not self._capture(name, called=True):
                known = _FROM_R.get(name, f"np.{name}" if name in vars(np) else None)
                remedy = f"Use {known}()." if known else "Define or import it before the call."
                raise DataError(f"The function {name}() in {code} is not known. {remedy}")
        absent = [name for name in others if not self._capture(name, called=False)]
        if not columns and not absent:
            absent = [name for name in others if name != "np"]
        for name in absent + columns:
            if name in absent and name in self.caller:
                remedy = " A formula takes its data from the frames only: add it as a column."
            elif name in absent and code in self.sample:
                remedy = f' Write the column as Q("{code}").'
            else:
                remedy = ""
            self.sample.require(name, remedy)
        if not columns:
            raise DataError(f"The term {code} uses no column of the data. Remove it.")
        return Factor(code, code, dict.fromkeys(columns, Variable()))

    def response(self, terms: tuple[Term, ...], argument: str, form: str) -> Factor:
        if len(terms) != 1 or len(terms[0]) != 1:
            found = listing(":".join(term) for term in terms) or "none"
            raise DataError(
                f"{argument} must name one variable to model, as in {form}, but names {found}. "
                "Put arithmetic inside I()."
            )
        return self.factor(terms[0][0])

    def _capture(self, name: str, *, called: bool) -> bool:
        n, m = len(self.sample), len(self.survey)
        return self.scope.capture(name, self.caller, called=called, lengths=(n, m, n + m))


def _codes(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(code for term in terms for code in term))


def _right_side(text: str, argument: str) -> Formula:
    parsed = parse(text, argument)
    if parsed.left:
        raise DataError(f'{argument} takes terms only, as in "~ age + sex". Remove its left side.')
    return parsed


def _check_roles(outcome: Factor, treatment: Factor | None, factors: dict[str, Factor]) -> None:
    """Refuse covariates from which the outcome or the treatment follows."""
    covariates = {column for factor in factors.values() for column in factor.variables}
    if treatment is not None and treatment.variables.keys() == outcome.variables.keys():
        raise DataError(
            f"The outcome {outcome.name} and the treatment {treatment.name} are made from the "
            "same columns. Choose another for one of them."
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


def _groups(groups: Any, sample: Table) -> pd.Series | None:
    if groups is None:
        return None
    if isinstance(groups, str):
        sample.require(groups)
        groups = sample.frame[groups]
    if np.shape(groups) != (len(sample),):
        raise DataError(
            "groups must name one column of the sample, or have a label for each of its "
            f"{len(sample):,} rows. To group by several columns, combine them first."
        )
    check_index(groups, "groups", sample.frame.index, "the sample")
    series = pd.Series(groups)
    return series.rename("groups") if series.name is None else series
