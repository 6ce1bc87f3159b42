"""Dropping the rows that have missing values, with a note of what was lost."""

from collections.abc import Collection, Iterable

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, MissingDataWarning, Note

TOLERATED_LOSS = 0.05
NOT_IF_CENSORED = (
    "If it is missing because follow-up ended, do not impute it: give the time and its status, as "
    'in "Surv(time, event) ~ terms".'
)


def drop_missing(
    table: Table,
    masks: Iterable[tuple[str, Bools]],
    missing: str,
    weights: Floats | None = None,
    outcome: Collection[str] = (),
) -> tuple[Table, float, list[Note]]:
    """Keep the rows that no variable's mask in `masks` marks as missing.

    Also return the share of rows, or of `weights`, that was lost. `outcome` names the
    variables that belong to the outcome.
    """
    keep, counts = np.ones(len(table), dtype=bool), {}
    for name, mask in masks:
        if count := np.count_nonzero(mask):
            keep &= ~mask
            counts[name] = count
    if not counts:
        return table, 0.0, []
    worst = sorted(counts, key=lambda c: -counts[c])
    causes = ", ".join(f"{column} in {counts[column]:,}" for column in worst[:5])
    causes += ", and others" if len(worst) > 5 else ""
    if missing == "raise":
        raise DataError(
            f"The {table.name} has rows with missing values ({causes}). Impute them, or pass "
            "missing='drop' to leave those rows out."
        )
    if not keep.any():
        raise DataError(
            f"No rows of the {table.name} are left: all {len(table):,} have a missing value "
            f"({causes}). Leave out the emptiest variables, or impute them."
        )
    share = float(np.average(~keep, weights=weights))
    text = (
        f"Dropped {(~keep).sum():,} of the {table.name}'s {len(table):,} rows ({share:.1%}"
        f"{'' if weights is None else ' of its weight'}) for missing values: {causes}."
    )
    if share <= TOLERATED_LOSS:
        return table.narrow(keep), share, [Note(text)]
    if set(counts) - set(outcome):
        text += " The estimate now describes people with complete data; consider imputing."
    if set(counts) & set(outcome):
        text += (
            " The weighting models make up for the rows that lack the outcome, if the shared terms "
            f"and the arm explain who lacks it. {NOT_IF_CENSORED}"
        )
    return table.narrow(keep), share, [Note(text, MissingDataWarning)]
