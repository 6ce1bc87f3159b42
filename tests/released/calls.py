"""Calls across the public API of the first release, which every later one must answer alike.

`answers.json` holds what commit 7ae4cfd gave, written there by ``python -m tests.released.calls``.
It is never written again. Every fit names `cv` and `rng`, since defaults may improve.
"""

import io
import json
import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

import drsurvey as drs

ANSWERS = Path(__file__).with_name("answers.json")
SAMPLE, SURVEY = drs.datasets.make_example(rng=1)
SAMPLE = SAMPLE.iloc[::2].assign(
    patient=lambda f: np.arange(len(f)) // 3,
    visits=lambda f: (f["sbp"] // 20 - 3).clip(lower=0),
    arm=lambda f: np.where(f["severe_obesity"], "obese", "other"),
)
TERMS = "bs(age, df=4) + sex * diabetes + np.log(hdl) + race + smoker"
links = sm.families.links


def design(survey=SURVEY, **options):
    return drs.SurveyDesign(survey, "weight", **(options or {"strata": "stratum", "psu": "psu"}))


def replicated(method, **options):
    factors = np.random.default_rng(0).choice([0.5, 1.5], (len(SURVEY), 24))
    weights = SURVEY[["weight"]].to_numpy() * factors
    return design(replicates=weights, replicate_method=method, **options)


def model(outcome="sbp", sample=SAMPLE, terms=TERMS, **options):
    options = {"treatment": "severe_obesity", "survey": design(), **options}
    return drs.DRSurveyModel.from_formula(f"{outcome} ~ {terms}", sample, **options)


def binary(link=None, **options):
    return model("hypertension", family=sm.families.Binomial(link), **options)


def fit(built=None, *arguments, **options):
    return (built or model()).fit(*arguments, **{"cv": 5, "rng": 0, **options})


@cache
def usual():
    return fit()


@cache
def risks():
    return fit(binary())


def arrays(**options):
    names = ["age", "diabetes", "hdl"]
    parts = SAMPLE["sbp"], SAMPLE[names], SAMPLE["severe_obesity"], SURVEY[names], SURVEY["weight"]
    return drs.DRSurveyModel(*(part.to_numpy() for part in parts), **options)


def whole(results):
    return [
        results.summary_frame(),
        results.cov_params(),
        results.coefs,
        results.selected,
        results.diagnostics().drop(columns="residual"),
        [results.df_resid, results.nobs, results.nobs_survey, *(results.lam or ())],
    ]


def reloaded(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return drs.load(file)


def pooled():
    shuffled = (SAMPLE["hdl"].sample(frac=1, random_state=k).to_numpy() for k in range(3))
    frames = (SAMPLE.assign(hdl=SAMPLE["hdl"].where(SAMPLE["age"] < 70, s)) for s in shuffled)
    found = drs.pool([fit(model(sample=frame)) for frame in frames])
    return [found.summary_frame(), found.effect("ratio"), found.t_test("ATE = 7").pvalue]


def tests():
    one, joint = usual().t_test("ATE = 7"), usual().wald_test("mean_treated = 130, ATE = 8")
    return [usual().conf_int(0.1), usual().pvalues, one.tvalue, one.pvalue, joint.statistic]


def of_survey(estimate):
    return [estimate.estimate, estimate.std_err, estimate.df, estimate.nobs, estimate.n_missing]


def gaps():
    sample = SAMPLE.assign(hdl=SAMPLE["hdl"].where(SAMPLE.index % 30 > 0))
    survey = SURVEY.assign(age=SURVEY["age"].where(SURVEY.index % 40 > 0))
    return model(sample=sample, survey=design(survey))


FITS = {
    "scad": usual,
    "other folds": lambda: fit(cv=3, rng=7),
    "generator": lambda: fit(rng=np.random.default_rng(3)),
    "mcp": lambda: fit(None, "mcp"),
    "lasso": lambda: fit(None, "lasso"),
    "alasso": lambda: fit(None, "alasso"),
    "no penalty": lambda: fit(None, None),
    "one lam": lambda: fit(lam=0.03),
    "two lams": lambda: fit(binary(), lam=(0.08, 0.05)),
    "keep": lambda: fit(keep=["race", "smoker"]),
    "refit": lambda: fit(refit=True),
    "lqa": lambda: fit(solver="lqa"),
    "plain sandwich": lambda: fit(cov_kwds={"leverage": False}),
    "design variance": lambda: fit(cov_type="design"),
    "bootstrap": lambda: fit(None, None, cov_type="bootstrap", cov_kwds={"n_boot": 12}),
    "other variance": lambda: usual().get_robustcov_results("design"),
    "binomial": risks,
    "probit": lambda: fit(binary(links.Probit(), treatment_link=links.Probit())),
    "cloglog": lambda: fit(model(selection_link=links.CLogLog())),
    "poisson": lambda: fit(model("visits", family=sm.families.Poisson())),
    "gamma": lambda: fit(model(family=sm.families.Gamma(links.Log()))),
    "joint": lambda: fit(binary(weighting="joint")),
    "mean": lambda: fit(model(treatment=None)),
    "sample_only": lambda: fit(model(sample_only="~ creatinine")),
    "groups": lambda: fit(model(groups="patient")),
    "known size": lambda: fit(model(population_size=SURVEY["weight"].sum())),
    "labelled arms": lambda: fit(model(treatment="arm", treated="other")),
    "three formulas": lambda: fit(
        model(terms="age", treatment="I(bmi >= 35) ~ sex", selection="~ C(education, Sum)")
    ),
    "subset": lambda: fit(model(subset="age >= 40 and sex == 'female'", terms="age + hdl")),
    "missing values": lambda: fit(gaps()),
    "weights alone": lambda: fit(model(survey=design(scale_to=250_000))),
    "replicates": lambda: fit(model(survey=replicated("fay", fay_rho=0.5))),
    "arrays": lambda: fit(arrays(sample_only=SAMPLE[["creatinine"]].to_numpy())),
    "saved": lambda: reloaded(usual()),
    "saved with rows": lambda: reloaded(risks(), remove_data=False).get_robustcov_results(),
    "pickled": lambda: pickle.loads(pickle.dumps(usual())),
    "simulated": lambda: fit(drs.simulation.draw("S1", "continuous", rng=0).model()),
}
CALLS = {name: lambda make=make: whole(make()) for name, make in FITS.items()} | {
    "tests": tests,
    "balance": lambda: [usual().balance(), usual().weights.iloc[::100]],
    "predict": lambda: [
        risks().predict(SURVEY.iloc[:4], which)
        for which in ("effect", "treated", "control", "selection", "propensity")
    ],
    "scales": lambda: [risks().effect(s) for s in ("difference", "ratio", "odds_ratio")],
    "subgroups": lambda: [usual().subgroups("race"), risks().subgroups("sex", alpha=0.1)],
    "compare": lambda: [usual().compare().drop(columns=["data", "estimator", "note"])],
    "compare with the survey": lambda: [
        fit(model(survey=design(SAMPLE.assign(weight=90.0), fpc=0.01)), None)
        .compare(survey_outcomes=True)
        .drop(columns=["data", "estimator", "note"])
    ],
    "pool": pooled,
    "survey": lambda: [
        of_survey(design().mean("age")),
        of_survey(design().subset("age >= 65").total("diabetes")),
        of_survey(replicated("sdr").mean("hdl")),
        of_survey(design(strata="stratum", fpc=0.1).mean("hdl")),
    ],
    "study": lambda: [
        drs.simulation.run(1, "continuous", 1, rng=0).replications[["naive", "oracle", "n_sample"]]
    ],
}


def answer(call):
    """Each part of a call's answer, as labels and numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.DRSurveyWarning)
        parts = call()
    frames = (p if isinstance(p, pd.DataFrame | pd.Series) else np.ravel(p) for p in parts)
    return [pd.DataFrame(frame).astype(float).to_dict("split") for frame in frames]


def record(calls, path):
    lines = [f"{json.dumps(name)}: {json.dumps(answer(call))}" for name, call in calls.items()]
    with path.open("x", encoding="utf-8") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(CALLS, ANSWERS)
