"""Stateful transforms predict with the state of the fit, however they are reached."""

import pickle

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import drsurvey as drs
from drsurvey.data.formulas import transforms
from tests.fits import loaded, saved
from tests.people import SAMPLE, SURVEY, model


class Centred:
    def memorize_chunk(self, x):
        self.middle = np.mean(x)

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x - self.middle


class Ranked(Centred):
    def memorize_chunk(self, x):
        self.seen = np.sort(x)

    def transform(self, x):
        return np.searchsorted(self.seen, x) / len(self.seen)


NAMES = {
    "patsy": patsy,
    "pt": patsy,
    "spline": patsy.bs,
    "centred": patsy.stateful_transform(Centred),
    "ranked": patsy.stateful_transform(Ranked),
}
NEW = SAMPLE.iloc[:3]


def fit(term):
    return model(f"y ~ {term}", names=NAMES).fit(penalty=None)


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("patsy.bs(age, df=4)", "bs(age, df=4)"),
        ("pt.cr(age, df=4, constraints='center')", "cr(age, df=4, constraints='center')"),
        ("spline(age, df=4)", "bs(age, df=4)"),
        ("patsy.builtins.standardize(age)", "standardize(age)"),
        ("centred(age)", "center(age)"),
        (
            "I(centred(age) * center(hdl) * centred(grade))",
            "I(center(age) * center(hdl) * center(grade))",
        ),
    ],
)
def test_it_predicts_as_the_built_in_one_also_after_saving_and_pickling(term, plain):
    results, expected = fit(term), fit(plain).predict().iloc[:3]
    assert_allclose(results.predict(NEW), expected)
    assert_allclose(loaded(saved(results), namespace=NAMES).predict(NEW), expected)
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(NEW), expected)


def test_a_transform_that_keeps_the_data_predicts_until_the_rows_are_gone():
    results, both = fit("ranked(hdl)"), np.r_[SAMPLE["hdl"], SURVEY["hdl"]]
    assert_allclose(results.model.exog[:3, 1], [(both < x).mean() for x in NEW["hdl"]])
    assert_allclose(results.predict(NEW), results.predict().iloc[:3])
    with pytest.raises(drs.DataError, match="state of Ranked was not saved"):
        loaded(saved(results), namespace=NAMES).predict(NEW)


@pytest.mark.parametrize("term", ["bs(age, 5)", "cr(age, 4, constraints='center')", "cc(age, 4)"])
def test_a_spline_evaluated_in_chunks_is_the_same(term, monkeypatch):
    whole = model(f"y ~ {term}")
    monkeypatch.setattr(transforms, "_CHUNK", 101)
    assert_allclose(model(f"y ~ {term}").exog, whole.exog, rtol=0, atol=1e-14)
