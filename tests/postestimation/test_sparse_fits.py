"""Post-estimation gives the same results with sparse sample-only columns as with dense ones."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import drsurvey as drs
from tests.codes import CODES, SAMPLE, SURVEY, model, of_arrays, sparsely
from tests.fits import loaded, saved

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")

MESSY = SAMPLE.assign(
    dx_none=0.0,
    dx_again=SAMPLE["dx3"],
    dx_sum=SAMPLE["dx1"] + SAMPLE["dx2"],
    dx5=SAMPLE["dx5"].where(SAMPLE.index % 100 > 0),
)


def same(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), 1e-8, 1e-8)


@cache
def pair():
    return model(sparsely(MESSY)).fit(), model(MESSY).fit()


METHODS = {
    "estimates": lambda fit: fit.summary_frame(),
    "coefs": lambda fit: fit.coefs,
    "balance": lambda fit: fit.balance(),
    "own rows": lambda fit: [fit.predict(which=w) for w in ("effect", "propensity", "selection")],
    "new rows": lambda fit: fit.predict(MESSY),
    "subgroups": lambda fit: fit.subgroups("sex"),
    "projection": lambda fit: fit.projection("~ age").summary_frame(),
    "placebo": lambda fit: fit.placebo("bmi"),
    "sensitivity": lambda fit: fit.sensitivity(benchmark="dx0").benchmarks,
    "bootstrap": lambda fit: fit.get_robustcov_results("bootstrap", n_boot=4).bse,
    "pickle": lambda fit: pickle.loads(pickle.dumps(fit)).weights,
}


@pytest.mark.parametrize("method", METHODS)
def test_post_estimation_gives_the_same_results(method):
    same(*map(METHODS[method], pair()))


@pytest.mark.parametrize(
    "options",
    [
        {"freq_weights": "people", "groups": "patient"},
        {"formula": "Surv(time, event) ~ age", "horizon": 1},
        {"survey": drs.Margins({"age": 50, "sex": {"f": 0.5, "m": 0.5}})},
        {"survey": drs.SurveyDesign.census(SURVEY)},
    ],
    ids=["frequencies and groups", "times", "margins", "census"],
)
def test_other_outcomes_and_targets_have_the_same_estimates(options):
    found, expected = (model(f, **options).fit(lam=0.05) for f in (sparsely(MESSY), MESSY))
    same(found.summary_frame(), expected.summary_frame())
    same(loaded(saved(found, remove_data=False)).predict(), expected.predict())


@pytest.mark.parametrize("remove_data", [True, False])
def test_a_saved_fit_predicts_for_sparse_rows(remove_data):
    found, expected = pair()
    again = loaded(saved(found, remove_data=remove_data))
    same(again.predict(sparsely(MESSY)), expected.predict(MESSY))


def test_saved_rows_stay_sparse():
    found, expected = (saved(fit, remove_data=False) for fit in pair())
    assert 2 * len(found) < len(expected)
    assert (loaded(found).model.exog != pair()[0].model.exog).nnz == 0
    assert saved(loaded(found), remove_data=False) == found


def test_a_fit_of_arrays_takes_scipy_rows_and_allows_post_estimation():
    codes = SAMPLE[CODES].to_numpy()
    found, expected = (of_arrays(z).fit(lam=0.05) for z in (sparse.csr_array(codes), codes))
    rows = SAMPLE[["age", "bmi", *CODES]].to_numpy()
    same(found.predict(sparse.csr_array(rows)), expected.predict())
    same(*(fit.projection("~ age").params for fit in (found, expected)))
