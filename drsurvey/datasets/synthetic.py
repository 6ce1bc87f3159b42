"""Simulated hospital records, with a household survey of the same target population."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from drsurvey._typing import Floats, Ints

_POPULATION = 200_000
_HORIZON = 5.0
_STRATA = 30
_AGES = np.arange(20, 86)
_AGE_SHARES = expit((74 - _AGES) / 7) / expit((74 - _AGES) / 7).sum()
_MALE_SHARE = 0.49
_RACES = {"White": 0.62, "Hispanic": 0.17, "Black": 0.13, "Asian": 0.08}
_EDUCATION = {"high school or less": 0.38, "some college": 0.30, "college graduate": 0.32}


def make_example(rng: int | np.random.Generator | None = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate hospital records and a reference survey of one region's 200,000 adults.

    In the target population, severe obesity raises systolic blood pressure by 8.22 mmHg and the
    risk of hypertension by 0.134. The records alone give a biased answer, for two reasons. There
    is confounding: severely obese patients are younger than other patients. And there is selection
    on an effect modifier: patients are older than the population, and the effect on blood pressure
    decreases with age.

    ``bs(age, df=4) + sex * diabetes + np.log(hdl)`` contains the true terms of the selection,
    treatment and outcome models. ``smoker`` and ``creatinine`` predict blood pressure but are not
    confounders.

    Parameters
    ----------
    rng : int, numpy.random.Generator or None
        The seed or random number generator. The true effects do not depend on it.

    Returns
    -------
    sample : DataFrame
        The non-probability sample of about 4,000 patients. It shares the covariates ``age``,
        ``sex``, ``race``, ``education``, ``smoker``, ``diabetes`` and ``hdl`` (mg/dL) with the
        survey. It alone has ``creatinine`` (mg/dL), ``bmi``, the treatment ``severe_obesity`` (a
        BMI of 35 or more), and the outcomes ``sbp`` (mmHg) and ``hypertension``.
        ``sample.attrs["true_ate"]`` is the population average treatment effect on ``sbp``, and
        ``sample.attrs["true_ate_hypertension"]`` the population risk difference.
    survey : DataFrame
        The reference survey of about 3,000 respondents in 30 strata of two PSUs, with the shared
        covariates, ``weight``, ``stratum`` and ``psu``. Older and non-White people are oversampled.

    Examples
    --------
    >>> import drsurvey as drs
    >>> sample, survey = drs.datasets.make_example()
    >>> round(sample.attrs["true_ate"], 2)
    8.22
    """
    rng = np.random.default_rng(rng)
    sample, survey = _draw_patients(rng), _draw_survey(rng)
    age, male, diabetes, share = population_cells()
    obese, other = (_hypertension_risk(age, male, diabetes, arm) for arm in (1, 0))
    sample.attrs["true_ate"] = float(np.sum(share * _sbp_effect(age, diabetes)))
    sample.attrs["true_ate_hypertension"] = float(np.sum(share * (obese - other)))
    return sample, survey


def _in_decades(age: Any) -> Any:
    return (age - 50) / 10


def _diabetes_risk(age: Any, male: Any) -> Any:
    return expit(-2.0 + 0.45 * _in_decades(age) + 0.25 * male)


def _sbp_effect(age: Any, diabetes: Any) -> Any:
    return 8.0 - 1.8 * _in_decades(age) - 2.0 * diabetes


def _hypertension_risk(age: Any, male: Any, diabetes: Any, obese: Any) -> Any:
    return expit(-0.9 + 0.55 * _in_decades(age) + 0.2 * male + 0.8 * diabetes + 0.7 * obese)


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


def _draw_people(rng: np.random.Generator, age_rank: Floats) -> pd.DataFrame:
    """Draw adults at given quantiles of the age distribution, with categories as integer codes."""
    n = len(age_rank)
    age = _AGES[np.searchsorted(np.cumsum(_AGE_SHARES)[:-1], age_rank)]
    male = _bernoulli(rng, np.full(n, _MALE_SHARE))
    education = rng.choice(len(_EDUCATION), n, p=list(_EDUCATION.values()))
    diabetes = _bernoulli(rng, _diabetes_risk(age, male))
    log_hdl = 4.05 - 0.18 * male - 0.12 * diabetes + 0.015 * _in_decades(age)
    return pd.DataFrame(
        {
            "age": age,
            "sex": male,
            "race": rng.choice(len(_RACES), n, p=list(_RACES.values())),
            "education": education,
            "smoker": _bernoulli(rng, 0.22 + 0.05 * male - 0.07 * education),
            "diabetes": diabetes,
            "hdl": np.rint(rng.lognormal(log_hdl, 0.24)),
        }
    )


def _draw_patients(rng: np.random.Generator) -> pd.DataFrame:
    people = _draw_people(rng, rng.random(_POPULATION))
    decades, male, diabetes, log_hdl = _predictors(people)
    selection = expit(-3.98 + 0.27 * decades - 0.2 * male + 0.65 * diabetes - 0.3 * log_hdl)
    patients = people[rng.random(_POPULATION) < selection].reset_index(drop=True)

    n, age = len(patients), patients["age"].to_numpy()
    decades, male, diabetes, log_hdl = _predictors(patients)
    obese = _bernoulli(rng, expit(-0.7 - 0.24 * decades - 0.45 * male + 0.7 * diabetes - log_hdl))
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
        hypertension=_bernoulli(rng, _hypertension_risk(age, male, diabetes, obese)),
    )


