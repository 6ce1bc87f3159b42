"""The steps from frames and terms to a Study, which formulas and arrays both go through."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints, Matrix, dense
from drsurvey.checks import check_option
from drsurvey.data import miscoding
from drsurvey.data.formulas.disclosure import mark_private
from drsurvey.data.formulas.factors import Evaluated, Factor, check_levels, learn
from drsurvey.data.formulas.limits import check_size
from drsurvey.data.formulas.matrix import Column, expand, fill, keep_columns
from drsurvey.data.formulas.parsing import Term
from drsurvey.data.formulas.rank import check_not_copied, independent_columns
from drsurvey.data.formulas.recipe import Recipe
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.sparse_design import check_fill_values, fill_design, sparse_terms
from drsurvey.data.formulas.variables import NUMERIC, TEXT
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, Note
from drsurvey.outcomes.auxiliary import Companion
from drsurvey.outcomes.reading import OutcomeReader
from drsurvey.study import population
from drsurvey.study.disclosure import rare_levels
from drsurvey.study.groups import check_groups, read_groups
from drsurvey.study.options import ModelOptions
from drsurvey.study.rows import drop_missing, without_counterpart
from drsurvey.study.study import Labels, Study, arms_by_code, label_arms
from drsurvey.study.treatment import read_treatment
from drsurvey.survey.design import SurveyDesign
from drsurvey.targets.margin_means import margins_as_row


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
    companions: Mapping[str, Companion]

    def of(self, terms: list[Term]) -> list[Factor]:
        """The factors of some terms, once each."""
        return [self.factors[name] for name in dict.fromkeys(n for term in terms for n in term)]


def assemble(
    request: Request, sample: Table, survey_frame: pd.DataFrame, design: SurveyDesign
) -> Study:
    """Clean the rows, build the design matrix, and check all that can be checked before a fit."""
    options = request.options
    check_option("missing", options.missing, ("drop", "raise"))
    for argument in ("treated", "reference"):
        if getattr(options, argument) is not None and request.treatment is None:
            raise DataError(f"{argument}= has no meaning with treatment=None. Leave it out.")
    if request.sample_only and request.treatment is None:
        raise DataError(
            "sample_only= adjusts for confounders of a treatment, so it does not apply with "
            "treatment=None. Leave it out."
        )
    if not len(sample):
        raise DataError("The sample has no rows. Check how it was read, and subset=.")
    reader = OutcomeReader(request.outcome, request.companions, request.scope, options)
    n_terms = 1 + len(request.shared) + len(request.sample_only)
    n_sparse = len(sparse_terms(request.sample_only, request.factors, sample))
    sample = reader.people(sample, n_terms - n_sparse)
    n_given, given, survey, lost, n_survey_dropped = len(sample), sample.rows, None, 0.0, 0
    if population.has_second_frame(design):
        survey = Table(survey_frame, "survey", np.flatnonzero(design.domain & (design.weights > 0)))
    n_survey_given = 0 if survey is None else len(survey)
    needed = {c: None for f in request.factors.values() for c in f.needs()}
    for table in [sample] if survey is None else [sample, survey]:
        table.read_ahead(needed)
    check_fill_values(sample, needed)
    check_size(n_given + n_survey_given, n_terms, n_sparse)

    sample, groups, notes = _complete_sample(request, sample, reader.gaps(sample))
    if survey is not None:
        survey, lost, found = _complete_survey(request, survey, design)
        notes, n_survey_dropped = notes + found, n_survey_given - len(survey)
    sample, factors, columns, found = _learn_terms(request, sample, survey, n_sparse)
    notes += found

    read, outcome, found = reader.read(sample)
    endog, modelled, notes = read.endog, [outcome], notes + found
    codes = treatment = None
    arms, arm_names, order = label_arms(None, len(sample)), list[str](), list[int]()
    if request.treatment is not None:
        evaluated = learn(request.treatment, [sample], request.scope)
        codes, levels, order, found = read_treatment(evaluated, options.treated, options.reference)
        treatment, notes = replace(evaluated.factor, levels=levels), notes + found
        arm_names = [str(levels[k]) for k in order]
        arms = arms_by_code(codes, arm_names) if len(order) > 2 else label_arms(codes == 0, 0)
        modelled.append(evaluated)
    notes += _doubt_columns(modelled, factors, sample, survey)
    notes += [note for evaluated in modelled for note in evaluated.notes]
    for evaluated in (*modelled, *factors.values()):
        mark_private(evaluated, request.scope)
    notes += read.check(outcome.factor.name, arms, options.family)

    if groups is not None:
        groups = pd.factorize(groups[sample.rows])[0]
        notes += check_groups(groups, read.observed(arms))

    learnt = {name: evaluated.factor for name, evaluated in factors.items()}
    shared = [column for column in columns if column.shared]
    n_survey = 0 if survey is None else len(survey)
    exog = fill_design(columns, learnt, lambda name: factors[name].part(0), sample, n_survey)
    if survey is not None:
        survey_exog = fill(shared, learnt, lambda name: factors[name].part(1), len(survey))
        survey_rows = survey.rows
    elif design._target == "sample":
        survey_exog, survey_rows = dense(exog), sample.rows
        design = design.subset(np.isin(np.arange(len(design.data)), given))
    else:
        recipe = Recipe(tuple(shared), learnt, request.scope)
        own = dense(exog[:, : len(shared)])
        survey_exog, design, found = margins_as_row(options, recipe, sample, own, arms)
        survey_rows, notes = np.arange(1), notes + found
    exog, survey_exog, columns, found = without_redundant(columns, exog, survey_exog)
    names = tuple(column.name for column in columns)
    check_not_copied("outcome", outcome.factor.name, endog, exog, names)
    if codes is not None and treatment is not None:
        for arm in range(len(arms) if len(arms) > 2 else 1):
            check_not_copied("treatment", treatment.name, 1.0 * (codes == arm), exog, names)
    used = {name: factors[name].factor for column in columns for name, _ in column.pieces}
    terms = [tuple(name for name, _ in column.pieces) for column in columns]
    rare = rare_levels(terms, {name: factors[name] for name in used}, read.observed(arms), groups)
    return Study(
        endog=endog,
        arms=arms,
        exog=exog,
        survey_exog=survey_exog,
        groups=groups,
        index=sample.frame.index[sample.rows],
        sample_rows=sample.rows,
        survey_rows=survey_rows,
        design=design,
        frame=sample.frame,
        recipe=Recipe(tuple(columns), used, request.scope, rare=rare),
        labels=Labels(
            outcome=outcome.factor.name,
            treatment=None if treatment is None else treatment.name,
            treated_level=arm_names[0] if len(arms) == 2 else None,
            control_level=arm_names[-1] if arm_names else None,
            groups=None if request.groups is None else str(request.groups.name),
            formula=request.formula,
            columns=names,
            terms=tuple(column.term for column in columns),
            n_shared=survey_exog.shape[1],
            n_dropped=n_given - len(sample),
            n_survey_dropped=n_survey_dropped,
            survey_weight_dropped=lost,
            levels=tuple(arms) if len(arms) > 2 else (),
            measure=read.measure,
        ),
        notes=tuple(dict.fromkeys(request.notes + notes + found)),
        responses=(outcome.factor, treatment),
        treated_code=order[0] if len(arms) == 2 else None,
        variables=tuple({c: None for f in request.of(request.shared) for c in f.variables}),
        follow_up=read.follow_up,
        exposure=read.exposure,
    )


def _gaps(factors: Iterable[Factor], table: Table) -> Iterator[tuple[str, Bools]]:
    """Where each column that the factors need is missing."""
    for column in dict.fromkeys(column for factor in factors for column in factor.needs()):
        yield column, table.missing(column)


def _complete_sample(
    request: Request, sample: Table, outcome: Mapping[str, Bools]
) -> tuple[Table, Ints | None, list[Note]]:
    """Drop the sample's incomplete rows. Also return the group of each of the frame's rows."""
    factors = [*filter(None, [request.treatment]), *request.factors.values()]
    gaps, groups = itertools.chain(outcome.items(), _gaps(factors, sample)), None
    if request.groups is not None:
        name = str(request.groups.name)
        groups = read_groups(request.groups, name)
        gaps = itertools.chain(gaps, [(name, groups[sample.rows] < 0)])
    sample, _, notes = drop_missing(sample, gaps, request.options.missing, outcome=outcome)
    return sample, groups, notes


def _complete_survey(
    request: Request, survey: Table, design: SurveyDesign
) -> tuple[Table, float, list[Note]]:
    """Drop the survey's incomplete rows. Also return their share of the weight."""
    options, n_given = request.options, len(survey)
    gaps = _gaps(request.of(request.shared), survey)
    survey, lost, notes = drop_missing(survey, gaps, options.missing, design.weights[survey.rows])
    notes += population.check_population_size(
        options.population_size, design, design.weights[survey.rows], n_given - len(survey)
    )
    return survey, lost, notes + design._sampling(survey.rows).doubt_domain()


