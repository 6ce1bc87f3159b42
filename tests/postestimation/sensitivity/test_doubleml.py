"""The bounds for the sample itself, beside those of DoubleML 0.11.4.

The stored values are the ``sensitivity_params`` of ``DoubleMLIRM`` after ``sensitivity_analysis``,
on the rows of nhefs.csv that have the outcome and on patsy's standardised columns of the terms. Its
learners were scikit-learn's ``LinearRegression()`` and ``LogisticRegression(C=np.inf, tol=1e-10,
max_iter=5000)``, without cross-fitting: ``set_sample_splitting((all_rows, all_rows))``.
"""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drsurvey as drs


@pytest.fixture(scope="module")
def fit(shared_data):
    smokers = pd.read_csv(shared_data / "nhefs.csv").dropna(subset=["wt82_71"])

    def to(terms):
        model = drs.DRSurveyModel.from_formula(
            f"wt82_71 ~ {terms}", smokers, treatment="qsmk", survey=None
        )
        return model.fit(None, cov_kwds={"leverage": False})

    return to


def test_with_saturated_models_the_two_estimators_are_one(fit):
    row = fit("sex * C(exercise)").sensitivity(0.2, 0.3, 0.8).summary_frame().loc["ATE"]
    assert_allclose(row[["low", "high"]], [-1.6826499446, 6.7404624099], rtol=1e-7)
    assert_allclose(row["robustness_value"], 0.16102506, rtol=1e-5)
    # DoubleML reports 0.5066 for the lower bound and 0.4942 for the upper.
    assert_allclose(row[["std_err_high", "std_err_low"]], [0.5066209174, 0.4941942187], rtol=1e-7)


def test_with_the_textbooks_terms_they_differ_as_little_as_their_estimates(fit):
    squared = (f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71"))
    terms = " + ".join([*squared, "sex + race + C(education) + C(exercise) + C(active)"])
    found = fit(terms).sensitivity(0.03, 0.03)
    assert_allclose(found.bounds, [2.8253219, 3.92120705], atol=0.05)
    assert_allclose(found.conf_int(), [2.04267666, 4.69544074], atol=0.05)
    assert_allclose(found.robustness_value, 0.17076254, atol=0.005)