def _draw_survey(rng: np.random.Generator) -> pd.DataFrame:
    """Two-phase sampling: screen adults in each PSU, then subsample with known probabilities."""
    screened = np.repeat(rng.integers(65, 115, _STRATA), 2)
    unit = np.repeat(np.arange(2 * _STRATA), screened)
    # A Gaussian copula correlates ages within a PSU and preserves their marginal distribution.
    correlation = 0.02
    score = np.sqrt(correlation) * rng.standard_normal(2 * _STRATA)[unit]
    score += np.sqrt(1 - correlation) * rng.standard_normal(len(unit))
    people = _draw_people(rng, ndtr(score))
    probability = 0.4 + 0.25 * (people["age"] >= 60) + 0.25 * (people["race"] != 0)
    survey = _labelled(people).assign(
        weight=np.round(_POPULATION / (2 * _STRATA * screened[unit] * probability), 2),
        stratum=unit // 2 + 1,
        psu=unit % 2 + 1,
    )
    return survey[rng.random(len(unit)) < probability].reset_index(drop=True)


def _predictors(people: pd.DataFrame) -> tuple[Floats, Floats, Floats, Floats]:
    age, male, diabetes, hdl = people[["age", "sex", "diabetes", "hdl"]].to_numpy(float).T
    return _in_decades(age), male, diabetes, np.log(hdl / 50)


def _labelled(people: pd.DataFrame) -> pd.DataFrame:
    labels = {"sex": ["female", "male"], "race": list(_RACES), "education": list(_EDUCATION)}
    return people.assign(**{name: np.array(text)[people[name]] for name, text in labels.items()})


def _bernoulli(rng: np.random.Generator, probability: Floats) -> Ints:
    return (rng.random(len(probability)) < probability).astype(np.intp)


def make_cohort(rng: int | np.random.Generator | None = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a patient cohort with up to eight years of follow-up, and a reference survey.

    In the target population, a statin lowers the five-year cumulative incidence of stroke by
    0.080, adds 0.215 years of restricted mean survival time free of stroke within those five, and
    lowers the rate of admissions by 0.122 a year. The records alone give biased answers. Patients
    are older than the population (selection), older patients get the statin more often
    (confounding), and young and untreated patients are lost to follow-up sooner (censoring that
    depends on the covariates and the treatment).

    ``age + sex + diabetes`` contains the true terms of the treatment model, of every hazard and of
    the rate. Selection also depends on ``np.log(hdl)``, which affects no outcome.

    Parameters
    ----------
    rng : int, numpy.random.Generator or None
        The seed or random number generator. The true effects do not depend on it.

    Returns
    -------
    sample : DataFrame
        The non-probability sample of about 4,000 patients, with the shared covariates of
        :func:`make_example` and the treatment ``statin``. ``years`` is the time to a stroke
        (``event`` 1), to the competing event of death (2) or to censoring (0). ``admissions``
        counts hospital admissions during ``years_enrolled``. ``sample.attrs`` has the population
        effects ``true_ate_risk``, ``true_ate_rmst`` and ``true_ate_rate``.
    survey : DataFrame
        The reference survey, as in :func:`make_example`.

    Examples
    --------
    >>> import drsurvey as drs
    >>> sample, survey = drs.datasets.make_cohort()
    >>> round(sample.attrs["true_ate_risk"], 3)
    -0.08
    """
    rng = np.random.default_rng(rng)
    patients, survey = _draw_patients(rng).loc[:, "age":"hdl"], _draw_survey(rng)
    age, diabetes = patients["age"].to_numpy(), patients["diabetes"].to_numpy()
    male, decades, n = (patients["sex"] == "male").to_numpy(), _in_decades(age), len(patients)
    statin = _bernoulli(rng, expit(-0.7 + 0.3 * decades + 0.2 * male + 0.7 * diabetes))
    dropout = 0.08 * np.exp(-0.2 * decades - 0.4 * statin)
    hazards = [dropout, *_hazards(age, male, diabetes, statin)]
    times = rng.exponential(size=(3, n)) / hazards
    times[0] = np.minimum(times[0], rng.uniform(3, 8, n))
    enrolled = np.round(0.1 + rng.gamma(3, np.exp(0.1 * decades + 0.3 * statin) / 1.5), 2)
    frailty = rng.gamma(2, 1 / 2, n)
    sample = patients.assign(
        statin=statin,
        years=np.round(times.min(axis=0), 3),
        event=times.argmin(axis=0),
        years_enrolled=enrolled,
        admissions=rng.poisson(enrolled * frailty * _admission_rate(age, male, diabetes, statin)),
    )
    share = population_cells()[-1]
    sample.attrs.update({key: float(np.sum(share * cate)) for key, cate in cohort_cates().items()})
    return sample, survey


def _hazards(age: Any, male: Any, diabetes: Any, statin: Any) -> tuple[Any, Any]:
    """The constant cause-specific hazards of stroke and of death."""
    decades = _in_decades(age)
    stroke = 0.045 * np.exp(0.35 * decades + 0.2 * male + 0.6 * diabetes - 0.5 * statin)
    return stroke, 0.012 * np.exp(0.6 * decades + 0.3 * male + 0.4 * diabetes)


def _admission_rate(age: Any, male: Any, diabetes: Any, statin: Any) -> Any:
    return 0.4 * np.exp(0.2 * _in_decades(age) + 0.1 * male + 0.5 * diabetes - 0.3 * statin)


def cohort_cates() -> dict[str, Floats]:
    """The true conditional average treatment effects in each of `population_cells`."""
    age, male, diabetes, _ = population_cells()
    means = []
    for statin in (1, 0):
        stroke, death = _hazards(age, male, diabetes, statin)
        rmst = -np.expm1(-_HORIZON * (stroke + death)) / (stroke + death)
        means.append([stroke * rmst, rmst, _admission_rate(age, male, diabetes, statin)])
    names = ("true_ate_risk", "true_ate_rmst", "true_ate_rate")
    return dict(zip(names, np.subtract(means[0], means[1]), strict=True))