def _learn_terms(
    request: Request, sample: Table, survey: Table | None, n_sparse: int
) -> tuple[Table, dict[str, Evaluated], list[Column], list[Note]]:
    """Evaluate the factors, starting again whenever rows turn out to stand for no one."""
    shared = {factor.name for factor in request.of(request.shared)}
    dropped: list[Note] = []
    while True:
        factors, notes = {}, []
        for name, blank in request.factors.items():
            tables = [sample, survey] if survey is not None and name in shared else [sample]
            factors[name] = learn(blank, tables, request.scope)
            notes += factors[name].notes + check_levels(factors[name])
        n_rows = len(sample) + (0 if survey is None else len(survey))
        columns = expand(request.shared, request.sample_only, factors, n_rows, n_sparse)
        if survey is None:
            return sample, factors, columns, notes
        alone, found = without_counterpart(request.shared, factors, len(sample))
        if not found:
            return sample, factors, columns, dropped + notes
        if alone.all():
            raise DataError(f"No sample rows are left. {found[-1].text}")
        sample, dropped = sample.narrow(~alone), dropped + found


def _doubt_columns(
    modelled: list[Evaluated], factors: dict[str, Evaluated], sample: Table, survey: Table | None
) -> list[Note]:
    """Notes on the columns that are read as numbers."""
    numeric: dict[str, list[Table]] = {}
    for evaluated in factors.values():
        for column, variable in evaluated.factor.variables.items():
            if variable.kind in NUMERIC and len(evaluated.tables) > len(numeric.get(column, [])):
                numeric[column] = list(evaluated.tables)
    notes = miscoding.note_conversions(list(numeric), sample)
    if survey is not None:
        notes += miscoding.note_conversions([c for c in numeric if len(numeric[c]) == 2], survey)
    for evaluated in modelled:
        variables = evaluated.factor.variables.items()
        numeric = {column: [sample] for column, v in variables if v.kind not in TEXT} | numeric
    for column, tables in numeric.items():
        stored = sample.nonzeros(column) if len(tables) == 1 else None
        if stored is None or (stored[1] != 1).any():  # an indicator holds no codes
            notes += miscoding.doubt_coding(column, tables)
    return notes


def without_redundant(
    columns: list[Column], exog: Matrix, survey_exog: Floats
) -> tuple[Matrix, Floats, list[Column], list[Note]]:
    """Drop the redundant columns of both frames' matrices, in place."""
    kept, notes = independent_columns(exog, survey_exog, [column.name for column in columns])
    columns = [columns[j] for j in kept]
    [(name, count)] = Counter(column.name for column in columns).most_common(1)
    if count > 1:
        raise DataError(f"Two columns of the design would be named {name!r}. Rename one.")
    narrowed = keep_columns(exog, kept)
    if survey_exog is exog:
        return narrowed, dense(narrowed), columns, notes
    shared = [j for j in kept if j < survey_exog.shape[1]]
    return narrowed, dense(keep_columns(survey_exog, shared)), columns, notes
