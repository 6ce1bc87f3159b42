"""Checks on the outcome, the treatment and the groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod import families

from drsurvey._typing import Floats, Ints, Matrix, dense
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.formulas.factors import Evaluated, level_among
from drsurvey.frames.given import number_labels
from drsurvey.frames.levels import Coded, Level, check_text, encode, spelling
from drsurvey.frames.wording import count, listing, show, titled

LEAST_ARM, _MOST_ARMS = 5, 20
_FEW_EVENTS = 10
_FEW_GROUPS = 20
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


def read_treatment(
    treatment: Evaluated, treated: Any, reference: Any
) -> tuple[Ints, list[Level], list[int], list[Note]]:
    """Return each row's arm, the levels, each arm's position among them, and notes.

    The reference is the last arm.
    """
    name, values = treatment.factor.name, treatment.part(0)
    if values.ndim > 1:
        raise DataError(f"The treatment {name} has several columns. Give one, with a few levels.")
    coded = treatment.stacked if isinstance(treatment.stacked, Coded) else encode(values)
    coded = coded.recode(coded.occurring())
    levels = coded.levels
    if len(levels) == 1:
        raise DataError(
            f"The treatment {name} is {show(levels[0])} in every sample row used, so there is "
            "nothing to compare. Check its coding, subset= and the missing values."
        )
    reference, notes = _stated_reference(treatment, levels, treated, reference)
    if len(levels) > 2:
        notes = _check_several(name, coded, treated, reference)
    elif treated is None and reference is None and set(levels) != {0, 1}:
        raise DataError(
            f"The treatment {name} has the levels {listing(levels)}, not 0 and 1. Say which is "
            f"treated, as in treated={show(levels[1])}."
        )
    last = 0 if reference is None else _position("reference", reference, name, levels)
    if len(levels) == 2 and (treated is not None or reference is None):
        first = _position("treated", 1 if treated is None else treated, name, levels)
        if reference is not None and first == last:
            raise DataError(f"treated= and reference= both name {show(treated)}. Leave one out.")
        last = 1 - first
    order = [k for k in range(len(levels)) if k != last] + [last]
    return np.argsort(order)[coded.codes], levels, order, notes


def _stated_reference(
    treatment: Evaluated, levels: list[Level], treated: Any, reference: Any
) -> tuple[Any, list[Note]]:
    """The reference, which ``C(drug, Treatment("placebo"))`` names as well as the argument does."""
    name, contrast = treatment.factor.name, treatment.contrast
    if not isinstance(contrast, patsy.Treatment):
        if len(levels) > 2 and contrast is not None and contrast is not patsy.Treatment:
            raise DataError(
                f"The treatment {name} has a contrast, but effects are always against one level. "
                "Leave it out, name that level with reference=, and use t_test() for other ones."
            )
        return reference, []
    stated, listed = contrast.reference, treatment.factor.levels or levels
    if stated is None:
        return reference, []
    if stated not in listed and isinstance(stated, int) and -len(listed) <= stated < len(listed):
        stated = listed[stated]  # as in patsy, a number that is no level is a position
    position = _position("reference", stated, name, levels)
    start = f"The treatment {name} makes {show(stated)} the reference"
    if reference is not None and _position("reference", reference, name, levels) != position:
        raise DataError(f"{start}, but reference={show(reference)}. Leave one out.")
    if len(levels) > 2 or reference is not None:
        return stated, []
    if treated is not None and _position("treated", treated, name, levels) == position:
        text = f"{start}, but treated= names it too, and is followed. Leave one out."
        return None, [Note(text, DataWarning)]
    if treated is None and set(levels) == {0, 1} and stated == 1:
        text = f"{start}, so the effect is of 0 against 1. Pass reference=1 to confirm that."
        return stated, [Note(text, DataWarning)]
    return stated, []


def _position(argument: str, given: Any, name: str, levels: list[Level]) -> int:
    level = level_among(given, levels)
    if isinstance(level, str) and level not in levels:  # text of true and false is read as 1 and 0
        level = {"true": 1, "false": 0}.get(level.lower(), level)
    if not pd.api.types.is_scalar(level) or pd.isna(level) or level not in levels:
        raise DataError(
            f"{argument}={show(given)} does not occur in the treatment {name}, whose levels are "
            f"{listing(levels)}. Choose one of them."
        )
    return levels.index(level)


def _check_several(name: str, coded: Coded, treated: Any, reference: Any) -> list[Note]:
    """Refuse levels that are no arms: a measurement's values, stray codes, and other spellings."""
    levels, sizes = coded.levels, np.bincount(coded.codes)
    start = f"The treatment {name} has {len(levels):,} levels in the sample: {listing(levels)}."
    if len(levels) > _MOST_ARMS:
        raise DataError(
            f"{start} Each would be an arm with models of its own, and at most {_MOST_ARMS} can "
            'be. Merge levels, cut a dose into bands, or give a comparison such as "I(bmi >= 35)".'
        )
    if sizes.min() < LEAST_ARM:
        raise DataError(
            f"{start} The arm {show(levels[sizes.argmin()])} has {count(sizes.min(), 'row')}, too "
            f"few to fit: that takes {LEAST_ARM}. Merge it with another, or leave its rows out."
        )
    spelt = [spelling(level) for level in levels]
    if alike := [level for level in levels if spelt.count(spelling(level)) > 1]:
        raise DataError(f"{start} Recode {listing(alike)} to one spelling.")
    if treated is not None:
        raise DataError(
            f"{start} treated= is for two. Name the level to compare the others with, as in "
            f"reference={show(levels[0])}, or set one against the rest with "
            f'treatment="I({name} == {show(treated)})".'
        )
    if reference is not None:
        return []
    numbers = sorted(level for level in levels if not isinstance(level, str))
    if numbers and (len(numbers) < len(levels) or numbers[0] < 0 or set(np.diff(numbers)) != {1}):
        raise DataError(
            f"{start} If one is a code for missing, replace it by NaN. If each is an arm, name "
            f"the one to compare the others with, as in reference={show(levels[0])}."
        )
    return [Note(f"{start} Effects are against {show(levels[0])}; reference= chooses another.")]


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
    if counts[arm, value] < _FEW_EVENTS:
        text = (
            f"The outcome {name} is {value} in only {counts[arm, value]} of the {arm}'s rows. With "
            "so few, the models may have no solution and the intervals may be too short."
        )
        notes.append(Note(text, DataWarning))
    return notes


