"""Post-estimation counts people, not rows, under frequency weights."""

import numpy as np
import pytest

import drsurvey as drs
from tests.drawing import pyplot
from tests.outcomes.cohort import COHORT, SURVEY, build, timed

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
# Ten rows, under 1% of them, hold over 5% of the people.
HEAVY = np.arange(len(COHORT)) < 10
SAMPLE = COHORT.assign(n=np.where(HEAVY, 40, 1), hdl=COHORT["hdl"].mask(HEAVY))


@pytest.fixture(scope="module")
def results():
    return build("admissions", SAMPLE, "age", freq_weights="n").fit(None)


@pytest.mark.parametrize(
    "call",
    [
        lambda results: results.projection("~ hdl"),
        lambda results: results.placebo("hdl"),
        lambda results: results.subgroups((SAMPLE["sex"].mask(HEAVY), SURVEY["sex"])),
    ],
    ids=["projection", "placebo", "subgroups"],
)
def test_the_warning_of_a_missing_variable_counts_people(results, call):
    with pytest.warns(drs.DataWarning, match="is missing in 400 sample rows"):
        call(results)


def test_the_warning_of_a_level_that_the_survey_lacks_counts_people():
    sample = SAMPLE.assign(sex=SAMPLE["sex"].astype(object).mask(HEAVY, "other"))
    with pytest.warns(drs.DataWarning, match="Dropped 400 sample rows"):
        build("admissions", sample, "age + sex", freq_weights="n")
    results = build("admissions", sample, "age", freq_weights="n").fit(None)
    with pytest.warns(drs.DataWarning, match="Dropped 400 sample rows"):
        results.projection("~ sex")


def test_densities_are_those_of_the_repeated_rows(results):
    repeated = build("admissions", SAMPLE.loc[SAMPLE.index.repeat(SAMPLE["n"])], "age").fit(None)
    figures = [fit.plot_covariates("age") for fit in (results, repeated)]
    np.testing.assert_allclose(*(figure.axes[0].lines[0].get_xydata() for figure in figures))
    pyplot.close("all")


def test_pooling_counts_the_people_whose_statuses_differ():
    sample = SAMPLE.assign(years=SAMPLE["years"].mask(HEAVY, 0.5))
    fits = [
        timed(sample.assign(event=sample["event"].mask(HEAVY, status)), "age", freq_weights="n")
        for status in (0, 1)
    ]
    with pytest.raises(drs.DataError, match="imputing does not explain"):
        drs.pool([model.fit(None) for model in fits])
