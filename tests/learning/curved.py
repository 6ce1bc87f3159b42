"""Small data whose outcome, treatment and selection are curved in x. The true effect is 1."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import drsurvey as drs

ONCE = {"n_folds": 3, "n_repeats": 1}


def draw(n=900, m=600, seed=0):
    rng = np.random.default_rng(seed)

    def people(size):
        columns = {"x": rng.normal(size=size), "z": rng.normal(size=size)}
        return pd.DataFrame({**columns, "sex": rng.choice(["f", "m"], size)})

    pool = people(4 * n)
    sample = pool[rng.random(4 * n) < expit(abs(pool["x"]) - 1)].head(n).reset_index(drop=True)
    x, lab = sample["x"], rng.normal(size=n)
    a = 1 * (rng.random(n) < expit(1.5 * abs(x) - 1.5))
    signal = 3 * abs(x) + sample["z"] * (sample["sex"] == "m") + a
    time, end = rng.exponential(np.exp(2 - signal / 2)), rng.exponential(6, n)
    sample = sample.assign(
        a=a,
        lab=lab,
        y=signal + 0.5 * rng.normal(size=n),
        sick=1 * (rng.random(n) < expit(signal - 3)),
        visits=rng.poisson(np.exp(signal / 3)),
        years=rng.uniform(0.5, 2, n),
        time=np.minimum(time, end),
        event=1 * (time < end),
        arm=np.where(a, "c", rng.choice(["a", "b"], n)),
        site=rng.integers(0, 60, n),
    )
    return sample, people(m).assign(w=rng.uniform(50, 150, m), psu=np.arange(m) % 30)


SAMPLE, SURVEY = draw()


def design(survey=SURVEY):
    return drs.SurveyDesign(survey, "w", psu="psu")


def model(formula="y ~ x + z + sex", sample=SAMPLE, **options):
    options = {"treatment": "a", "survey": design(), **options}
    return drs.DRSurveyModel.from_formula(formula, sample, **options)


def fit(of=None, learner="auto", **options):
    return (of or model()).fit(learner=learner, **{"crossfit_kwds": ONCE, **options})


@cache
def fitted():
    return fit()
