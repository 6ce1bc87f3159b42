"""An outcome as numbers, and whether its family can describe them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.genmod import families

from drsurvey._typing import Floats, Ints
from drsurvey.data.formulas.factors import Evaluated
from drsurvey.data.messages import listing, titled
from drsurvey.exceptions import DataError, DataWarning, Note

FEW_EVENTS = 10
_BINARY_GAUSSIAN = (
    "The outcome is 0/1 and is modelled as Gaussian. The effect is still a risk difference; "
    "family=Binomial() keeps the fitted risks between 0 and 1."
)


def read_outcome(outcome: Evaluated) -> Floats:
    """Return the outcome as numbers, with true as 1."""
    name, levels, values = outcome.factor.name, outcome.factor.levels, outcome.part(0)
    if values.ndim > 1:
        raise DataError(f"The outcome {name} has several columns. Fit one outcome at a time.")
    if levels is None:
        return values.copy()
    if text := [level for level in levels if isinstance(level, str)]:
        raise DataError(
            f"The outcome {name} has the labels {listing(levels)}, but must be numbers. For the "
            f"risk of one level, use a comparison such as I({name} == {text[-1]!r})."
        )
    return np.array(levels, dtype=np.float64)[values]


def check_outcome(name: str, endog: Floats, arms: Mapping[str, Ints], family: Any) -> list[Note]:
    """Refuse an outcome that the family cannot describe, or whose model has no solution."""
    low, high = endog.min(), endog.max()
    if low == high:
        raise DataError(
            f"The outcome {name} is {low:g} in every sample row used, so there is nothing to "
            "estimate. Check its coding, subset= and the missing values."
        )
    is_binomial = isinstance(family, families.Binomial)
    for kind, fits, wanted in (
        (families.Binomial, low >= 0 and high <= 1, "between 0 and 1"),
        (families.Poisson, low >= 0, "zero or more"),
        (families.Gamma, low > 0, "above zero"),
    ):
        if isinstance(family, kind) and not fits:
            raise DataError(
                f"The outcome {name} runs from {low:g} to {high:g} in the sample, but the "
                f"{kind.__name__} family needs it {wanted}. Recode it, or choose another family."
            )
    parts = {arm: endog[rows] for arm, rows in titled(arms).items()}
    if not isinstance(family.link, families.links.Identity):
        for arm, values in parts.items():
            mean = values.mean()
            if mean <= 0 or (is_binomial and mean >= 1):
                raise DataError(
                    f"The outcome {name} averages {mean:g} in the {arm}, which the "
                    f"{type(family.link).__name__} link cannot reach, so its model has no "
                    "solution. Use more data, or the Gaussian family with its identity link."
                )
    if not (low == 0 and high == 1 and np.isin(endog, (0, 1)).all()):
        return []
    notes = [Note(_BINARY_GAUSSIAN)] if isinstance(family, families.Gaussian) else []
    counts = {(arm, k): int((values == k).sum()) for arm, values in parts.items() for k in (1, 0)}
    arm, value = min(counts, key=counts.__getitem__)
    if counts[arm, value] < FEW_EVENTS:
        text = (
            f"The outcome {name} is {value} in only {counts[arm, value]} of the {arm}'s rows. With "
            "so few, the models may have no solution and the intervals may be too short."
        )
        notes.append(Note(text, DataWarning))
    return notes
