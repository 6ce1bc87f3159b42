"""The size of the placebo and subgroup tests, and the coverage of projections and their bands.

    python -m benchmarks.postestimation --draws 500

The sample has about 2,000 rows. The survey has 1,500, with unequal weights, in 30 strata of two
PSUs. The effect is quadratic in x1, linear in x2, and the same in the three levels of `group`. A
misspecified model omits a nonlinear term in x2. Prints the manual's table.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import drsurvey as drs
from benchmarks import replicate
from benchmarks.sample_only import nonlinearity

SCENARIOS = ["none", "outcome", "weighting"]
POPULATION, SURVEY = 60_000, 1500
FORMULA = "y ~ x1 + I(x1**2) + x2 + x3 + x4 + group"
COEFFICIENTS = {"Intercept": 1.0, "x1": 0.5, "x2": 0.3}
GRID = pd.DataFrame({"x1": np.linspace(-1.9, 1.9, 39)})


def curve(x1):
    """The CATE at x1, which is uniform from -2 to 2."""
    return 1 + 0.5 * x1 + 0.3 * (x1**2 - 4 / 3)


def people(score, x2, wrong, rng):
    """`score` is standard normal, and determines x1."""
    n = len(score)
    frame = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x3", "x4"])
    frame = frame.assign(x1=4 * ndtr(score) - 2, x2=x2, group=rng.choice(list("abc"), n))
    signal = 0.4 * (frame["x1"] + frame["x2"]) + 0.5 * nonlinearity(frame["x2"]) * (
        wrong == "outcome"
    )
    return frame.assign(
        measure=signal + rng.standard_normal(n), flag=1 * (rng.random(n) < expit(signal - 1))
    )


def draw(wrong, rng):
    x1, x2 = rng.standard_normal((2, POPULATION))
    kink = 0.4 * nonlinearity(x2) * (wrong == "weighting")
    chosen = rng.random(POPULATION) < expit(-3.5 + 0.3 * (4 * ndtr(x1) - 2) + 0.3 * x2 + kink)
    sample = people(x1[chosen], x2[chosen], wrong, rng)
    x1, x2, x3 = sample[["x1", "x2", "x3"]].to_numpy().T
    t = rng.random(len(x1)) < expit(-0.3 - 0.3 * x2 + 0.3 * x3 + kink[chosen])
    y = x1 + x2 + x3 + 0.5 * (sample["group"] == "a") + t * (curve(x1) + 0.3 * x2)
    y += 0.6 * nonlinearity(x2) * (1 + t) * (wrong == "outcome") + 1.5 * rng.standard_normal(len(t))
    psu = np.arange(SURVEY) % 60
    score = 0.2 * rng.standard_normal(60)[psu] + np.sqrt(0.96) * rng.standard_normal(SURVEY)
    survey = people(score, rng.standard_normal(SURVEY), wrong, rng)
    survey = survey.assign(weight=rng.uniform(15, 65, SURVEY), stratum=psu // 2, psu=psu)
    design = drs.SurveyDesign(survey, "weight", strata="stratum", psu="psu")
    data = sample.assign(y=y, t=t)
    return drs.DRSurveyModel.from_formula(FORMULA, data, treatment="t", survey=design)


def one_draw(_, wrong, rng):
    results = draw(wrong, rng).fit()
    line = results.projection("~ x1 + x2").summary_frame()
    covers = line["ci_lower"].lt(pd.Series(COEFFICIENTS)) & line["ci_upper"].gt(
        pd.Series(COEFFICIENTS)
    )
    fitted, true = results.projection("~ bs(x1, df=4)").predict_frame(GRID), curve(GRID["x1"])
    rejects = results.placebo(["measure", "flag"])["p_value"] < 0.05
    shares = {
        **{f"interval of `{name}` covers": covers[name] for name in COEFFICIENTS},
        "pointwise band covers, on average": true.between(
            fitted["ci_lower"], fitted["ci_upper"]
        ).mean(),
        "simultaneous band covers": true.between(fitted["band_lower"], fitted["band_upper"]).all(),
        "subgroup test rejects": results.subgroup_test("group")["p_value"].iloc[0] < 0.05,
        "continuous placebo rejects": rejects["measure"],
        "binary placebo rejects": rejects["flag"],
    }
    # A resumed run checks its checkpoint by ci_lower.
    mark = {"ci_lower": line["ci_lower"].iloc[0]}
    return {name: ({"share": float(share), **mark}, 0.0) for name, share in shares.items()}


if __name__ == "__main__":
    arguments = replicate.parser(__doc__).parse_args()
    from benchmarks import postestimation

    scenarios = [(wrong,) for wrong in SCENARIOS]
    frame = replicate.run("postestimation", postestimation.one_draw, None, scenarios, arguments)
    shares = frame.groupby(["interval", "scenario"], sort=False)["share"].mean().unstack()
    names = frame["interval"].unique()
    rows = [[name, *(f"{share:.1%}" for share in shares.loc[name])] for name in names]
    failed = arguments.draws - frame.groupby("scenario")["draw"].nunique()
    replicate.print_table(
        ["misspecified models", *SCENARIOS], [*rows, ["failed fits", *map(str, failed)]]
    )
