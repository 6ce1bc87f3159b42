"""Which rows take part: those without missing values, and with a counterpart in the survey."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.data.formulas.factors import Evaluated
from drsurvey.data.formulas.parsing import Term, distinct
from drsurvey.data.formulas.variables import NUMERIC
from drsurvey.data.levels import Coded, Level, as_level, compare_levels, cross, stack_levels
from drsurvey.data.messages import listing, show
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, MissingDataWarning, Note

TOLERATED_LOSS = 0.05
NOT_IF_CENSORED = (
    "If it is missing because follow-up ended, do not impute it: give the time and its status, as "
    'in "Surv(time, event) ~ terms".'
)


def drop_missing(
    table: Table,
    gaps: Iterable[tuple[str, Bools]],
    missing: str,
    weights: Floats | None = None,
    outcome: Collection[str] = (),
) -> tuple[Table, float, list[Note]]:
    """Keep the rows that no variable's mask in `gaps` marks as missing.

    Also return the share of rows, or of `weights`, that was lost. `outcome` names the
    variables that belong to the outcome.
    """
    keep, counts = np.ones(len(table), dtype=bool), {}
    for name, gap in gaps:
        if count := np.count_nonzero(gap):
            keep &= ~gap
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


def without_counterpart(
    terms: Sequence[Term], factors: Mapping[str, Evaluated], n_sample: int
) -> tuple[Bools, list[Note]]:
    """Mark the sample's rows in a level, or a cell of an interaction, that the survey lacks.

    They stand for no one, and only a weight of zero could balance them.
    """
    names = dict.fromkeys(name for term in terms for name in term)
    discrete = {name: coded for name in names if (coded := _as_discrete(factors[name]))}
    tables = [tuple(name for name in term if name in discrete) for term in terms]
    alone, notes = np.zeros(n_sample, dtype=bool), []
    for table in filter(None, distinct([(name,) for name in discrete] + tables)):
        cells = cross([discrete[name] for name in table])
        unmatched = ~np.isin(cells[:n_sample], cells[n_sample:]) & ~alone
        if not unmatched.any():
            continue
        for name in table:
            _check_raw_labels(factors[name])
        rows = np.flatnonzero(unmatched)
        rows = rows[np.unique(cells[rows], return_index=True)[1]]
        found: list[list[Level]] = [
            [discrete[name].levels[discrete[name].codes[row]] for name in table] for row in rows
        ]
        listed = listing(
            cell[0] if len(cell) == 1 else ":".join(map(_bare, cell)) for cell in found
        )
        text = (
            f"Dropped {unmatched.sum():,} sample rows where {':'.join(table)} is {listed}: no "
            "survey row is, so they stand for no one in the population. To keep them, correct "
            "the spelling, merge levels or remove the term."
        )
        public = text.replace(
            f" is {listed}: no survey row is,", " has a value that no survey row has,"
        )
        notes.append(Note(text, DataWarning, public))
        alone |= unmatched
    return alone, notes


def _bare(level: Level) -> str:
    return level if isinstance(level, str) else show(level)


def _as_discrete(evaluated: Evaluated) -> Coded | None:
    """A factor's levels. A number with two values, both in the sample, is as good as a label."""
    if isinstance(evaluated.stacked, Coded):
        return evaluated.stacked
    if evaluated.is_varied(1):
        return None
    sample, survey = evaluated.part(0), evaluated.part(1)
    low, high = sample.min(), sample.max()
    values = np.concatenate([sample, survey])
    if low == high or not ((values == low) | (values == high)).all():
        return None
    return Coded((values == high).astype(np.int8), [as_level(low), as_level(high)])


def _check_raw_labels(evaluated: Evaluated) -> None:
    """Before rows are dropped, rule out that a recoding missed the survey's spelling."""
    for column, variable in evaluated.factor.variables.items():
        if variable.kind not in NUMERIC:
            compare_levels(column, stack_levels(evaluated.tables, column), len(evaluated.tables[0]))
