"""Fits of the simulated example that the tests share. None of them may be changed."""

import io
import json
import zipfile
from functools import cache

import numpy as np  # noqa: F401  (the formulas use it)

import drsurvey as drs

FORMULA = "sbp ~ bs(age, df=4) + sex * diabetes + np.log(hdl)"
MODES = {
    "conditional": {},
    "joint": {"weighting": "joint"},
    "mean": {"treatment": None},
    "sample_only": {"sample_only": "~ creatinine"},
}
SAMPLE, SURVEY = drs.datasets.make_example()


def design(survey=SURVEY):
    return drs.SurveyDesign(survey, weights="weight", strata="stratum", psu="psu")


def model(formula=FORMULA, sample=SAMPLE, survey=None, **options):
    options = {"treatment": "severe_obesity", **options}
    return drs.DRSurveyModel.from_formula(formula, sample, survey=survey or design(), **options)


@cache
def fitted(mode="conditional"):
    return model(**MODES[mode]).fit()


def quick(formula="sbp ~ age + sex", sample=SAMPLE, survey=None, **options):
    return model(formula, sample, survey, **options).fit(penalty=None)


def normal(results):
    results.use_t = False
    return results


def renamed(names, formula, **options):
    return quick(
        formula, SAMPLE.rename(columns=names), design(SURVEY.rename(columns=names)), **options
    )


def saved(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return file.getvalue()


def loaded(content, **options):
    return drs.load(io.BytesIO(content), **options)


def edited(content, change):
    """A saved fit whose document `change` has altered, with valid checksums."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            if name == "fit.json":
                document = json.loads(member)
                change(document)
                member = json.dumps(document)
            new.writestr(name, member)
    return file.getvalue()
