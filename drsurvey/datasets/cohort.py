"""Simulated follow-up of hospital patients, and a household survey of the same population."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from drsurvey.datasets.example import draw_patients, draw_survey, flip, in_decades, population_cells

HORIZON = 5.0
_BASE_COLUMNS = ["age", "sex", "race", "education", "smoker", "diabetes", "hdl"]


def make_cohort(rng: int | np.random.Generator | None = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate patients who are followed for up to eight years, and a survey of their region.

    In the population, a statin lowers the five-year risk of a stroke by 0.080, adds 0.215 years
    alive and free of stroke within those five, and lowers the rate of admissions by 0.122 a year.
    The records alone miss this. Patients are older than the population, older ones get the
    statin more often, and the young and the untreated are lost to follow-up sooner.

    ``age + sex + diabetes`` holds the true terms of treatment, every hazard and the rate.
    Selection depends on ``np.log(hdl)`` too, which no outcome does.

    Parameters
    ----------
    rng : int, Generator or None
        The seed. Every draw has the same true effects.

    Returns
    -------
    sample : DataFrame
        About 4,000 patients, with the covariates of :func:`make_example` and the treatment
        ``statin``. ``years`` is the time to a stroke (``event`` 1), death (2) or last contact (0).
        ``admissions`` is their number during ``years_enrolled``. ``sample.attrs`` has the
        population effects ``true_ate_risk``, ``true_ate_rmst`` and ``true_ate_rate``.
    survey : DataFrame
        As from :func:`make_example`.

    Examples
    --------
    >>> import drsurvey as drs
    >>> sample, survey = drs.datasets.make_cohort()
    >>> round(sample.attrs["true_ate_risk"], 3)
    -0.08
    """
    rng = np.random.default_rng(rng)
    patients, survey = draw_patients(rng)[_BASE_COLUMNS], draw_survey(rng)
    age, diabetes = patients["age"].to_numpy(), patients["diabetes"].to_numpy()
    male, decades, n = (patients["sex"] == "male").to_numpy(), in_decades(age), len(patients)
    statin = flip(rng, expit(-0.7 + 0.3 * decades + 0.2 * male + 0.7 * diabetes))
    leaving = 0.08 * np.exp(-0.2 * decades - 0.4 * statin)
    hazards = [leaving, *_stroke_and_death(age, male, diabetes, statin)]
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
    sample.attrs.update(_cohort_truth())
    return sample, survey


def _stroke_and_death(age: Any, male: Any, diabetes: Any, statin: Any) -> tuple[Any, Any]:
    decades = in_decades(age)
    stroke = 0.045 * np.exp(0.35 * decades + 0.2 * male + 0.6 * diabetes - 0.5 * statin)
    return stroke, 0.012 * np.exp(0.6 * decades + 0.3 * male + 0.4 * diabetes)


def _admission_rate(age: Any, male: Any, diabetes: Any, statin: Any) -> Any:
    return 0.4 * np.exp(0.2 * in_decades(age) + 0.1 * male + 0.5 * diabetes - 0.3 * statin)


def _cohort_truth() -> dict[str, float]:
    """Exact averages over every combination of age, sex and diabetes."""
    age, male, diabetes, share = population_cells()
    means = []
    for statin in (1, 0):
        stroke, death = _stroke_and_death(age, male, diabetes, statin)
        rmst = -np.expm1(-HORIZON * (stroke + death)) / (stroke + death)
        rate = _admission_rate(age, male, diabetes, statin)
        means.append([np.sum(share * value) for value in (stroke * rmst, rmst, rate)])
    names = ("true_ate_risk", "true_ate_rmst", "true_ate_rate")
    return dict(zip(names, np.subtract(means[0], means[1]).tolist(), strict=True))
