"""Reading how long each row was observed, and how many people it holds."""

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.formulas.limits import check_size
from drsurvey.frames.given import GivenColumn
from drsurvey.frames.table import Table
from drsurvey.study.outcomes.event_times import refuse_dates

# No logarithm of a length of time is this far from zero, or spread this widely.
_LARGEST_LOG, _WIDEST_LOG = 40.0, 15.0
# What a fit holds for each row besides its columns, in columns.
_OVERHEAD = 20


def missing_exposure(given: GivenColumn) -> Bools:
    refuse_dates(given.values, given.title)
    return np.isnan(given.numbers())


def read_exposure(given: GivenColumn, is_log: bool) -> tuple[Floats, list[Note]]:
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
    # Times trail off upwards, as their logs seldom do.
    looks_raw = values.min() >= 0 and np.ptp(values) > 3 and np.median(values) < 0.55 * values.max()
    times = np.exp(values)
    is_logged = "log" in given.name.lower() or np.allclose(times, np.rint(times), rtol=1e-6)
    return times, [Note(text, DataWarning, public)] * bool(looks_raw and not is_logged)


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
