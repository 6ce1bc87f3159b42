"""Small clean frames, and short ways to fit them."""

import numpy as np
import pandas as pd
import patsy

import drsurvey as drs

FORMULA = "y ~ age + I(age**2) + sex + C(grade) + smoker + np.log(hdl)"


def _people(rng, n, older):
    return pd.DataFrame(
        {
            "age": rng.integers(20, 75, n) + rng.integers(0, older + 1, n),
            "sex": rng.choice(["female", "male"], n),
            "grade": rng.integers(1, 4, n),
            "smoker": rng.integers(0, 2, n),
            "hdl": rng.lognormal(3.9, 0.25, n).round(1),
        }
    )


def _draw():
    rng = np.random.default_rng(0)
    sample, survey = _people(rng, 300, older=5), _people(rng, 240, older=0)
    sample["lab"] = rng.normal(1, 0.3, 300).round(2)
    sample["t"] = rng.binomial(1, 0.35 + 0.2 * sample["smoker"])
    sample["y"] = (100 + 0.4 * sample["age"] + 5 * sample["t"] + rng.normal(0, 8, 300)).round(1)
    sample["event"] = (sample["y"] > 122).astype(int)
    survey["w"] = rng.uniform(50, 150, 240).round(2)
    survey["stratum"], survey["psu"] = np.arange(240) % 8, np.arange(240) // 8 % 3
    return sample, survey


SAMPLE, SURVEY = _draw()


def design(survey=SURVEY):
    return drs.SurveyDesign(survey, "w", strata="stratum", psu="psu")


def model(formula=FORMULA, sample=SAMPLE, survey=SURVEY, names=None, **options):
    """A model whose formula sees `names`, as if they were the caller's variables."""
    survey = survey if isinstance(survey, drs.SurveyDesign) else design(survey)
    env = patsy.EvalEnvironment([{"pd": pd, **(names or {})}])
    options = {"treatment": "t", "eval_env": env, **options}
    return drs.DRSurveyModel.from_formula(formula, sample, survey=survey, **options)


def study(*args, **options):
    return model(*args, **options)._analysis.study


def numbers(built):
    """The estimates and standard errors of an unpenalised fit."""
    results = built.fit(penalty=None)
    return np.r_[results.params, results.bse]


def assert_same(built, expected=None):
    expected = model() if expected is None else expected
    np.testing.assert_allclose(numbers(built), numbers(expected), rtol=1e-7)


def notes(found):
    return " ".join(note.text for note in found.notes)


def put(frame, column, value, rows=(3,)):
    """A copy of the frame with a value in some rows."""
    values = [value if i in rows else old for i, old in enumerate(frame[column])]
    return frame.assign(**{column: values})
