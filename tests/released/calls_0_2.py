"""Calls across what release 0.2.0 added, which every later release must answer alike.

`answers_0_2.json` holds what commit 1b6b3bd gave, written there by
``python -m tests.released.calls_0_2``. An answer changes only for a correction that the changelog
lists.
"""

from functools import cache

import numpy as np
import pandas as pd

import drsurvey as drs
from tests.released import calls
from tests.released.calls import SURVEY, design, fit, reloaded, whole

ANSWERS = calls.ANSWERS.with_name("answers_0_2.json")
COHORT = drs.datasets.make_cohort(rng=1)[0].iloc[::3].reset_index(drop=True)
SAMPLE = calls.SAMPLE.iloc[:1500].reset_index(drop=True)
SAMPLE = SAMPLE.assign(
    n=1 + SAMPLE.index % 4,
    diet=np.array(["usual", "salt", "fat"])[SAMPLE.index % 3],
    gappy=SAMPLE["sbp"].where(SAMPLE.index % 11 > 0),
    code=np.array(["021", "250.0", "250.00", "401"])[SAMPLE.index * 7 % 4],
)
COHORT = COHORT.assign(n=1 + COHORT.index % 3, clinic=COHORT.index % 60)
TERMS = "age + sex * diabetes + np.log(hdl) + race"
TABLE = {"age": 47.2, "sex": {"female": 0.51, "male": 0.49}, "diabetes": 0.11}
census = drs.SurveyDesign.census


def model(outcome="sbp", terms=TERMS, sample=SAMPLE, **options):
    return calls.model(outcome, sample, terms, **options)


def cohort(outcome="Surv(years, event)", **options):
    return model(outcome, "age + sex + diabetes", COHORT, treatment="statin", **options)


def register():
    return pd.concat([SAMPLE, SURVEY, SURVEY])[SURVEY.columns[:7]]


def sparse_codes():
    codes = np.random.default_rng(0).random((len(SAMPLE), 25)) < 0.04
    columns = {
        f"dx{k}": pd.arrays.SparseArray(1.0 * c, fill_value=0) for k, c in enumerate(codes.T)
    }
    return model(sample=SAMPLE.assign(**columns), sample_only="~ " + " + ".join(columns))


@cache
def default():
    return model().fit()


@cache
def folded():
    return fit(model())


@cache
def risk():
    return fit(cohort(horizon=5, family="binomial"))


@cache
def arms():
    return fit(model(treatment="diet", reference="usual"))


@cache
def counted():
    return fit(model("hypertension", family="binomial", freq_weights="n"))


@cache
def pooled():
    shuffled = (SAMPLE["hdl"].sample(frac=1, random_state=k).to_numpy() for k in range(3))
    frames = (SAMPLE.assign(hdl=SAMPLE["hdl"].where(SAMPLE["age"] < 70, s)) for s in shuffled)
    return drs.pool([fit(model(sample=frame)) for frame in frames])


def normal():
    results = fit(model())
    results.use_t = False
    return results


def sensitivity(results, **options):
    found = results.sensitivity(0.05, 0.02, **options)
    return [found.summary_frame(), found.benchmarks, found.conf_int(0.1)]


def projection(results, formula):
    found = results.projection(formula)
    return [found.summary_frame(), found.wald_test_terms(), found.predict_frame(SURVEY.iloc[:3])]


def numbers(table):
    return [table.select_dtypes("number").reset_index(drop=True)]


def flat(table):
    return table.set_axis([str(label) for label in table.index])


BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 6}}
FITS = {
    "default": default,
    "default, binomial": lambda: model("hypertension", family="binomial").fit(),
    "default, alasso": lambda: model().fit("alasso"),
    "default, groups": lambda: model(groups="patient").fit(),
    "default, sample_only": lambda: model(sample_only="~ creatinine").fit(),
    "default, its lam again": lambda: model().fit(lam=default().lam),
    "default, three arms": lambda: model(treatment="diet", reference="usual").fit(),
    "default, sparse": lambda: sparse_codes().fit(),
    "default, risk": lambda: cohort(horizon=5).fit(),
    "default, frequencies": lambda: model(freq_weights="n").fit(),
    "normal intervals": normal,
    "risk": risk,
    "other cause": lambda: fit(cohort("years", status="event", horizon=4, cause=2), None),
    "rmst": lambda: fit(cohort(horizon=5, measure="rmst", groups="clinic")),
    "risk, bootstrap": lambda: fit(cohort(horizon=5), None, **BOOTSTRAP),
    "rate": lambda: fit(cohort("admissions", exposure="years_enrolled")),
    "offset": lambda: fit(
        model("admissions", "age + offset(np.log(years_enrolled))", COHORT, treatment="statin")
    ),
    "missing outcomes": lambda: fit(model("gappy", sample_only="~ creatinine")),
    "frequencies": counted,
    "frequencies, no penalty": lambda: fit(model(freq_weights="n", groups="patient"), None),
    "frequencies, bootstrap": lambda: fit(model(freq_weights="n"), None, **BOOTSTRAP),
    "frequencies, design variance": lambda: fit(model(freq_weights="n"), None, cov_type="design"),
    "frequencies, risk": lambda: fit(cohort(horizon=5, freq_weights="n")),
    "frequencies, no survey": lambda: fit(model(freq_weights="n", survey=None)),
    "census": lambda: fit(model(survey=census(register()))),
    "census, mean": lambda: fit(model(treatment=None, survey=census(register()))),
    "small census": lambda: fit(model(survey=census(SURVEY.iloc[:900]))),
    "sampled census": lambda: fit(model(survey=census(SURVEY, sampled=True))),
    "margins": lambda: fit(model(terms="age + sex + diabetes", survey=drs.Margins(TABLE))),
    "no survey": lambda: fit(model(survey=None, subset="age >= 30")),
    "log link": lambda: fit(model(selection_link="log")),
    "three arms": arms,
    "trimmed": lambda: folded().trimmed(400),
    "dot": lambda: fit(model(terms=". - hdl - education")),
    "codes as text": lambda: fit(model(sample_only="~ I(code == '250.0') + code.str[:1]"), None),
    "three-valued query": lambda: fit(
        model(subset="gappy > 120 or sex == 'male'", survey=None), None
    ),
    "saved risk": lambda: reloaded(risk(), remove_data=False).get_robustcov_results(),
}
CALLS = {name: lambda make=make: whole(make()) for name, make in FITS.items()} | {
    "curve": lambda: [risk().curve([0.5, 2, 5]), risk().hazards],
    "pairwise": lambda: [arms().effect("ratio", pairwise=True), arms().wald_test().pvalue],
    "predict arms": lambda: [arms().predict(SURVEY.iloc[:3], w) for w in ("effect", "propensity")],
    "weights of frequencies": lambda: [counted().weights.iloc[::150], counted().balance()],
    "sensitivity": lambda: sensitivity(folded(), benchmark=["age", "sex"]),
    "sensitivity of a risk": lambda: sensitivity(risk(), rho=0.5),
    "sensitivity of frequencies": lambda: sensitivity(counted(), benchmark="age"),
    "placebo": lambda: [folded().placebo(["smoker", "education"])],
    "placebo of frequencies": lambda: [counted().placebo("smoker")],
    "projection": lambda: projection(folded(), "~ bs(age, df=3) + sex"),
    "subgroups of arms": lambda: [flat(arms().subgroups("sex")), arms().subgroup_test("sex")],
    "subgroups of frequencies": lambda: [counted().subgroups("race")],
    "compare arms": lambda: numbers(arms().compare()),
    "compare frequencies": lambda: numbers(counted().compare()),
    "pooled": lambda: [
        pooled().subgroups("sex"),
        pooled().placebo("smoker"),
        *projection(pooled(), "~ age"),
        *sensitivity(pooled()),
    ],
    "crossed strata": lambda: [
        calls.of_survey(design(strata=["stratum", "sex"], psu="psu").mean("age"))
    ],
}

if __name__ == "__main__":
    calls.record(CALLS, ANSWERS)
