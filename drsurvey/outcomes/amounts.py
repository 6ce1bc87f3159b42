"""Reading how long each row was observed, and how many people it holds."""

import re
from collections.abc import Mapping

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.data.column_arguments import GivenColumn
from drsurvey.data.formulas.limits import check_size
from drsurvey.data.messages import count, titled
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.outcomes.event_times import refuse_dates
from drsurvey.outcomes.plain_outcome import FEW_EVENTS

# No logarithm of a length of time is this far from zero, or spread this widely.
_LARGEST_LOG, _WIDEST_LOG = 40.0, 15.0
# What a fit holds for each row besides its columns, in columns.
_OVERHEAD = 20
# As in log_py, lnpy, pylog and np.log(py), but not in oncology_years.
_NAMES_A_LOG = re.compile(r"(?<![a-z])(log|ln)|(log|ln)(?![a-z])", re.IGNORECASE)


def missing_exposure(given: GivenColumn) -> Bools:
    refuse_dates(given.values, given.title)
    return np.isnan(given.numbers())


def read_exposure(given: GivenColumn, is_log: bool, sample: Table) -> tuple[Floats, list[Note]]:
    """Each row's time under observation, where none is missing."""
    values = given.numbers()
    given.refuse(
        values == -np.inf if is_log else values <= 0,
        "the log of zero" if is_log else "zero or negative",
        "Those rows were never under observation, and say nothing about a rate. Remove them, or "
        "count part of a day if they were.",
    )
    given.refuse(np.isinf(values), "infinite", "Correct those rows, or remove them.")
    if not is_log:
        return values, []
    text = (
        f"{given.title} runs from {values.min():.4g} to {values.max():.4g}, but an offset is the "
        "log of the time under observation. Give the time itself as exposure=."
    )
    if np.abs(values).max() > _LARGEST_LOG or np.ptp(values) > _WIDEST_LOG:
        raise DataError(text)
    public = f"{given.title} looks like a time, not its log. Give a time as exposure=."
    text += " If it is the log already, give np.exp() of it as exposure=."
    doubts = [] if _is_a_log(values, given.name, sample) else [Note(text, DataWarning, public)]
    return np.exp(values), doubts


def _is_a_log(values: Floats, name: str, sample: Table) -> bool:
    """Whether anything shows an offset to be a log. Its shape cannot: times come in every shape."""
    if values.min() < 0 or _NAMES_A_LOG.search(name):
        return True
    times = np.exp(values)
    # Single precision is allowed for only where not every number would then pass as whole.
    if np.allclose(times, np.rint(times), rtol=1e-6 if times.min() < 1e4 else 1e-13, atol=0):
        return True
    for _, column in sample.frame.items() if np.ptp(values) > 0.01 else ():
        if column.dtype.kind in "iuf":
            units = column.iloc[sample.rows].to_numpy(float, na_value=np.nan) / times
            if units[0] > 0 and np.allclose(units, units[0], rtol=1e-5, atol=0):
                return True
    return False


def check_counts(name: str, counts: Floats, arms: Mapping[str, Ints]) -> list[Note]:
    """Each arm needs events for its rate to have a standard error, whatever the family."""
    if counts.min() < 0 or not counts.any():
        return []
    totals = {arm: counts[rows].sum() for arm, rows in titled(arms).items()}
    arm = min(totals, key=totals.__getitem__)
    if not totals[arm]:
        raise DataError(
            f"The {arm} has no events ({name} is 0 in all its rows), so its rate would have no "
            "standard error. Check the outcome, or leave that arm's rows out of the sample, with "
            "treatment=None if one arm is left."
        )
    # Counts of 0 and 1 have the warning of a binary outcome.
    if totals[arm] >= FEW_EVENTS or counts.max() == 1 or (counts != np.rint(counts)).any():
        return []
    text = (
        f"The {arm} has only {count(int(totals[arm]), 'event')} ({name}). With so few, the models "
        "may have no solution and the intervals may be too short."
    )
    return [Note(text, DataWarning)]


def repeat_rows(sample: Table, given: GivenColumn, n_columns: int) -> Table:
    """The table with each row as often as its frequency says."""
    counts = given.numbers()
    given.refuse(
        np.isnan(counts), "missing", "Give each row its number of people, or 0 to leave it out."
    )
    given.refuse(
        ~np.isfinite(counts) | (counts < 0) | (counts != np.rint(counts)),
        "fractional or negative",
        "A frequency is the whole number of people whom a row holds. Sampling weights are no "
        "frequencies: the fit makes the sample's own, and the survey's go in SurveyDesign.",
    )
    if not counts.any():
        raise DataError(f"{given.title} is 0 in every row, so the sample holds no one.")
    try:
        check_size(int(counts.sum()), n_columns + _OVERHEAD)
    except DataError:
        raise DataError(
            f"{given.title} sums to {counts.sum():,.0f} people, and the fit holds a row for each, "
            f"which would take {8 * counts.sum() * (n_columns + _OVERHEAD) / 1e9:.3g} GB. Check "
            "that they are not sampling weights, or raise drsurvey.options.max_design_bytes."
        ) from None
    return Table(sample.frame, sample.name, np.repeat(sample.rows, counts.astype(np.intp)))
