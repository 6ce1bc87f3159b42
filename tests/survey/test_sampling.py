import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from drsurvey.survey import SurveyDesign
from tests.survey.surveys import jackknife, small_survey

NESTED = {"strata": "stratum", "psu": "psu"}
FRAME = small_survey()
LONELY = small_survey((2, 1, 4, 1, 3))
REPS, SCALES = jackknife(FRAME)
DESIGNS = {
    "weights": lambda: SurveyDesign(FRAME, "weight"),
    "strata": lambda: SurveyDesign(FRAME, "weight", strata="stratum"),
    "nested": lambda: SurveyDesign(FRAME, "weight", **NESTED),
    "fpc": lambda: SurveyDesign(FRAME, "weight", **NESTED, fpc=2 + 2 * FRAME["stratum"]),
    "certainty": lambda: SurveyDesign(LONELY, "weight", **NESTED, lonely_psu="certainty"),
    "adjust": lambda: SurveyDesign(LONELY, "weight", **NESTED, lonely_psu="adjust", fpc=0.3),
    "average": lambda: SurveyDesign(LONELY, "weight", **NESTED, lonely_psu="average"),
    "replicates": lambda: SurveyDesign(
        FRAME, "weight", replicates=REPS, replicate_method="jkn", replicate_scales=SCALES
    ),
}


def some_rows(design):
    rows = np.flatnonzero(design.data["age"] > 35)
    return rows, design.data[["age", "smoker"]].to_numpy()[rows]


def sampling_of(design, rows):
    return design.plan.sampling(design.weights, rows)


@pytest.mark.parametrize("name", DESIGNS)
def test_resampled_totals_have_the_design_covariance(name):
    design = DESIGNS[name]()
    rows, u = some_rows(design)
    sampling = sampling_of(design, rows)
    rng, draws = np.random.default_rng(0), 6000
    errors = np.array([sampling.resample(rng) - sampling.weights for _ in range(draws)]) @ u
    products = errors[:, :, None] * errors[:, None, :]
    expected = sampling.cov(u)
    assert (abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(draws)).all()
    assert (abs(products.mean(axis=0) - expected) < 4 * products.std(axis=0) / np.sqrt(draws)).all()


@pytest.mark.parametrize("name", DESIGNS)
def test_rows_left_out_count_as_zeros(name):
    design = DESIGNS[name]()
    rows, u = some_rows(design)
    padded = np.zeros((len(design.data), 2))
    padded[rows] = u
    everyone = sampling_of(design, np.arange(len(padded)))
    assert_allclose(sampling_of(design, rows).cov(u), everyone.cov(padded))
    assert_allclose(sampling_of(design, rows[::-1]).cov(u[::-1]), everyone.cov(padded))
    assert sampling_of(design, rows).df() == everyone.df(padded[:, 0] > 0)


@pytest.mark.parametrize("name", DESIGNS)
def test_sampling_pickles_without_pandas(name):
    design = DESIGNS[name]()
    rows, u = some_rows(design)
    stored = pickle.dumps(sampling_of(design, rows))
    assert b"pandas" not in stored
    assert_allclose(pickle.loads(stored).cov(u), sampling_of(design, rows).cov(u))


def test_weights_alone_give_the_uncentred_sum_of_squares():
    sampling = sampling_of(SurveyDesign({"w": [2.0, 3.0, 5.0]}, "w"), np.array([0, 2]))
    assert sampling.is_poisson
    assert_allclose(sampling.cov(np.array([[1.0, 2.0], [1.0, -1.0]])), [[29, -17], [-17, 41]])
    assert sampling.df() == 1


def test_any_other_design_is_not_poisson():
    rows = np.arange(5)
    assert [name for name in DESIGNS if sampling_of(DESIGNS[name](), rows).is_poisson] == [
        "weights"
    ]
    assert not sampling_of(SurveyDesign(FRAME, "weight", fpc=0.1), rows).is_poisson


def test_the_jackknife_of_a_total_is_its_linearisation():
    rows, u = some_rows(DESIGNS["nested"]())
    nested, replicated = (sampling_of(DESIGNS[name](), rows) for name in ("nested", "replicates"))
    assert_allclose(replicated.cov(u), nested.cov(u))
    assert replicated.df() == nested.df() == 11 - 4


@pytest.mark.parametrize("name", ["nested", "replicates"])
def test_degrees_of_freedom_count_only_strata_with_rows(name):
    sampling = sampling_of(DESIGNS[name](), np.arange(len(FRAME)))
    assert sampling.df((FRAME["stratum"] == 2).to_numpy()) == 3
    assert sampling.df(np.zeros(len(FRAME), dtype=bool)) == 0
