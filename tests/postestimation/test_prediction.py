import numpy as np
import pytest

import drsurvey as drs
from tests.toy import FAMILIES, toy


def fitted(data, **keywords):
    sample, survey = data.frames()
    model = drs.DRSurveyModel.from_formula(
        "y ~ bs(x1, df=4) + x2 + x3",
        sample,
        survey=drs.SurveyDesign(survey, "weight"),
        family=FAMILIES[data.kind],
        **{"treatment": "t", **keywords},
    )
    return sample, survey, model.fit()


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("weighting", ["conditional", "joint"])
def test_predictions_rebuild_the_weights_and_the_estimate(kind, weighting):
    data = toy(kind)
    _, survey, results = fitted(data, weighting=weighting)
    e = results.predict(which="propensity")
    weights = 1 / (results.predict(which="selection") * np.where(data.t, e, 1 - e))
    np.testing.assert_allclose(results.weights, weights, rtol=1e-9)
    own = np.where(data.t, results.predict(which="treated"), results.predict(which="control"))
    total = data.d @ results.predict(survey) + (weights * (2 * data.t - 1)) @ (data.y - own)
    assert results.params["ATE"] == pytest.approx(total / data.d.sum(), rel=1e-9)


def test_predictions_rebuild_a_population_mean():
    data = toy("binary")
    _, survey, results = fitted(data, treatment=None)
    correction = (data.y - results.predict()) @ (1 / results.predict(which="selection"))
    total = data.d @ results.predict(survey) + correction
    assert results.params["mean"] == pytest.approx(total / data.d.sum())


def test_new_rows_keep_their_index_and_the_fitted_knots():
    sample, _, results = fitted(toy())
    rows = sample.iloc[[7, 3, 100]]
    np.testing.assert_allclose(results.predict(rows), results.predict().loc[[7, 3, 100]])
    assert results.predict(rows).index.equals(rows.index)


def test_selection_needs_no_sample_only_column():
    sample, _, results = fitted(toy(), sample_only="~ x4")
    found = results.predict(sample.drop(columns="x4"), which="selection")
    np.testing.assert_allclose(found, results.predict(which="selection"))
