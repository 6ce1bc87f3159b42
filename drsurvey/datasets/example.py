"""Simulated hospital records and a household survey of the same population."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from drsurvey._typing import Floats, Ints

POPULATION = 200_000
_STRATA = 30
_AGES = np.arange(20, 86)
_AGE_SHARES = expit((74 - _AGES) / 7) / expit((74 - _AGES) / 7).sum()
_MALE_SHARE = 0.49
_RACES = {"White": 0.62, "Hispanic": 0.17, "Black": 0.13, "Asian": 0.08}
_EDUCATION = {"high school or less": 0.38, "some college": 0.30, "college graduate": 0.32}


def make_example(rng: int | np.random.Generator | None = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate hospital records and a survey of one region's 200,000 adults.

    In the population, severe obesity raises systolic blood pressure by 8.22 mmHg and the risk
    of hypertension by 0.134. The records alone miss this twice over. The severely obese are
    younger than other patients, and patients are older than the population, while the effect
    on blood pressure fades with age.

    ``bs(age, df=4) + sex * diabetes + np.log(hdl)`` holds the true terms of selection,
    treatment and both outcomes. ``smoker`` and ``creatinine`` predict blood pressure but
    confound nothing.

    Parameters
    ----------
    rng : int, Generator or None
        The seed. Every draw has the same true effects.

    Returns
    -------
    sample : DataFrame
        About 4,000 patients, with the covariates ``age``, ``sex``, ``race``, ``education``,
        ``smoker``, ``diabetes`` and ``hdl`` (mg/dL), and what the survey lacks: ``creatinine``
        (mg/dL), ``bmi``, the treatment ``severe_obesity`` (a BMI of 35 or more), and the
        outcomes ``sbp`` (mmHg) and ``hypertension``. ``sample.attrs["true_ate"]`` is the
        population effect on ``sbp``, and ``sample.attrs["true_ate_hypertension"]`` the risk
        difference.
    survey : DataFrame
        About 3,000 respondents in 30 strata of two PSUs, with the covariates and ``weight``,
        ``stratum`` and ``psu``. Older and non-White people are oversampled.

    Examples
    --------
    >>> import drsurvey as drs
    >>> sample, survey = drs.datasets.make_example()
    >>> round(sample.attrs["true_ate"], 2)
    8.22
    """
    rng = np.random.default_rng(rng)
    sample, survey = draw_patients(rng), draw_survey(rng)
    sample.attrs.update(_true_effects())
    return sample, survey


def in_decades(age: Any) -> Any:
    return (age - 50) / 10


def _diabetes_risk(age: Any, male: Any) -> Any:
    return expit(-2.0 + 0.45 * in_decades(age) + 0.25 * male)


def _sbp_effect(age: Any, diabetes: Any) -> Any:
    return 8.0 - 1.8 * in_decades(age) - 2.0 * diabetes


def _hypertension_risk(age: Any, male: Any, diabetes: Any, obese: Any) -> Any:
    decades = in_decades(age)
    return expit(-0.9 + 0.55 * decades + 0.2 * male + 0.8 * diabetes + 0.7 * obese)


def population_cells() -> tuple[Ints, Ints, Ints, Floats]:
    """Every combination of age, sex and diabetes, and its share of the population."""
    age, male, diabetes = np.meshgrid(_AGES, [0, 1], [0, 1], indexing="ij")
    risk = _diabetes_risk(age, male)
    share = (
        _AGE_SHARES[:, None, None]
        * np.where(male, _MALE_SHARE, 1 - _MALE_SHARE)
        * np.where(diabetes, risk, 1 - risk)
    )
    return age, male, diabetes, share


def _true_effects() -> dict[str, float]:
    age, male, diabetes, share = population_cells()
    obese, other = (_hypertension_risk(age, male, diabetes, arm) for arm in (1, 0))
    return {
        "true_ate": float(np.sum(share * _sbp_effect(age, diabetes))),
        "true_ate_hypertension": float(np.sum(share * (obese - other))),
    }


