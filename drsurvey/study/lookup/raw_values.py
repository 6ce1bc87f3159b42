"""A study's variables as the frames hold them, on the rows used."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.data.column_arguments import check_index
from drsurvey.data.formulas.factors import Factor, replay
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.variables import NUMERIC
from drsurvey.data.levels import stack_levels
from drsurvey.data.messages import listing
from drsurvey.data.spellings import match_names
from drsurvey.data.table import Table, Values
from drsurvey.exceptions import DataError, Note
from drsurvey.study.study import Study, refuse_margins
from drsurvey.study.subset import match_frames


def tables_with(study: Study, names: Sequence[str] = ()) -> tuple[list[Table], list[Note]]:
    """The sample's rows used and the survey's, with these columns however a frame spells them."""
    frame, design, notes = match_frames(study.frame, study.design, names)
    sample = Table(frame, "sample", study.sample_rows)
    if design._target == "sample":
        return [sample, sample], notes
    return [sample, Table(design.data, "survey", study.survey_rows)], notes


def paired_tables(
    study: Study, pair: Any, name: str, argument: str, other: str = ""
) -> list[Table]:
    """Two arrays, with a value for each row that was given to the model, as a column `name`.

    `other` is what else the `argument` may be, for the message.
    """
    n_sample, sample_rows = study.sample_origin
    sizes = n_sample, len(study.design.data)
    if not isinstance(pair, tuple | list) or [np.shape(x) for x in pair] != [(n,) for n in sizes]:
        raise DataError(
            f"{argument} must be {other}a pair of arrays, with {sizes[0]:,} values for the sample "
            f"and {sizes[1]:,} for the survey."
        )
    tables = []
    for part, owner, rows, index in (
        (pair[0], "sample", sample_rows, study.index),
        (pair[1], "survey", study.survey_rows, study.design.data.index[study.survey_rows]),
    ):
        if isinstance(part, pd.Series):
            check_index(part.iloc[rows], argument, index, f"the {owner}")
        tables.append(Table(pd.Series(part).to_frame(name), owner, rows))
    return tables


def survey_table(study: Study) -> Table:
    """The survey's rows used, with the outcome and the treatment under the sample's names."""
    names = [name for factor in study.responses or () if factor for name in factor.variables]
    others = () if study.frame is None else study.frame.columns
    frame, _ = match_names(study.design.data, "survey", names, others, study.design._columns)
    return Table(frame, "survey", study.survey_rows)


def survey_outcomes(study: Study) -> tuple[Floats, Floats | None]:
    """Return the outcome and the treatment (1 for treated) on the survey's rows, NaN if missing."""
    if study.responses is None:
        raise DataError(
            "The outcome and the treatment have no names to look for in the survey. Use "
            "from_formula, or pass Series that are named as the survey's columns are."
        )
    (outcome, treatment), scope = study.responses, study.recipe.scope
    table = survey_table(study)
    endog = _on_survey(outcome, outcome.levels, table, scope)
    known = endog[~np.isnan(endog)]
    if np.isin(study.endog, (0, 1)).all() and not np.isin(known, (0, 1)).all():
        raise DataError(
            f"The outcome {outcome.name} is 0/1 in the sample, but {listing(np.unique(known))} "
            "in the survey. Code it alike in both."
        )
    if treatment is None:
        return endog, None
    return endog, _on_survey(treatment, [study.treated_code == k for k in (0, 1)], table, scope)


def _on_survey(factor: Factor, by_level: Any, table: Table, scope: Scope) -> Floats:
    for column in factor.variables:
        table.require(column, " The survey's own estimates need the outcome and the treatment.")
    complete = table.complete(factor.needs())
    values = np.full(len(table), np.nan)
    if complete.any():
        found = replay(factor, table.narrow(complete), scope)
        values[complete] = found if by_level is None else np.array(by_level, dtype=float)[found]
    return values


def covariate_values(study: Study) -> dict[str, tuple[Values, Values]]:
    """Return the shared variables on the sample's and the survey's rows used."""
    refuse_margins(study, "plot_covariates()", "Use plot_balance().")
    if study.frame is None:
        pairs = zip(study.shared_exog.T[1:], study.survey_exog.T[1:], strict=True)
        return dict(zip(study.labels.columns[1:], pairs, strict=False))
    tables, values = tables_with(study)[0], {}
    labelled = {
        column
        for factor in study.recipe.factors.values()
        for column, variable in factor.variables.items()
        if variable.kind not in NUMERIC
    }
    for column in study.variables:
        sample, survey = (table[column] for table in tables)
        if column in labelled or not all(isinstance(v, np.ndarray) for v in (sample, survey)):
            both = stack_levels(tables, column).categorical()
            sample, survey = both[: len(sample)], both[len(sample) :]
        values[column] = sample, survey
    return values
