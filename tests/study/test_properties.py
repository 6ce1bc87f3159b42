"""Seeded properties of the whole path, from frames to standard errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import Binomial, Gaussian, Poisson

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, model, numbers

FORMULAS = [
    ("y ~ bs(age, df=4) + sex * smoker + C(grade) + np.log(hdl)", Gaussian()),
    ("event ~ age + sex + C(grade) + hdl", Binomial()),
]


def shuffled_rows(frame, rng, common):
    return frame.iloc[rng.permutation(len(frame))]


def shuffled_columns(frame, rng, common):
    return frame[rng.permutation(frame.columns)]


def another_index(frame, rng, common):
    labels = rng.integers(0, 20, len(frame))
    choices = [labels, labels.astype(str), pd.to_datetime(labels), [labels, labels % 2]]
    return frame.set_axis(choices[rng.integers(len(choices))])


def other_dtypes(frame, rng, common):
    whole = ["int8", "uint16", "Int32", "float32", "Float64", "object", "string"]
    choices = {
        "age": whole,
        "grade": [*whole, "category"],
        "smoker": [*whole, "bool", "boolean"],
        "hdl": ["float32", "Float64", "object", "string"],
        "sex": ["object", "string", "category"],
    }
    return frame.astype({name: str(rng.choice(dtypes)) for name, dtypes in choices.items()})


def other_units(frame, rng, common):
    age, hdl = 10 ** common.uniform(-6, 9, 2)
    return frame.assign(age=(frame["age"] - 30.5) * age, hdl=frame["hdl"] * hdl)


def another_level_order(frame, rng, common):
    return frame.assign(
        sex=pd.Categorical(frame["sex"], common.permutation(["female", "male", "unused"])),
        grade=pd.Categorical(frame["grade"], common.permutation([1, 2, 3])),
    )


REARRANGED = [shuffled_rows, shuffled_columns, another_index, another_level_order]
CHANGES = {change.__name__: [change] for change in [*REARRANGED, other_units, other_dtypes]}
# Rescaled ages fit no integer dtype, so units and dtypes are combined with the rest in turn.
CHANGES["rearranged in other units"] = [*REARRANGED, other_units]
CHANGES["rearranged in other dtypes"] = [*REARRANGED, other_dtypes]


@pytest.fixture(scope="module", params=FORMULAS, ids=["continuous", "binary"])
def clean(request):
    formula, family = request.param
    return formula, family, numbers(model(formula, family=family))


@pytest.mark.parametrize("changes", CHANGES.values(), ids=CHANGES)
def test_the_form_of_the_frames_does_not_change_an_unpenalised_fit(clean, changes):
    formula, family, expected = clean
    for seed in range(3):
        frames, rng = [SAMPLE, SURVEY], np.random.default_rng(seed)
        for change in changes:
            # Units and level order are drawn alike for the two frames, the rest apart.
            common = rng.integers(2**32)
            frames = [change(frame, rng, np.random.default_rng(common)) for frame in frames]
        found = numbers(model(formula, *frames, family=family))
        np.testing.assert_allclose(found, expected, rtol=1e-7)


def degenerate_model(rng):
    """A model of a few rows, whose columns are often constant, sparse, tied or incomplete."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def column(kind, n):
        values = {
            "normal": rng.normal(size=n),
            "binary": rng.integers(0, 2, n) * 1.0,
            "rare": (rng.random(n) < 0.1) * 1.0,
            "constant": np.ones(n),
            "tied": rng.integers(0, 3, n) * 1e9,
            "heavy": rng.standard_cauchy(n) ** 3,
        }[kind]
        return np.where(rng.random(n) < pick(0, 0, 0.2), np.nan, values)

    kinds = ["normal", "normal", "binary", "rare", "constant", "tied", "heavy"]
    a, b, n, m = pick(*kinds), pick(*kinds), pick(2, 5, 12, 25, 40, 60), pick(2, 6, 20, 40)
    sample, survey = (
        pd.DataFrame({"a": column(a, k), "b": column(b, k), "g": rng.choice(["u", "v"], k)})
        for k in (n, m)
    )
    family, outcome = pick(
        (Gaussian(), pick(*kinds)), (Binomial(), pick("binary", "rare")), (Poisson(), "tied")
    )
    sample = sample.assign(
        y=column(outcome, n),
        t=pick(column("binary", n), column("binary", n), column("rare", n), sample["a"] > 0),
        z=column(pick(*kinds), n),
    )
    survey["w"] = pick(100.0, rng.lognormal(4, 2, m), np.r_[1e4, 50 * rng.integers(0, 2, m - 1)])
    clusters = pick({}, {}, {"psu": np.arange(m) % 2}, {"strata": "g", "lonely_psu": "adjust"})
    options = pick(
        {}, {}, {"treatment": None}, {"weighting": "joint"}, {"sample_only": "~ z"}, {"groups": "g"}
    )
    terms = pick("1", "a", "a + b", "a * g", "a * b + g", "bs(a, df=3)", "C(b) + I(a**2)")
    design = drs.SurveyDesign(survey, "w", **clusters)
    return model("y ~ " + terms, sample, design, family=family, **options)


@pytest.mark.parametrize("block", range(3))
def test_degenerate_frames_give_finite_standard_errors_or_one_of_our_errors(block):
    fitted = 0
    for seed in range(60 * block, 60 * (block + 1)):
        rng = np.random.default_rng(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", drs.DRSurveyWarning)
            try:
                results = degenerate_model(rng).fit(penalty=None if seed % 3 else "scad")
            except (drs.DataError, drs.ConvergenceError):
                continue
        assert np.isfinite([results.params, results.bse]).all(), seed
        fitted += 1
    assert fitted
