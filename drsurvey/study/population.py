"""Checks that the survey's weights describe a population that the sample can be part of."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.margins import Margins

# Weights that were normalised drift from 1 once rows are removed from the file.
_NORMALISED_BELOW = 1.5
# A gap within chance still moves every mean by its share, so only rounding passes in silence.
_ROUNDING = 0.001
_ANY_SCALE = "Or pass selection_link='log', under which the weights' scale does not matter."


def read_target(survey: Any, frame: pd.DataFrame) -> SurveyDesign:
    """The survey's design. Where there is no second frame, the sample's stands in for it."""
    if survey is None or isinstance(survey, Margins):
        return SurveyDesign._standing_for("sample" if survey is None else "margins", frame)
    if not isinstance(survey, SurveyDesign):
        raise DataError(
            f"survey must be a SurveyDesign, not {type(survey).__name__}. Wrap the frame with its "
            'weights: survey=drsurvey.SurveyDesign(frame, weights="weight"). A register goes in '
            "SurveyDesign.census(frame), and a published table in drsurvey.Margins({...}). For "
            "the effect in the sample itself, pass survey=None."
        )
    return survey


def has_second_frame(design: SurveyDesign) -> bool:
    return design._target not in ("sample", "margins")


def check_counts_people(design: SurveyDesign, weights: Floats, n_sample: int) -> None:
    """Refuse weights that a link bounded by 1 cannot use: those of the survey rows used."""
    mean = design.weights[design.weights > 0].mean()
    if design._target == "survey" and mean < _NORMALISED_BELOW and not design._scaled:
        raise DataError(
            f"The survey's weights average {mean:.3g}, so they look normalised, but the method "
            "needs the number of people that each row stands for. Give the population's size: "
            f"SurveyDesign(..., scale_to=N). {_ANY_SCALE} If the rows are the whole population, "
            "use SurveyDesign.census(frame)."
        )
    if weights.sum() > n_sample and design._target != "draw":
        return
    if design._target == "survey":
        raise DataError(
            f"The weights of the survey rows used sum to {weights.sum():,.0f}, but the sample "
            f"alone has {n_sample:,} rows, so no chance of selection fits both. Give the "
            f"population's size, SurveyDesign(..., scale_to=N), or narrow the sample too. "
            f"{_ANY_SCALE}"
        )
    raise DataError(
        f"This selection_link needs a population of known size, above the sample's {n_sample:,} "
        "rows. Leave selection_link out, and the log link is used, which needs none."
    )


def check_size_given(size: Any) -> None:
    if isinstance(size, bool) or not isinstance(size, numbers.Real) or not 0 < float(size) < np.inf:
        raise DataError(f"population_size must be a positive number, not {size!r}.")


def check_population_size(
    size: Any, design: SurveyDesign, weights: Floats, n_dropped: int
) -> list[Note]:
    """Check a known population size against the weights of the survey rows used."""
    if size is None:
        return []
    check_size_given(size)
    if design.is_domain or n_dropped:
        cause = (
            "is narrowed to a domain" if design.is_domain else f"lost {n_dropped:,} rows as missing"
        )
        raise DataError(
            f"population_size no longer fits, because the survey {cause}. Leave it out, and the "
            "sum of the weights is used."
        )
    total, known = weights.sum(), float(size)
    text = (
        f"population_size is {known:,.0f}, but the survey's weights sum to {total:,.0f}, so every "
        f"mean and difference is multiplied by {total / known:.4g}. Leave it out, and the sum of "
        "the weights is used. To make them sum to a known size, use SurveyDesign(..., scale_to=N)."
    )
    if not 0.5 <= total / known <= 2:
        raise DataError(text)
    return [Note(text, DataWarning)] if abs(total / known - 1) > _ROUNDING else []
