"""Errors and warnings of diagnostics, plots, saved fits and pool: (id, call, class, pattern)."""

import io
import pickle

import numpy as np

import drsurvey as drs
from drsurvey.exceptions import DataError, DataWarning, OverlapWarning
from tests import drawing  # noqa: F401  (imports matplotlib without warnings)
from tests.fits import (
    SAMPLE,
    SURVEY,
    design,
    edited,
    fitted,
    loaded,
    model,
    quick,
    saved,
)

OTHER = SAMPLE.assign(sbp=SAMPLE["sbp"] + np.cos(np.arange(len(SAMPLE))))
CUT = 35


def rowless():
    return loaded(saved(quick()))


def altered(change, **options):
    return loaded(edited(saved(quick(), **options), change))


def with_other(*args, **options):
    return drs.pool([quick(), quick(*args, **options)])


def few_treated():
    treated = SAMPLE["severe_obesity"] == 1
    return quick("sbp ~ 1", SAMPLE[~treated | (treated.cumsum() <= 20)])


def above(cut):
    return drs.DRSurveyModel.from_formula(
        "sbp ~ age", SAMPLE, treatment="I(bmi >= cut)", survey=design()
    ).fit(penalty=None)


def of_sex(sex):
    return quick("sbp ~ age", subset=f"sex == {sex!r}")


# fmt: off
CASES = [
    ("few rows", few_treated,
     OverlapWarning,
     "few rows of the treated arm: its 20 rows have an effective sample size of 20"),
    ("no counterpart", lambda: quick(sample=SAMPLE[SAMPLE["age"] > 35], treatment=None),
     OverlapWarning, r"About \d+% of the population has no counterpart in the sample.*subset="),
    ("poor balance", lambda: model("sbp ~ age", treatment=None).fit(lam=10),
     OverlapWarning, r"the sample still differs from the population.*age \(\+0\.\d+\).*keep="),
    ("summary alpha", lambda: quick().summary(alpha=95),
     DataError, "alpha must lie between 0 and 1"),
    ("summary models", lambda: quick().summary(models="yes"),
     DataError, "models must be True or False"),
    ("balance plot without covariates", lambda: quick("sbp ~ 1").plot_balance(),
     DataError, "does not apply to a model without covariates"),
    ("covariate plot without covariates", lambda: quick("sbp ~ 1").plot_covariates(),
     DataError, "without shared covariates"),
    ("max_terms", lambda: quick().plot_balance(max_terms=0),
     DataError, "max_terms must be a whole number"),
    ("ax", lambda: quick().plot_balance(ax=[1, 2]),
     DataError, "ax must be one matplotlib Axes, not list"),
    ("unknown variable to plot", lambda: quick().plot_covariates(["bmi"]),
     DataError, "variables must name covariates.*'age', 'sex'"),
    ("no path", lambda: quick().plot_path(),
     DataError, "no penalty of this fit was cross-validated"),
    ("forest of a mean", lambda: fitted("mean").plot_compare(),
     DataError, "does not apply with treatment=None"),
    ("forest with sample_only", lambda: fitted("sample_only").plot_compare(),
     DataError, "does not apply with sample_only"),
    ("forest of another table", lambda: quick().plot_compare(SAMPLE),
     DataError, r"table must be a frame from compare\(\)"),
    ("weights without rows", lambda: rowless().weights,
     DataError, "weights needs the rows of data.*remove_data=False"),
    ("overlap plot without rows", lambda: rowless().plot_overlap(),
     DataError, r"plot_overlap\(\) needs the rows"),
    ("saving rows that are gone", lambda: saved(rowless(), remove_data=False),
     DataError, r"save\(remove_data=False\) needs the rows"),
    ("remove_data", lambda: saved(quick(), remove_data="no"),
     DataError, "remove_data must be True or False"),
    ("text file", lambda: quick().save(io.StringIO()),
     DataError, "open in binary mode, not StringIO"),
    ("namespace", lambda: loaded(saved(quick()), namespace=len),
     DataError, "namespace must be a dict"),
    ("cut file", lambda: loaded(saved(quick())[:-40]), DataError, "is cut short"),
    ("pickle", lambda: loaded(pickle.dumps([1])),
     DataError, r"not written by results.save\(\).*pickle.load"),
    ("foreign file", lambda: altered(lambda d: d.update(format="other")),
     DataError, "is not a fit saved by drsurvey"),
    ("damaged file", lambda: altered(lambda d: d["estimates"]["values"].pop()),
     DataError, "is damaged.*values has the wrong size"),
    ("newer file", lambda: altered(lambda d: d.update(version=99, written_by="9.1")),
     DataError, "format version 99, from drsurvey 9.1.*Upgrade"),
    ("pool of one", lambda: drs.pool([quick()]), DataError, "at least two fits.*has 1"),
    ("pool of models", lambda: drs.pool([model(), model()]),
     DataError, r"results of fit\(\), and was given DRSurveyModel"),
    ("pool outcomes", lambda: with_other("creatinine ~ age + sex"),
     DataError,
     r"fits\[0\] and fits\[1\] estimate different things: the outcome is 'sbp'.*'creatinine'"),
    ("pool treatments", lambda: with_other(treatment="smoker"),
     DataError, "the treatment is 'severe_obesity' in one and 'smoker'"),
    ("pool effect and mean", lambda: with_other(treatment=None),
     DataError, "the treatment is 'severe_obesity' in one and None"),
    ("pool treated levels", lambda: with_other(treated=0),
     DataError, "the treated level is '1' in one and '0'"),
    ("pool constants", lambda: drs.pool([above(CUT), above(CUT - 5)]),
     DataError, "'cut': '35'.*'cut': '30'"),
    ("pool weightings", lambda: with_other(weighting="joint"),
     DataError, "the weighting is 'conditional' in one and 'joint'"),
    ("pool families", lambda: with_other(family="gamma"), DataError, "the family is 'gaussian"),
    ("pool terms", lambda: with_other("sbp ~ age + sex + hdl"),
     DataError, "only one of them has the terms 'hdl'"),
    ("pool sample_only", lambda: with_other("sbp ~ age", sample_only="~ sex"),
     DataError, r"'sex \(sample only\)'"),
    ("pool domains", lambda: drs.pool([of_sex("male"), of_sex("female")]),
     DataError, "their populations.*not the same rows"),
    ("pool surveys", lambda: with_other(survey=design(SURVEY.assign(weight=2 * SURVEY["weight"]))),
     DataError, "their populations"),
    ("pool identical fits", with_other,
     DataWarning, "1 of the 2 fits repeat the estimates of another"),
    ("pool other rows", lambda: with_other(sample=SAMPLE[:-50]),
     DataWarning, "differ in their sample"),
    ("pool variances",
     lambda: drs.pool([quick(), quick(sample=OTHER).get_robustcov_results("design")]),
     DataWarning, "differ in their variance: 'sandwich', 'design'"),
    ("saving pooled results", lambda: with_other(sample=OTHER).save("unused"),
     DataError, "Save each fit"),
]
# fmt: on
