"""Reading a survey's full-sample weights."""

from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.checks import is_number
from drsurvey.exceptions import DataError
from drsurvey.frames.given import find_column
from drsurvey.frames.wording import count


def read_weights(data: pd.DataFrame, given: Any) -> Floats:
    """Return a copy of the weights, which are finite, not negative and not all zero."""
    if given is None:
        raise DataError(
            "The survey needs weights: how many people each row stands for. For a simple random "
            "sample of n out of N, pass weights=np.full(n, N / n)."
        )
    column = find_column(data, given, "weights")
    weights = column.numbers()
    column.refuse(
        np.isnan(weights), "missing", "Give weight 0 to rows that stand for no one: fillna(0)."
    )
    column.refuse(np.isinf(weights), "infinite", "Look for a division by a probability of zero.")
    column.refuse(weights < 0, "negative", "If that is a code for missing, replace it by 0.")
    if not weights.any():
        raise DataError(f"{column.title} is zero in every row. Choose another weight.")
    # pandas reads a zero in a SAS transport file as about 5e-79.
    return np.where(weights < 1e-60 * weights.max(), 0.0, weights)


def population_factor(weights: Floats, scale_to: Any) -> float:
    """The number by which every weight is multiplied."""
    if scale_to is None:
        return 1.0
    rows = int(np.count_nonzero(weights))
    if not is_number(scale_to) or scale_to < rows:
        raise DataError(
            f"scale_to={scale_to!r} cannot be the size of the population behind the survey's "
            f"{count(rows, 'row')} of positive weight. Give the number of people in it."
        )
    return float(scale_to / weights.sum())