def check_not_copied(role: str, name: str, values: Any, exog: Matrix, names: Sequence[str]) -> None:
    """Refuse a design column that is the outcome or the treatment under another name."""
    low, high = values.argmin(), values.argmax()
    share = (values - values[low]) / (values[high] - values[low])
    least, most = dense(exog[[low, high]])
    rise = most - least
    suspects = np.arange(exog.shape[1])
    # A few rows rule out nearly every column at little cost.
    for rows in (slice(None, None, max(len(values) // 30, 1)), slice(None)):
        expected = least[suspects] + np.outer(share[rows], rise[suspects])
        misfit = np.abs(dense(exog[rows][:, suspects]) - expected).max(axis=0)
        suspects = suspects[misfit < 1e-7 * np.abs(rise[suspects])]
    if len(suspects):
        raise DataError(
            f"The covariate {names[suspects[0]]} is the {role} {name} over again, in every sample "
            "row used. Remove it from the covariates."
        )


def read_groups(series: pd.Series, name: str) -> Ints:
    """Number the groups as they first appear, with -1 for missing."""
    codes, _ = number_labels(series, f"groups={name!r}")
    if any(str(value).strip() == "." for value in series[codes < 0].unique()):
        check_text(pd.Categorical(["."]), "sample", name, as_labels=True)
    return codes


def check_groups(groups: Ints, arms: Mapping[str, Ints]) -> list[Note]:
    """An arm's variance comes from the differences between its groups, so it needs several."""
    parts = {"": groups} | {f" {arm}": groups[rows] for arm, rows in arms.items() if len(arms) > 1}
    counts = {part: len(np.unique(codes)) for part, codes in parts.items()}
    part = min(counts, key=counts.__getitem__)
    if counts[part] == 1:
        raise DataError(
            f"groups= has the same value in every{part} sample row used, which leaves no variation "
            "to take a variance from. Give a finer grouping, such as the patient."
        )
    if counts[part] >= _FEW_GROUPS:
        return []
    text = (
        f"The{part} sample rows fall into only {counts[part]} groups. With so few, the standard "
        "error is itself uncertain and the interval may be too short. Report the number of groups."
    )
    return [Note(text, DataWarning)]
