"""What "." stands for in a formula: the other columns that both data sets have."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from drsurvey.data.formulas.parsing import Dot, Term
from drsurvey.data.formulas.syntax import as_code
from drsurvey.data.messages import listing
from drsurvey.data.spellings import folded, respellings
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.study.names import all_columns
from drsurvey.targets import Target


def read_dot(frame: pd.DataFrame, target: Target, taken: Iterable[str]) -> tuple[Dot, str]:
    """The shared columns but those `taken` and the design's; and any warning of the target."""
    barred = set(map(folded, [*taken, *target.design_columns]))
    other = frame if target.data is None else target.data
    shared = {*other.columns, *respellings(other.columns, frame.columns).values()}
    names = [name for name in dict.fromkeys(frame.columns) if name in shared]
    if unnamed := [name for name in names if not isinstance(name, str)]:
        raise DataError(
            f"'.' needs columns whose names are text, but both frames have {listing(unnamed)}. "
            "Rename them, as with frame.rename(columns=str)."
        )
    names = [name for name in names if folded(name) not in barred and not _is_weight(target, name)]
    if not names:
        raise DataError(
            "'.' stands for the other columns that both frames have, and there are none besides "
            "the outcome, the treatment and the design's. Give the covariates the same names."
        )
    columns, warning = target.dot_columns({as_code(name): name for name in names})
    known = frozenset(folded(name) for name in all_columns(frame, target) if isinstance(name, str))
    return Dot(tuple(columns.items()), known), warning


def _is_weight(target: Target, name: str) -> bool:
    """Whether a column is the survey's weights, which may have been given as a bare array."""
    values = None if target.data is None else target.data.get(name)
    if values is None or values.ndim > 1 or values.dtype.kind not in "iuf":
        return False
    return np.array_equal(values.to_numpy(float, na_value=np.nan), target.all_weights)


def note_dot(dot: Dot, warning: str, terms: Collection[Term], frame: pd.DataFrame) -> list[Note]:
    """List the columns that entered, and warn of any that looks like a record number."""
    codes = {code for term in terms for code in term}
    used = [name for code, name in dot.columns if code in codes]
    text = f"'.' stands for {listing(used, len(used)) or 'no column'}."
    notes = [Note(f"{text} {warning}", DataWarning) if used and warning else Note(text)]
    for name in used:
        values = frame[name]
        if values.ndim == 1 and values.dtype.kind in "iu" and len(values) > 50 and values.is_unique:
            text = (
                f"'.' takes in {name}, which has another whole number in every sample row, like a "
                f"record number. To leave it out, write '. - {as_code(name)}'."
            )
            notes.append(Note(text, DataWarning))
    return notes
