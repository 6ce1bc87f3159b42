"""What "." stands for in a formula: the other columns that both frames have."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from drsurvey.data.formulas.expressions import as_code
from drsurvey.data.formulas.parsing import Dot, Term
from drsurvey.data.messages import listing
from drsurvey.data.spellings import folded, respellings
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.survey.design import SurveyDesign


def read_dot(frame: pd.DataFrame, design: SurveyDesign, taken: Iterable[str]) -> dict[str, str]:
    """The shared columns by their code, but for those `taken` and those of the design."""
    barred = set(map(folded, [*taken, *design._columns]))
    shared = {*design.data.columns, *respellings(design.data.columns, frame.columns).values()}
    names = [name for name in dict.fromkeys(frame.columns) if name in shared]
    if unnamed := [name for name in names if not isinstance(name, str)]:
        raise DataError(
            f"'.' needs columns whose names are text, but both frames have {listing(unnamed)}. "
            "Rename them, as with frame.rename(columns=str)."
        )
    names = [name for name in names if folded(name) not in barred and not _is_weight(design, name)]
    if not names:
        raise DataError(
            "'.' stands for the other columns that both frames have, and there are none besides "
            "the outcome, the treatment and the design's. Give the covariates the same names."
        )
    return {as_code(name): name for name in names}


def as_dot(columns: dict[str, str], frame: pd.DataFrame, design: SurveyDesign) -> Dot:
    """For the parser."""
    either = [name for name in (*frame.columns, *design.data.columns) if isinstance(name, str)]
    return Dot(tuple(columns.items()), frozenset(map(folded, either)))


def _is_weight(design: SurveyDesign, name: str) -> bool:
    """Whether a column is the weights, which may have been given as a bare array."""
    values = design.data.get(name)
    if values is None or values.ndim > 1 or values.dtype.kind not in "iuf":
        return False
    return np.array_equal(values.to_numpy(float, na_value=np.nan), design.weights)


def note_dot(
    columns: dict[str, str], terms: Collection[Term], frame: pd.DataFrame, design: SurveyDesign
) -> list[Note]:
    """List the columns that entered, and doubt those that only number the rows.

    Without a population, no second source limits them to what was known before the treatment.
    """
    codes = {code for term in terms for code in term}
    used = [name for code, name in columns.items() if code in codes]
    notes = [Note(f"'.' stands for {listing(used, len(used)) or 'no column'}.")]
    if used and design._target == "sample":
        text = (
            f"{notes[0].text} With survey=None it takes every other column of the sample, and "
            "adjusting for one that was measured after the treatment biases the effect. Check the "
            "list, and write the confounders out in place of '.'."
        )
        notes = [Note(text, DataWarning)]
    for name in used:
        values = frame[name]
        if values.ndim == 1 and values.dtype.kind in "iu" and len(values) > 50 and values.is_unique:
            text = (
                f"'.' takes in {name}, which has another whole number in every sample row, like a "
                f"record number. To leave it out, write '. - {as_code(name)}'."
            )
            notes.append(Note(text, DataWarning))
    return notes
