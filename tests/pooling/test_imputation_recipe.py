"""The manual's way to impute, on data whose effect varies with the imputed variable."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.imputation.mice import MICEData

import drsurvey as drs
from tests.project.test_manual import blocks

# statsmodels' MICE uses parts of pandas and of itself that are being retired.
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels.imputation")


def imputations(*args, rng, **options):
    namespace = {}
    exec(blocks(Path(__file__).parents[2] / "docs" / "imputation.md")[0], namespace)
    if "rng" in inspect.signature(MICEData).parameters:
        options["rng"] = rng
    else:
        np.random.seed(rng.integers(2**31))  # noqa: NPY002
    return namespace["imputations"](*args, cycles=1, **options)


def estimate(rng, predictors, within, n=10_000):
    """The population's effect is 1 + 2 x, with x of mean zero. The sample's x is higher."""
    x, z = rng.normal([[0.5], [0]], 1, (2, n))
    t = (rng.random(n) < expit(0.5 * x + 0.3 * z)).astype(int)
    y = x + z + t * (1 + 2 * x) + rng.normal(size=n)
    sample = pd.DataFrame({"x": x, "z": z, "t": t, "y": y, "ty": t * y})
    sample["x"] = sample["x"].mask(rng.random(n) < expit(z))
    survey = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "w": 100.0})
    options = {"treatment": "t", "survey": drs.SurveyDesign(survey, "w")}
    fits = [
        drs.DRSurveyModel.from_formula("y ~ x + z", completed, **options).fit(penalty=None)
        for completed in imputations(sample, ["x"], predictors, 2, within, rng=rng)
    ]
    return drs.pool(fits).params["ATE"]


def test_imputing_within_arms_removes_the_bias_of_one_model_for_both():
    rng = np.random.default_rng(0)
    apart = [estimate(rng, ["z", "y"], "t") for _ in range(6)]
    assert np.mean(apart) == pytest.approx(1, abs=0.06)
    assert abs(estimate(rng, ["z", "y", "t", "ty"], None) - 1) > 0.15


def test_the_helper_takes_any_names_levels_and_index_and_fills_only_the_gaps():
    rng, sample = np.random.default_rng(0), drs.datasets.make_example()[0][:300]
    frame = sample.rename(columns={"hdl": "HDL (mg/dL)"}).set_axis(np.arange(300) // 2)
    gaps = ["HDL (mg/dL)", "creatinine"]
    frame[gaps] = frame[gaps].mask(rng.random((300, 2)) < 0.2)
    before, known = frame.copy(), frame.notna().to_numpy()
    first, second = imputations(frame, gaps, ["education", "race", "sbp"], 2, "sex", rng=rng)
    assert frame.equals(before) and not first.equals(second) and first.notna().all(axis=None)
    assert (first.to_numpy()[known] == frame.to_numpy()[known]).all()
    with pytest.raises(ValueError, match="Only the columns in gaps"):
        next(imputations(frame, gaps[:1], gaps[1:], 1, rng=rng))
