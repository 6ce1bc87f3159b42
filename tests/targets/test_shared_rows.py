"""A sample that is made of its target's rows."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import design
from tests.outcomes.cohort import COHORT, SURVEY, build

census = drs.SurveyDesign.census
RNG = np.random.default_rng(0)
OWN = SURVEY.assign(y=RNG.normal(size=len(SURVEY)), statin=RNG.integers(0, 2, len(SURVEY)))
FEW = "sex + diabetes + smoker"


def shuffled(frame, share=1.0):
    return frame.sample(frac=share, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize(
    ("sample", "survey", "terms"),
    [
        (OWN, OWN, "1"),
        (shuffled(OWN, 0.3), OWN, FEW),
        (shuffled(OWN, 0.3)[["y", "statin", "age", "hdl"]], SURVEY, "age + hdl"),
        (OWN.sample(300, random_state=0)[["y", "statin", "sex"]], SURVEY, "sex"),
        (shuffled(OWN)[["y", "statin", "sex", "diabetes", "smoker"]], SURVEY, FEW),
        (shuffled(OWN.assign(hdl=OWN["hdl"] + 0.01), 0.5), OWN, FEW),
    ],
    ids=["itself", "subset", "covariates alone", "index", "reordered", "a column recoded"],
)
def test_a_survey_is_recognised_in_its_sample(sample, survey, terms):
    with pytest.warns(drs.DataWarning, match="share rows"):
        build("y", sample, terms, survey=design(survey))


def test_so_are_arrays_and_the_treated():
    x = OWN[["age", "diabetes"]].to_numpy()
    with pytest.warns(drs.DataWarning, match="share rows"):
        drs.DRSurveyModel(OWN["y"].values, x, None, x, OWN["weight"].values)
    treated = shuffled(COHORT.query("statin == 1"))[["age", "sex", "diabetes"]]
    with pytest.warns(drs.DataWarning, match="share rows"):
        build("admissions", survey=census(treated, sampled=True))


@pytest.mark.parametrize("terms", ["sex", FEW, "age + sex", "age + hdl"])
def test_independent_halves_are_not_shared_whatever_their_record_numbers(terms):
    first, second = (
        OWN.iloc[k::2].sort_values("sex").reset_index(drop=True).reset_index(names="id")
        for k in (0, 1)
    )
    build("y", first, terms, survey=drs.SurveyDesign(second, "weight"))


def test_a_table_of_population_cells_is_not_shared():
    cells = SURVEY.groupby(["age", "sex", "smoker"])["weight"].sum().reset_index()
    build("y", OWN.head(200), "age + sex + smoker", survey=drs.SurveyDesign(cells, "weight"))


def test_the_remedies_give_the_variance_of_their_estimands():
    rng, village = np.random.default_rng(0), np.repeat(np.arange(60), 30)
    z, a = rng.normal(size=60)[village], rng.integers(0, 2, 1800)
    data = pd.DataFrame({"v": village, "z": z, "statin": a, "y": a * z + rng.normal(size=1800)})
    with pytest.warns(drs.DataWarning, match="share rows"):
        build("y", data, "z", survey=census(data[a == 1], sampled=True), groups="v")
    noise = np.sqrt(4 / 1800)
    rows = build("y", data, "z", survey=census(data[a == 1]), groups="v", weighting="joint").fit()
    assert rows.bse["ATE"] == pytest.approx(noise, rel=0.25)
    whole = build("y", data, "z", survey=None, groups="v").fit()
    assert whole.bse["ATE"] == pytest.approx(np.hypot(noise, z.std() / np.sqrt(60)), rel=0.25)