def _draw_people(rng: np.random.Generator, age_rank: Floats) -> pd.DataFrame:
    """Adults at given quantiles of the population's ages, with categories as codes."""
    n = len(age_rank)
    age = _AGES[np.searchsorted(np.cumsum(_AGE_SHARES)[:-1], age_rank)]
    male = flip(rng, np.full(n, _MALE_SHARE))
    education = rng.choice(len(_EDUCATION), n, p=list(_EDUCATION.values()))
    diabetes = flip(rng, _diabetes_risk(age, male))
    log_hdl = 4.05 - 0.18 * male - 0.12 * diabetes + 0.015 * in_decades(age)
    return pd.DataFrame(
        {
            "age": age,
            "sex": male,
            "race": rng.choice(len(_RACES), n, p=list(_RACES.values())),
            "education": education,
            "smoker": flip(rng, 0.22 + 0.05 * male - 0.07 * education),
            "diabetes": diabetes,
            "hdl": np.rint(rng.lognormal(log_hdl, 0.24)),
        }
    )


def draw_patients(rng: np.random.Generator) -> pd.DataFrame:
    people = _draw_people(rng, rng.random(POPULATION))
    decades, male, diabetes, log_hdl = _predictors(people)
    admitted = expit(-3.98 + 0.27 * decades - 0.2 * male + 0.65 * diabetes - 0.3 * log_hdl)
    patients = people[rng.random(POPULATION) < admitted].reset_index(drop=True)

    n, age = len(patients), patients["age"].to_numpy()
    decades, male, diabetes, log_hdl = _predictors(patients)
    obese = flip(rng, expit(-0.7 - 0.24 * decades - 0.45 * male + 0.7 * diabetes - log_hdl))
    creatinine = np.round(rng.lognormal(-0.25 + 0.25 * male, 0.22), 2)
    sbp = (
        111
        + 4.4 * decades
        + 0.3 * decades**2
        + 3.0 * male
        + (4.5 - 2.5 * male) * diabetes
        - 3.0 * log_hdl
        + 2.0 * patients["smoker"].to_numpy()
        + 10.0 * creatinine
        + obese * _sbp_effect(age, diabetes)
        + rng.normal(0, 12, n)
    )
    bmi = np.where(obese, 35 + rng.gamma(1.3, 4.0, n), 17 + 17.9 * rng.beta(2.6, 1.9, n))
    return _labelled(patients).assign(
        creatinine=creatinine,
        bmi=np.round(bmi, 1),
        severe_obesity=obese,
        sbp=np.rint(sbp),
        hypertension=flip(rng, _hypertension_risk(age, male, diabetes, obese)),
    )


def draw_survey(rng: np.random.Generator) -> pd.DataFrame:
    """Screen some adults in each PSU, then interview each with a known probability."""
    screened = np.repeat(rng.integers(65, 115, _STRATA), 2)
    unit = np.repeat(np.arange(2 * _STRATA), screened)
    # A PSU's residents are alike in age; the copula keeps the population's ages as they are.
    shared = 0.02
    score = np.sqrt(shared) * rng.standard_normal(2 * _STRATA)[unit]
    score += np.sqrt(1 - shared) * rng.standard_normal(len(unit))
    people = _draw_people(rng, ndtr(score))
    chance = 0.4 + 0.25 * (people["age"] >= 60) + 0.25 * (people["race"] != 0)
    survey = _labelled(people).assign(
        weight=np.round(POPULATION / (2 * _STRATA * screened[unit] * chance), 2),
        stratum=unit // 2 + 1,
        psu=unit % 2 + 1,
    )
    return survey[rng.random(len(unit)) < chance].reset_index(drop=True)


def _predictors(people: pd.DataFrame) -> tuple[Floats, Floats, Floats, Floats]:
    age, male, diabetes, hdl = people[["age", "sex", "diabetes", "hdl"]].to_numpy(float).T
    return in_decades(age), male, diabetes, np.log(hdl / 50)


def _labelled(people: pd.DataFrame) -> pd.DataFrame:
    labels = {"sex": ["female", "male"], "race": list(_RACES), "education": list(_EDUCATION)}
    return people.assign(**{name: np.array(text)[people[name]] for name, text in labels.items()})


def flip(rng: np.random.Generator, chance: Floats) -> Ints:
    return (rng.random(len(chance)) < chance).astype(np.intp)
