"""A small sample with diagnosis codes, held as sparse columns or as dense ones."""

import warnings

import numpy as np
import pandas as pd

import drsurvey as drs

CODES = [f"dx{k}" for k in range(24)]


def _draw(n=500):
    rng = np.random.default_rng(3)
    codes = 1.0 * (rng.random((n, len(CODES))) < np.linspace(0.15, 0.03, len(CODES)))
    sample, survey = (
        pd.DataFrame(
            {
                "age": rng.normal(mean, 10, size),
                "sex": rng.choice(["f", "m"], size),
                "bmi": rng.normal(27, 4, size),
            }
        )
        for mean, size in ((52, n), (50, 200))
    )
    sample["t"] = 1 * (rng.random(n) < 0.4 + 0.25 * codes[:, 0])
    sample["y"] = sample["t"] + sample["age"] / 10 + 2 * codes[:, 0] + rng.normal(size=n)
    sample["event"], sample["time"] = 1 * (rng.random(n) < 0.7), rng.exponential(size=n)
    sample["people"], sample["patient"] = rng.integers(0, 3, n), np.arange(n) // 2
    sample["lab"] = rng.normal(1e6, 1, n)
    return sample.join(pd.DataFrame(codes, columns=CODES)), survey.assign(weight=100.0)


SAMPLE, SURVEY = _draw()


def sparsely(frame, kind=float):
    codes = [name for name in frame if name.startswith("dx")]
    return frame.astype(dict.fromkeys(codes, kind)).astype(
        dict.fromkeys(codes, pd.SparseDtype(kind, kind(0)))
    )


def model(sample, extra="", **options):
    terms = " + ".join(name for name in sample if name.startswith("dx"))
    options = {
        "formula": "y ~ age + sex",
        "treatment": "t",
        "survey": drs.SurveyDesign(SURVEY, "weight"),
        **options,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.DRSurveyWarning)
        return drs.DRSurveyModel.from_formula(
            data=sample, sample_only=f"~ {terms}{extra}", **options
        )


def of_arrays(codes):
    shared = ["age", "bmi"]
    return drs.DRSurveyModel(
        SAMPLE["y"],
        SAMPLE[shared],
        SAMPLE["t"],
        SURVEY[shared],
        SURVEY["weight"],
        sample_only=codes,
    )
