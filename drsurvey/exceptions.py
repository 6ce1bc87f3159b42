"""The package's errors and warnings, and the notes that repeat warnings in a summary."""

import inspect
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and a remedy."""


class ConvergenceError(RuntimeError):
    """The estimating equations have no solution that the solver can find."""


class SuspectDataError(ConvergenceError, DataError):
    """The equations have no solution, and the input had raised a DataWarning."""


class DRSurveyWarning(UserWarning):
    """Base class of the package's warnings."""


class DataWarning(DRSurveyWarning):
    """The input can be used, but may not mean what was intended."""


class MissingDataWarning(DRSurveyWarning):
    """Enough rows were dropped to change the population that the estimate describes."""


class OverlapWarning(DRSurveyWarning):
    """Overlap (positivity) is poor: the weighted sample does not resemble the population."""


class SpecificationWarning(DRSurveyWarning):
    """The outcome models miss a curve or an interaction, and that biases the estimate."""


class ConvergenceWarning(DRSurveyWarning):
    """Part of the work, such as some bootstrap replicates, found no solution."""


@dataclass(frozen=True)
class Note:
    """A remark for the summary. With a category it is also raised as a warning."""

    text: str
    category: type[DRSurveyWarning] | None = None
    public: str | None = None  # replaces `text` in a saved file, if that quotes individual data


_COLLECTED = threading.local()


@contextmanager
def collecting_notes(collected: list[Note]) -> Iterator[None]:
    """Make `warn` append to a list, in this thread, instead of issuing warnings.

    Unlike `warnings.catch_warnings` it leaves the filters alone, which all threads share.
    """
    outer = getattr(_COLLECTED, "notes", None)
    try:
        _COLLECTED.notes = collected
        yield
    finally:
        _COLLECTED.notes = outer


def warn(notes: Iterable[Note]) -> None:
    """Issue the notes that are warnings, attributed to the first caller outside the package."""
    if (collected := getattr(_COLLECTED, "notes", None)) is not None:
        collected.extend(notes)
        return
    # Skip contextlib's frames too: they lie between our context managers and their callers.
    ours = os.path.dirname(__file__) + os.sep, contextmanager.__code__.co_filename
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if note.category is not None:
            warnings.warn(note.text, note.category, stacklevel=level)


@contextmanager
def citing_data_warnings(notes: Iterable[Note]) -> Iterator[None]:
    """Start a convergence error with the input's warnings, which are its likeliest cause."""
    try:
        yield
    except ConvergenceError as error:
        cited = " ".join(note.text for note in notes if note.category is DataWarning)
        if not cited:
            raise
        raise SuspectDataError(f"The fit failed. Check this first: {cited}\n{error}") from None
