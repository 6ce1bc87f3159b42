"""The subgroup of each row, in both frames."""

from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Ints
from drsurvey.data.dtype_inference import stack_text
from drsurvey.data.formulas.limits import check_level_count
from drsurvey.data.formulas.variables import learn_categories
from drsurvey.data.levels import Level, compare_levels, stack_levels
from drsurvey.data.messages import listing
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.study.lookup.raw_values import paired_tables, tables_with
from drsurvey.study.study import Study, refuse_margins


def subgroup_codes(study: Study, by: Any) -> tuple[list[Level], Ints, Ints, tuple[Note, ...]]:
    """Return the levels of `by`, their codes on both frames' rows used, and notes.

    `by` is a column of both frames, or a pair of arrays with a value for each row that was given
    to the model. The code is -1 where it is missing.
    """
    refuse_margins(study, "subgroups()", "Fit each subgroup to margins of its own.")
    if study.design._target == "sample" and pd.api.types.is_array_like(by):
        by = by, by
    if isinstance(by, str) and study.frame is not None:
        name, (tables, notes) = by, tables_with(study, [by])
    else:
        column = "" if study.frame is None else "the name of one column of both frames, or "
        name, tables, notes = "by", paired_tables(study, by, "by", "by", column), []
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
