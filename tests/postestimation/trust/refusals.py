"""The errors and warnings of sensitivity() and placebo()."""

import warnings
from functools import cache

import numpy as np

from drsurvey import ConvergenceError, DataError, DataWarning, SurveyDesign
from tests import people
from tests.fits import loaded, saved
from tests.people import SAMPLE, SURVEY
from tests.targets import cases as targets


@cache
def fit():
    return people.model("y ~ age + sex").fit(None)


def placebo_of(in_sample, in_survey):
    return fit().placebo({"v": (in_sample, in_survey)})


def benchmark_without_a_root():
    """No weights can match the survey's mean of a term that lies outside the sample's range."""
    return people.model("y ~ age + hdl", survey=SURVEY.assign(hdl=SURVEY["hdl"] + 200))


def rowless():
    return loaded(saved(fit()))


def quietly(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return call()


# fmt: off
CASES = [
    ("cf_y in percent", lambda: fit().sensitivity(3),
     DataError, r"cf_y must be a share.*0.03 for 3%"),
    ("cf_d of 1", lambda: fit().sensitivity(cf_d=1), DataError, "cf_d must be a share"),
    ("rho", lambda: fit().sensitivity(rho=2), DataError, "rho must be a correlation"),
    ("null", lambda: fit().sensitivity(null=np.nan), DataError, "null must be a finite number"),
    ("one-sided alpha", lambda: fit().sensitivity(alpha=0.95),
     DataError, "below 0.5 for one-sided"),
    ("benchmark's name", lambda: fit().sensitivity(benchmark="agee"),
     DataError, "not a variable or a term of the model. Did you mean 'age'"),
    ("benchmark of the intercept", lambda: fit().sensitivity(benchmark="Intercept"),
     DataError, "not a variable or a term"),
    ("benchmark's type", lambda: fit().sensitivity(benchmark=[["age"]]), DataError, "named sets"),
    ("benchmark without a root",
     lambda: quietly(lambda: benchmark_without_a_root().fit(lam=99).sensitivity(benchmark="hdl")),
     ConvergenceError, "The benchmark 'hdl' needs a fit in which it is not penalised"),
    ("contours without bias", lambda: fit().plot_sensitivity(rho=0), DataError, "no contour"),
    ("contours of no effect", lambda: fit().plot_sensitivity(effect="ate"),
     DataError, "effect='ate'"),
    ("no placebo", lambda: fit().placebo([]), DataError, "takes the names of columns"),
    ("placebo in the model", lambda: fit().placebo("I(age / 10)"), DataError, r"see balance\(\)"),
    ("placebo not in the survey", lambda: fit().placebo("lab"),
     DataError, "survey has no column 'lab'"),
    ("placebo misspelt", lambda: fit().placebo("smokr"), DataError, "Did you mean 'smoker'"),
    ("placebo of two terms", lambda: fit().placebo("C(grade) + hdl"),
     DataError, "not one variable"),
    ("placebo of a spline", lambda: fit().placebo("bs(hdl, df=4)"), DataError, "several columns"),
    ("placebo's pair", lambda: placebo_of([1], [2]),
     DataError, "placebo 'v' must be a pair of arrays"),
    ("constant placebo", lambda: placebo_of(np.ones(300), SURVEY["smoker"]),
     DataError, "one value"),
    ("empty placebo", lambda: placebo_of(SAMPLE["hdl"], np.full(240, np.nan)),
     DataError, "No row used of the survey has a value for v"),
    ("placebo without a root", lambda: placebo_of(1 * (SAMPLE["age"] > 50), SURVEY["smoker"]),
     ConvergenceError, "mean of the placebo 'v' cannot be estimated"),
    ("placebo with gaps", lambda: placebo_of(SAMPLE["hdl"].mask(SAMPLE["hdl"] > 60), SURVEY["hdl"]),
     DataWarning, "v is missing in .* sample rows and 0 survey rows"),
    ("placebo's table", lambda: fit().plot_placebo(SAMPLE), DataError, r"a frame from placebo\(\)"),
    ("placebo with margins", lambda: targets.fitted("margins").placebo("hdl"),
     DataError, r"placebo\(\) does not apply with Margins.*treatment=None"),
    ("placebo without a survey", lambda: targets.fitted("sample").plot_placebo("hdl"),
     DataError, "does not apply with survey=None"),
    ("placebo of other people",
     lambda: targets.two(SurveyDesign.census(targets.SURVEY)).fit(None).placebo("hdl"),
     DataWarning, "taken to be other people.*contains_sample=False says so"),
    ("placebo of a whole census",
     lambda: targets.two(SurveyDesign.census(targets.SAMPLE)).fit().placebo("hdl"),
     DataError, "is the whole census"),
    ("contours of several effects", lambda: targets.fitted().plot_sensitivity(ax="one"),
     DataError, "One ax cannot hold 2 effects. Choose one of them with effect="),
    *[
        (f"{name} without rows", lambda name=name, args=args: getattr(rowless(), name)(*args),
         DataError, rf"^{name}\(\) needs the rows of data")
        for names, args in (
            ("sensitivity plot_sensitivity", ()),
            ("placebo plot_placebo projection plot_effect subgroup_test plot_subgroups", ("hdl",)),
        )
        for name in names.split()
    ],
]
# fmt: on
