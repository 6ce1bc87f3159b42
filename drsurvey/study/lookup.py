"""Later questions to a Study: which columns a name means, subgroups, and raw values."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.formulas.factors import Factor, replay
from drsurvey.formulas.limits import check_level_count
from drsurvey.formulas.scope import Scope
from drsurvey.formulas.variables import NUMERIC, learn_categories
from drsurvey.frames.held import stack_text
from drsurvey.frames.levels import Level, compare_levels, stack_levels
from drsurvey.frames.spellings import match_names
from drsurvey.frames.table import Table, Values
from drsurvey.frames.wording import listing, suggestion
from drsurvey.study.joined import Labels, Study
from drsurvey.study.subset import check_index, match_frames


def keep_mask(labels: Labels, keep: str | Iterable[str] | None) -> Bools:
    """Mark the design columns that `keep` names, by term or by column."""
    keep = () if keep is None else keep
    wanted = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    mask = np.zeros(len(labels.columns), dtype=bool)
    if not wanted:
        return mask
    keys = [(term_key(c), term_key(t)) for c, t in zip(labels.columns, labels.terms, strict=True)]
    for name in wanted:
        if not isinstance(name, str):
            raise DataError(f"keep takes the names of terms, not {name!r}. See model.exog_names.")
        key = term_key(name)
        found = np.array([key in pair for pair in keys])
        if not found.any():
            terms = list(dict.fromkeys(labels.terms[1:]))
            near = [term for term in terms if re.search(rf"\b{re.escape(name)}\b", term)]
            hint = f" It is part of {listing(near)}." if near else suggestion(name, terms)
            raise DataError(
                f"keep names {name!r}, which is not a term or a column of the model.{hint} "
                f"Give a list of terms from {listing(terms, 12) or 'the formula'}; a term that "
                "was dropped as redundant cannot be kept."
            )
        mask |= found
    return mask


def term_key(name: str) -> tuple[str, ...]:
    """A name's factors in a fixed order."""
    return tuple(sorted(term_parts(name)))


def term_parts(name: str) -> list[str]:
    """A name's factors, without spaces and with one kind of quotes."""
    parts, depth = [""], 0
    for character in "".join(name.split()).replace('"', "'"):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def refuse_margins(study: Study, purpose: str, remedy: str) -> None:
    """Refuse a question that needs the population's rows."""
    if study.design._target == "margins":
        raise DataError(
            f"{purpose} does not apply with Margins, which have no rows of the population. {remedy}"
        )


def subgroup_codes(study: Study, by: Any) -> tuple[list[Level], Ints, Ints, tuple[Note, ...]]:
    """Return the levels of `by`, their codes on both frames' rows used, and notes.

    `by` is a column of both frames, or a pair of arrays with a value for each row that was given
    to the model. The code is -1 where it is missing.
    """
    refuse_margins(study, "subgroups()", "Fit each subgroup to margins of its own.")
    if study.design._target == "sample" and pd.api.types.is_array_like(by):
        by = by, by
    name, tables, notes = subgroup_tables(study, by)
    variable, found = learn_categories(tables, name, as_labels=True)
    coded = stack_text(tables, name) if variable.kind == "text" else stack_levels(tables, name)
    n = len(study.sample_rows)
    check_level_count(name, len(coded.levels), n)
    notes += found + compare_levels(name, coded, n)
    in_survey = coded.occurring(slice(n, None))
    if not in_survey:
        raise DataError(f"{name} is missing in every survey row used. Choose another column.")
    if alone := [level for level in coded.levels if level not in in_survey]:
        text = f"No survey row has {name} = {listing(alone)}, so there is no estimate for it."
        notes.append(Note(text, DataWarning))
    sample, survey = np.split(coded.codes.astype(np.intp), [n])
    if (coded.codes < 0).any():
        text = (
            f"{name} is missing in {(sample < 0).sum():,} sample rows and {(survey < 0).sum():,} "
            "survey rows, which are in no subgroup. The subgroups hold only if the same kind of "
            "people lack it in both."
        )
        notes.append(Note(text, DataWarning))
    return coded.levels, sample, survey, tuple(notes)


def subgroup_tables(study: Study, by: Any) -> tuple[str, list[Table], list[Note]]:
    """The name of `by`, the tables that hold it on both frames' rows used, and notes."""
    if isinstance(by, str) and study.frame is not None:
        frame, design, notes = match_frames(study.frame, study.design, [by])
        if design._target == "sample":
            return by, [Table(frame, "sample", study.sample_rows)] * 2, notes
        return by, _tables(replace(study, frame=frame, design=design)), notes
    n_sample, sample_rows = study.sample_origin
    sizes = n_sample, len(study.design.data)
    if not isinstance(by, tuple | list) or [np.shape(part) for part in by] != [(n,) for n in sizes]:
        column = "" if study.frame is None else "the name of one column of both frames, or "
        raise DataError(
            f"by must be {column}a pair of arrays, with {sizes[0]:,} values for the sample and "
            f"{sizes[1]:,} for the survey."
        )
    tables = []
    for part, name, rows, index in (
        (by[0], "sample", sample_rows, study.index),
        (by[1], "survey", study.survey_rows, study.design.data.index[study.survey_rows]),
    ):
        if isinstance(part, pd.Series):
            check_index(part.iloc[rows], "by", index, f"the {name}")
        tables.append(Table(pd.Series(part).to_frame("by"), name, rows))
    return "by", tables, []


def _tables(study: Study) -> list[Table]:
    return [
        Table(study.frame, "sample", study.sample_rows),
        Table(study.design.data, "survey", study.survey_rows),
    ]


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
    tables, values = _tables(study), {}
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
