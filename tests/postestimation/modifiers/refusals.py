"""The errors and warnings of projection(), plot_effect() and the test of subgroups."""

import numpy as np

from drsurvey import DataError, DataWarning, OverlapWarning
from tests import people
from tests.outcomes import cohort
from tests.people import SAMPLE, SURVEY
from tests.postestimation.trust.refusals import fit
from tests.targets import cases as targets


def with_column(in_sample, in_survey):
    frames = SAMPLE.assign(v=in_sample), SURVEY.assign(v=in_survey)
    return people.model("y ~ age + sex", *frames).fit(None)


def line():
    return fit().projection("~ age")


# fmt: off
CASES = [
    ("projection's left side", lambda: fit().projection("y ~ age"), DataError, "takes terms only"),
    ("empty projection", lambda: fit().projection("~ 0"), DataError, "takes terms only"),
    ("projection on the sample's own", lambda: fit().projection("~ np.log(lab)"),
     DataError, "survey has no column 'lab'.*both frames"),
    ("projection on zeros", lambda: with_column(0.0, 0.0).projection("~ 0 + v"),
     DataError, "zero throughout the survey"),
    ("projection without shared cells",
     lambda: with_column(SAMPLE["sex"], SURVEY["sex"].map({"male": "female", "female": "male"}))
     .projection("~ sex:v"), DataError, "No sample rows are left"),
    ("projection on a rare level",
     lambda: with_column(np.arange(300) < 12, np.arange(240) < 10).projection("~ v"),
     OverlapWarning, r"'v' rest on fewer than 10 sample rows"),
    ("projection on a shifted column",
     lambda: with_column(SAMPLE["hdl"] + 12, SURVEY["hdl"]).projection("~ v"),
     OverlapWarning, "disagree on the projection's columns 'v'"),
    ("projection with gaps",
     lambda: with_column(SAMPLE["hdl"].mask(SAMPLE.index < 30), SURVEY["hdl"]).projection("~ v"),
     DataWarning, "missing in 30 sample rows"),
    ("projection's predictions", lambda: line().predict(), DataError, "Pass the data"),
    ("projection's test", lambda: line().wald_test(), DataError, "Give a hypothesis"),
    ("saving a projection", lambda: line().save("unused"), DataError, "Keep its summary_frame"),
    ("loading a projection", lambda: line().load("unused"), DataError, "Keep its summary_frame"),
    ("stripping a projection", lambda: line().remove_data(), DataError, "Keep its summary_frame"),
    ("curve of a list", lambda: fit().plot_effect(["age"]), DataError, "must name one column"),
    ("curve through levels", lambda: fit().plot_effect("sex", 3), DataError, "df does not apply"),
    ("curve's df", lambda: fit().plot_effect("age", 0), DataError, "df must be a whole number"),
    ("one subgroup", lambda: with_column("a", "a").subgroup_test("v"),
     DataError, "only one subgroup"),
    ("projection on the outcome", lambda: targets.fitted("sample").projection("~ np.log(sbp)"),
     DataError, "The outcome is made from sbp.*precedes the treatment"),
    ("subgroups of the treatment", lambda: targets.fitted("sample").subgroups("drug"),
     DataError, "The treatment is made from drug"),
    ("subgroups of the status", lambda: cohort.timed(survey=None).fit(None).subgroups("event"),
     DataError, "The outcome is made from event"),
    *[
        (f"{name} with margins", lambda name=name: getattr(targets.fitted("margins"), name)("age"),
         DataError, "does not apply with Margins")
        for name in ("projection", "plot_effect", "subgroup_test", "plot_subgroups")
    ],
]
# fmt: on
