"""Small fits of the simulated cohort."""

from functools import cache

import numpy as np
import pandas as pd

import drsurvey as drs
from tests.fits import design

WHOLE, SURVEY = drs.datasets.make_cohort()
COHORT = WHOLE.iloc[:1200].assign(
    drug=lambda f: np.where(f["statin"] == 0, "none", np.where(f.index % 2, "low", "high")),
    n=lambda f: f.index % 3,
)
DESIGN = design(SURVEY)
TERMS = "age + sex + diabetes"
MEANS = {"age": 48.0, "sex": {"female": 0.5, "male": 0.5}, "diabetes": 0.13}
# Every kind of arm and target.
SETTINGS = {
    "survey": {},
    "mean": {"treatment": None},
    "three arms": {"treatment": "drug", "reference": "none"},
    "sample_only": {"sample_only": "~ hdl"},
    "census": {"survey": drs.SurveyDesign.census(WHOLE)},
    "margins": {"survey": drs.Margins(MEANS)},
    "no survey": {"survey": None},
    "groups and subset": {"groups": "hdl", "subset": "age >= 30"},
}


def build(outcome, sample=COHORT, terms=TERMS, **options):
    options = {"treatment": "statin", "survey": DESIGN, **options}
    return drs.DRSurveyModel.from_formula(f"{outcome} ~ {terms}", sample, **options)


def timed(sample=COHORT, terms=TERMS, **options):
    return build("Surv(years, event)", sample, terms, **{"horizon": 5, **options})


def counted(sample=COHORT, terms=TERMS, **options):
    return build("admissions", sample, terms, **{"exposure": "years_enrolled", **options})


@cache
def risk():
    return timed(family="binomial").fit()


def assert_same(first, second, rtol=1e-7):
    pd.testing.assert_frame_equal(first.summary_frame(), second.summary_frame(), rtol=rtol, atol=0)
    np.testing.assert_allclose(first.df_resid, second.df_resid, rtol=rtol)
