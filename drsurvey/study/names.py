"""Finding what a name refers to: a column of the data sets, or a term of the model."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.data.formulas.syntax import term_key
from drsurvey.data.messages import listing, suggestion
from drsurvey.data.spellings import match_names
from drsurvey.exceptions import DataError, Note
from drsurvey.study.study import Labels
from drsurvey.targets import Target


def match_columns(
    frame: pd.DataFrame, target: Target, shared: Sequence[str], own: Sequence[str] = ()
) -> tuple[pd.DataFrame, Target, list[Note]]:
    """Give both data sets the `shared` columns, and the sample its `own`, in any spelling."""
    others = frame.columns if target.data is None else target.data.columns
    sample, notes = match_names(frame, "sample", [*shared, *own], others)
    if target.data is None:
        return sample, target, notes
    # The design's columns are barred: the survey's WEIGHT is not the patients' weight.
    data, found = match_names(target.data, "survey", shared, frame.columns, target.design_columns)
    return sample, replace(target, data=data) if found else target, notes + found


def all_columns(frame: pd.DataFrame, target: Target) -> set[str]:
    """The columns of either data set."""
    return {*frame.columns, *(() if target.data is None else target.data.columns)}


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
