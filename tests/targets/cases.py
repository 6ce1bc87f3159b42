"""The simulated example with three arms, and each kind of target for it."""

from functools import cache

import numpy as np
import pandas as pd

import drsurvey as drs
from tests import fits

FORMULA = "sbp ~ age + sex + diabetes"
SURVEY = fits.SURVEY.iloc[::3]
_PEOPLE = fits.SAMPLE.iloc[::4]
_OTHER = np.random.default_rng(0).choice(["a", "c"], len(_PEOPLE))
SAMPLE = _PEOPLE.assign(
    drug=np.where(_PEOPLE["severe_obesity"] == 1, "b", _OTHER), patient=_PEOPLE.index // 8
)
REGISTER = pd.concat([SAMPLE, SURVEY], ignore_index=True)[["age", "sex", "diabetes", "race", "hdl"]]
TABLE = {"age": 50.0, "sex": {"female": 0.51, "male": 0.49}, "diabetes": 0.2}
TARGETS = {
    "survey": fits.design(SURVEY),
    "census": drs.SurveyDesign.census(REGISTER),
    "draw": drs.SurveyDesign.census(SURVEY, sampled=True),
    "margins": drs.Margins(TABLE),
    "sample": None,
}


def model(target="survey", formula=FORMULA, sample=SAMPLE, treatment="drug", **options):
    survey = TARGETS[target] if isinstance(target, str) else target
    return drs.DRSurveyModel.from_formula(
        formula, sample, treatment=treatment, survey=survey, **options
    )


def two(*arguments, **options):
    return model(*arguments, treatment="severe_obesity", **options)


def tabled(formula=FORMULA, sample=SAMPLE, **changes):
    return two(drs.Margins(TABLE | changes), formula, sample)


@cache
def fitted(target="survey"):
    return model(target).fit()


def assert_agree(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found.params, expected.params, rtol=rtol)
    np.testing.assert_allclose(found.cov_params(), expected.cov_params(), rtol=rtol, atol=1e-9)
