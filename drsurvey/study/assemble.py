"""The steps from frames and terms to a Study, which formulas and arrays both go through."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.checks import check_option
from drsurvey.exceptions import DataError, Note
from drsurvey.formulas.disclosure import mark_private
from drsurvey.formulas.factors import Evaluated, Factor, check_levels, learn
from drsurvey.formulas.limits import check_size
from drsurvey.formulas.matrix import Column, expand, fill, keep_columns
from drsurvey.formulas.parsing import Term
from drsurvey.formulas.rank import independent_columns
from drsurvey.formulas.recipe import Recipe
from drsurvey.formulas.scope import Scope
from drsurvey.formulas.variables import NUMERIC, TEXT
from drsurvey.frames import coding
from drsurvey.frames.table import Table
from drsurvey.study import population, responses
from drsurvey.study.joined import Labels, Study, label_arms
from drsurvey.study.options import ModelOptions
from drsurvey.study.privacy import rare_levels
from drsurvey.study.rows import drop_missing, without_counterpart
from drsurvey.survey.design import SurveyDesign


@dataclass(frozen=True)
class Request:
    """What the user asked for, with every name found in the frames."""

    outcome: Factor
    treatment: Factor | None
    shared: list[Term]
    sample_only: list[Term]
    factors: dict[str, Factor]  # those of the terms, by name
    scope: Scope
    groups: pd.Series | None  # a label for each row of the sample's frame
    formula: str | None
    notes: list[Note]
    options: ModelOptions

    def of(self, terms: list[Term]) -> list[Factor]:
        """The factors of some terms, once each."""
        return [self.factors[name] for name in dict.fromkeys(n for term in terms for n in term)]

    def responses(self) -> list[Factor]:
        """The outcome, and the treatment if there is one."""
        return [self.outcome] if self.treatment is None else [self.outcome, self.treatment]


def assemble(
    request: Request, sample: Table, survey_frame: pd.DataFrame, design: SurveyDesign
) -> Study:
    """Clean the rows, build the design matrix, and check all that can be checked before a fit."""
    options = request.options
    check_option("missing", options.missing, ("drop", "raise"))
    if options.treated is not None and request.treatment is None:
        raise DataError("treated= has no meaning with treatment=None. Leave it out.")
    if request.sample_only and request.treatment is None:
        raise DataError(
            "sample_only= adjusts for confounders of a treatment, so it does not apply with "
            "treatment=None. Leave it out."
        )
    if not len(sample):
        raise DataError("The sample has no rows. Check how it was read, and subset=.")
    survey = Table(survey_frame, "survey", np.flatnonzero(design.domain & (design.weights > 0)))
    n_given, n_survey_given = len(sample), len(survey)
    check_size(n_given + n_survey_given, 1 + len(request.shared) + len(request.sample_only))

    sample, groups, notes = _complete_sample(request, sample)
    gaps = _gaps(request.of(request.shared), survey)
    survey, lost, found = drop_missing(survey, gaps, options.missing, design.weights[survey.rows])
    notes += found
    weights, n_survey_dropped = design.weights[survey.rows], n_survey_given - len(survey)
    notes += population.check_population_size(
        options.population_size, design, weights, n_survey_dropped
    )
    notes += design._sampling(survey.rows).doubt_domain()
    sample, factors, columns, found = _learn_terms(request, sample, survey)
    notes += found
    population.check_total(weights, len(sample))

    outcome = learn(request.outcome, [sample], request.scope)
    endog, modelled = responses.read_outcome(outcome), [outcome]
    treated = treatment = position = None
    arm_names: list[Any] = [None, None]
    if request.treatment is not None:
        evaluated = learn(request.treatment, [sample], request.scope)
        treated, levels, position = responses.read_treatment(evaluated, options.treated)
        treatment = replace(evaluated.factor, levels=levels)
        arm_names = [str(levels[position]), str(levels[1 - position])]
        modelled.append(evaluated)
    notes += _doubt_columns(modelled, factors, sample, survey)
    notes += [note for evaluated in modelled for note in evaluated.notes]
    for evaluated in (*modelled, *factors.values()):
        mark_private(evaluated, request.scope)
    arms = label_arms(treated, len(sample))
    notes += responses.check_outcome(outcome.factor.name, endog, arms, options.family)

    if groups is not None:
        groups = pd.factorize(groups[sample.rows])[0]
        notes += responses.check_groups(groups, arms)

    exog, survey_exog, columns, found = _matrices(columns, factors, len(sample), len(survey))
    names = tuple(column.name for column in columns)
    responses.check_not_copied("outcome", outcome.factor.name, endog, exog, names)
    if treated is not None and treatment is not None:
        responses.check_not_copied("treatment", treatment.name, treated * 1.0, exog, names)
    used = {name: factors[name].factor for column in columns for name, _ in column.pieces}
    terms = [tuple(name for name, _ in column.pieces) for column in columns]
    rare = rare_levels(terms, {name: factors[name] for name in used}, arms, groups)
    return Study(
        endog=endog,
        arms=arms,
        exog=exog,
        survey_exog=survey_exog,
        groups=groups,
        index=sample.frame.index[sample.rows],
        sample_rows=sample.rows,
        survey_rows=survey.rows,
        design=design,
        frame=sample.frame,
        recipe=Recipe(tuple(columns), used, request.scope, rare=rare),
        labels=Labels(
            outcome=outcome.factor.name,
            treatment=None if treatment is None else treatment.name,
            treated_level=arm_names[0],
            control_level=arm_names[1],
            groups=None if request.groups is None else str(request.groups.name),
            formula=request.formula,
            columns=names,
            terms=tuple(column.term for column in columns),
            n_shared=survey_exog.shape[1],
            n_dropped=n_given - len(sample),
            n_survey_dropped=n_survey_dropped,
            survey_weight_dropped=lost,
        ),
        notes=tuple(dict.fromkeys(request.notes + notes + found)),
        responses=(outcome.factor, treatment),
        treated_code=position,
        variables=tuple({c: None for f in request.of(request.shared) for c in f.variables}),
    )


def _gaps(factors: Iterable[Factor], table: Table) -> Iterator[tuple[str, Bools]]:
    """Where each column that the factors need is missing."""
    for column in dict.fromkeys(column for factor in factors for column in factor.needs()):
        yield column, table.missing(column)


def _complete_sample(request: Request, sample: Table) -> tuple[Table, Ints | None, list[Note]]:
    """Drop the sample's incomplete rows. Also return the group of each of the frame's rows."""
    gaps, groups = _gaps([*request.responses(), *request.factors.values()], sample), None
    if request.groups is not None:
        name = str(request.groups.name)
        groups = responses.read_groups(request.groups, name)
        gaps = itertools.chain(gaps, [(name, groups[sample.rows] < 0)])
    sample, _, notes = drop_missing(sample, gaps, request.options.missing)
    return sample, groups, notes


def _learn_terms(
    request: Request, sample: Table, survey: Table
) -> tuple[Table, dict[str, Evaluated], list[Column], list[Note]]:
    """Evaluate the factors, starting again whenever rows turn out to stand for no one."""
    shared = {factor.name for factor in request.of(request.shared)}
    dropped: list[Note] = []
    while True:
        factors, notes = {}, []
        for name, blank in request.factors.items():
            tables = [sample, survey] if name in shared else [sample]
            factors[name] = learn(blank, tables, request.scope)
            notes += factors[name].notes + check_levels(factors[name])
        columns = expand(request.shared, request.sample_only, factors, len(sample) + len(survey))
        alone, found = without_counterpart(request.shared, factors, len(sample))
        if not found:
            return sample, factors, columns, dropped + notes
        if alone.all():
            raise DataError(f"No sample rows are left. {found[-1].text}")
        sample, dropped = sample.narrow(~alone), dropped + found


def _doubt_columns(
    modelled: list[Evaluated], factors: dict[str, Evaluated], sample: Table, survey: Table
) -> list[Note]:
    """Notes on the columns that are read as numbers."""
    numeric: dict[str, list[Table]] = {}
    for evaluated in factors.values():
        for column, variable in evaluated.factor.variables.items():
            if variable.kind in NUMERIC and len(evaluated.tables) > len(numeric.get(column, [])):
                numeric[column] = list(evaluated.tables)
    notes = coding.note_conversions(list(numeric), sample)
    notes += coding.note_conversions([c for c in numeric if len(numeric[c]) == 2], survey)
    for evaluated in modelled:
        variables = evaluated.factor.variables.items()
        numeric = {column: [sample] for column, v in variables if v.kind not in TEXT} | numeric
    for column, tables in numeric.items():
        notes += coding.doubt_coding(column, tables)
    return notes


def _matrices(
    columns: list[Column], factors: dict[str, Evaluated], n_sample: int, n_survey: int
) -> tuple[Floats, Floats, list[Column], list[Note]]:
    """Build both frames' matrices, and drop the redundant columns."""
    learnt = {name: evaluated.factor for name, evaluated in factors.items()}
    shared = [column for column in columns if column.shared]
    exog = fill(columns, learnt, lambda name: factors[name].part(0), n_sample)
    survey_exog = fill(shared, learnt, lambda name: factors[name].part(1), n_survey)
    kept, notes = independent_columns(exog, survey_exog, [column.name for column in columns])
    columns = [columns[j] for j in kept]
    [(name, count)] = Counter(column.name for column in columns).most_common(1)
    if count > 1:
        raise DataError(f"Two columns of the design would be named {name!r}. Rename one.")
    survey_exog = keep_columns(survey_exog, [j for j in kept if j < len(shared)])
    return keep_columns(exog, kept), survey_exog, columns, notes
