"""The errors and warnings of times, rates, frequencies and missing outcomes."""

import numpy as np
import pandas as pd

import drsurvey as drs
from drsurvey.exceptions import (
    ConvergenceError,
    DataError,
    DataWarning,
    MissingDataWarning,
    OverlapWarning,
)
from tests.fits import loaded, saved
from tests.outcomes.cohort import COHORT, build, counted, risk, timed

YEARS, EVENT, TREATED = COHORT["years"], COHORT["event"], COHORT["statin"] == 1
DATES = pd.Timestamp("2015-01-01") + pd.to_timedelta((YEARS * 365).round(), "D")
GAPS = COHORT.assign(admissions=COHORT["admissions"].where(COHORT.index % 5 > 0))
SMOKING = TREATED & (COHORT["smoker"] == 1)
ALONE = COHORT.assign(admissions=COHORT["admissions"].mask(SMOKING & (SMOKING.cumsum() > 1)))
WORDS = COHORT.assign(st=np.array(["Alive", "Stroke", "Died"])[EVENT])
MIXED = WORDS.assign(st=WORDS["st"].mask((COHORT.index < 400) & (EVENT == 2), "died"))
CAPPED = COHORT.assign(py=YEARS.clip(0.01, 5), oncology_years=2 + YEARS.clip(0, 3))
DIABETIC = COHORT["diabetes"] == 1
CUT_SHORT = COHORT.assign(
    years=YEARS.mask(DIABETIC & (YEARS > 3), 3), event=EVENT.mask(DIABETIC & (YEARS > 3), 0)
)
SPARED = COHORT.assign(
    event=EVENT.mask(DIABETIC & TREATED, 0),
    admissions=COHORT["admissions"].mask(DIABETIC & TREATED, 0),
)


def by_status(*statuses):
    return [build("years", status=status, horizon=5).fit(None) for status in statuses]


def by_cell(outcome, **options):
    by = COHORT.assign(y=COHORT["hdl"] / 1000).groupby(["statin", "sex", "diabetes"])["y"]
    cells = by.agg(y="mean", n="size").reset_index()
    return build(outcome, cells, "sex + diabetes", freq_weights="n", **options)


def with_first(column, value):
    return COHORT.assign(**{column: COHORT[column].astype(float).where(COHORT.index > 0, value)})


# fmt: off
CASES = [
    ("negative time", lambda: timed(with_first("years", -1)),
     DataError, r"time years is negative or infinite in 1 row \(index 0\)"),
    ("missing time", lambda: timed(with_first("years", np.nan)),
     DataError, "time years is missing in 1 row.*last seen.*Do not impute"),
    ("dates", lambda: timed(COHORT.assign(years=DATES)), DataError, "holds dates.*dt.days"),
    ("dates as text", lambda: timed(COHORT.assign(years=DATES.dt.strftime("%d/%m/%Y"))),
     DataError, "holds dates"),
    ("dates as numbers",
     lambda: timed(COHORT.assign(years=DATES.dt.strftime("%Y%m%d").astype(int))),
     DataError, "holds dates"),
    ("timedeltas", lambda: timed(COHORT.assign(years=DATES - DATES.min())),
     DataError, "holds timedeltas.*dt.days"),
    ("status as text", lambda: timed(COHORT.assign(event=np.where(EVENT, "dead", "alive"))),
     DataError, "status event has the labels.*0 for censored"),
    ("missing status", lambda: timed(with_first("event", np.nan)),
     DataError, "status event is missing in 1 row"),
    ("time and status swapped", lambda: build("Surv(event, years)", horizon=1),
     DataError, "status years has the values.*time comes first"),
    ("R's status", lambda: timed(COHORT.assign(event=1 + (EVENT > 0))),
     DataError, r"1 or 2 and never 0.*R's coding.*Surv\(time, event == 2\)"),
    ("R's status with a cause", lambda: timed(COHORT.assign(event=1 + (EVENT > 0)), cause=2),
     DataWarning, "two competing events and no censoring"),
    ("status from 1 to 3", lambda: timed(COHORT.assign(event=EVENT + 1), cause=2),
     DataWarning, r"codes 1, 2.* 3, and is never 0.*If 1 means censored.*I\(event\)"),
    ("R's status with a stray 0",
     lambda: timed(COHORT.assign(event=(1 + (EVENT > 0)).where(COHORT.index > 0, 0))),
     DataWarning, "is 0 in only 1 row"),
    ("misspelt event", lambda: build("Surv(years, st.isin(['Stroke', 'Dead']))", WORDS, horizon=5),
     DataWarning, "compares st with 'Dead', which no row used has"),
    ("misspelt censoring", lambda: build("Surv(years, st != 'alive')", WORDS, horizon=5),
     DataWarning, "compares st with 'alive'"),
    ("event in two spellings", lambda: build("Surv(years, st == 'Died')", MIXED, horizon=5),
     DataWarning, "'died'"),
    ("code for a missing status",
     lambda: build("Surv(years, event > 0)", COHORT.assign(event=EVENT.mask(SMOKING, 99)),
                   horizon=5),
     DataWarning, "'event' of the sample has 99"),
    ("misspelling in an offset",
     lambda: build("admissions", terms="age + offset(np.log(years + (sex == 'mael')))"),
     DataWarning, "compares sex with 'mael'"),
    ("code for a missing exposure",
     lambda: counted(exposure=COHORT["years_enrolled"].mask(SMOKING, 999)),
     DataWarning, "The exposure has 999"),
    ("subgroup not followed to the horizon", lambda: timed(CUT_SHORT).fit().subgroups("diabetes"),
     DataWarning, "In subgroups 1, no one in some arm was followed up to the horizon"),
    ("subgroup without events", lambda: timed(SPARED).fit().subgroups("diabetes"),
     DataWarning, "In subgroups 1, some arm has no events"),
    ("subgroup without counts", lambda: counted(SPARED).fit().subgroups("diabetes"),
     DataWarning, "In subgroups 1, some arm has no events"),
    ("subgroup without binary events",
     lambda: build("I(event == 1)", SPARED).fit().subgroups("diabetes"),
     DataWarning, "In subgroups 1, some arm has no events"),
    ("subgroup with few events", lambda: timed(horizon=0.7).fit().subgroups("diabetes"),
     DataWarning, "In subgroups 1, some arm has fewer than 10 events"),
    ("pool of two causes", lambda: drs.pool(by_status(EVENT == 1, EVENT == 2)),
     DataError, "different things.*with 0 in common"),
    ("pool of one cause and all", lambda: drs.pool(by_status(EVENT == 1, EVENT > 0)),
     DataError, "different things.*Use one definition of the status"),
    ("pool of two statuses without rows",
     lambda: drs.pool([loaded(saved(f)) for f in by_status(EVENT > 0, (EVENT == 1) & (YEARS < 2))]),
     DataWarning, "a wider range than imputing usually gives"),
    ("pool of two units",
     lambda: drs.pool([counted(exposure=c * COHORT["years_enrolled"]).fit(None) for c in (2, 3)]),
     DataError, "exposure is 1.5 times as large"),
    ("pool of two units in one arm",
     lambda: drs.pool([counted(exposure=COHORT["years_enrolled"].to_numpy() / c, treatment=None)
                       .fit(None) for c in (1, 1000)]),
     DataError, "exposure is 1000 times as large"),
    ("status of several columns", lambda: build("Surv(years, bs(hdl, df=4))", horizon=5),
     DataError, "has several columns"),
    ("status among the terms", lambda: timed(terms="age + event", survey=None),
     DataError, "status event is among the covariates"),
    ("absent status", lambda: build("years", status="evnt", horizon=5),
     DataError, "no column 'evnt' for status. Did you mean 'event'"),
    ("status twice", lambda: timed(status="event"), DataError, "status is given twice"),
    ("late entry", lambda: build("Surv(age, age + years, event)", horizon=5),
     DataError, "Late entry.*out of scope"),
    ("Surv of one", lambda: build("Surv(years)", horizon=5),
     DataError, r"Write Surv\(time, event\)"),
    ("no horizon", lambda: timed(horizon=None), DataError, "needs horizon="),
    ("several horizons", lambda: timed(horizon=[1, 5]), DataError, "one positive number.*curve"),
    ("horizon without status", lambda: build("years", horizon=5), DataError, "needs its status"),
    ("horizon past follow-up", lambda: timed(horizon=1826),
     DataError, "horizon=1826 is past the follow-up of the .* arm, whose longest years is 7"),
    ("unknown measure", lambda: timed(measure="hazard"), DataError, "'risk', 'rmst'"),
    ("cause with rmst", lambda: timed(measure="rmst", cause=1), DataError, "cause does not apply"),
    ("cause of censoring", lambda: timed(cause=0),
     DataError, "cause must be the status of an event"),
    ("absent cause", lambda: timed(cause=3), DataError, "cause=3 does not occur"),
    ("arm without events", lambda: timed(COHORT.assign(event=EVENT.mask(TREATED, 0))),
     DataError, r"treated arm has no events \(event = 1\) by horizon=5"),
    ("everyone has the event", lambda: timed(COHORT.assign(event=1, years=YEARS.clip(upper=5))),
     DataError, "same outcome by horizon=5"),
    ("few events", lambda: timed(horizon=0.15), DataWarning, r"arm has only \d events"),
    ("few followed to the horizon", lambda: timed(horizon=7.7).fit(),
     OverlapWarning, "under a 5% chance of being followed up to the horizon"),
    ("no finite hazard ratio",
     lambda: timed(COHORT.assign(smoker=COHORT["smoker"] * (EVENT != 2)), "age + smoker").fit(None),
     ConvergenceError, "Cox model event2_treated cannot be fitted.*smoker.*SCAD"),
    ("binomial rmst", lambda: timed(measure="rmst", family="binomial"),
     DataError, "Binomial family does not apply with an rmst"),
    ("times in the survey", lambda: risk().compare(survey_outcomes=True),
     DataError, "does not apply with a time to an event"),
    ("curve of a count", lambda: counted().fit(None).curve(),
     DataError, "needs a time to an event"),
    ("curve past the horizon", lambda: risk().curve([1, 6]),
     DataError, "horizon of 5.*later horizon"),
    ("curve at text", lambda: risk().curve("5y"), DataError, "times must be a number"),
    ("curve without rows", lambda: loaded(saved(risk())).plot_curve(), DataError, "needs the rows"),
    ("survival of one cause", lambda: risk().plot_curve(survival=True),
     DataError, "survival=True does not apply.*measure='rmst'"),
    ("zero exposure", lambda: counted(with_first("years_enrolled", 0)),
     DataError, "exposure years_enrolled is zero or negative in 1 row"),
    ("infinite exposure", lambda: counted(with_first("years_enrolled", np.inf)),
     DataError, "is infinite in 1 row"),
    ("offset of zero exposure",
     lambda: build("admissions", with_first("hdl", -np.inf), offset="hdl"),
     DataError, "is the log of zero"),
    ("days as an offset", lambda: build("admissions", offset=COHORT["years_enrolled"] * 365),
     DataError, "an offset is the log.*exposure="),
    ("years as an offset", lambda: build("admissions", offset="years_enrolled"),
     DataWarning, "an offset is the log"),
    ("capped years as an offset", lambda: build("admissions", CAPPED, "age + offset(py)"),
     DataWarning, r"an offset is the log.*np\.exp"),
    ("years far from 0 as an offset", lambda: build("admissions", CAPPED, offset="oncology_years"),
     DataWarning, "an offset is the log"),
    ("rate without events in an arm",
     lambda: counted(COHORT.eval("admissions = admissions * statin")),
     DataError, "control arm has no events.*treatment=None"),
    ("linear rate without events in an arm",
     lambda: counted(COHORT.eval("admissions = admissions * statin"), family="gaussian"),
     DataError, "control arm has no events"),
    ("rate with few events in an arm",
     lambda: counted(COHORT.assign(admissions=COHORT["admissions"].where(
         TREATED, 2 * ((~TREATED).cumsum() <= 3)))),
     DataWarning, "control arm has only 6 events"),
    ("exposure and offset", lambda: counted(offset="hdl"), DataError, "Give one of them"),
    ("two offsets", lambda: build("admissions", terms="offset(age) + offset(hdl)"),
     DataError, r"takes one offset\(\)"),
    ("offset in an interaction", lambda: build("admissions", terms="age * offset(hdl)"),
     DataError, r"offset\(\) can only be added to the outcome's formula"),
    ("exposure with status", lambda: timed(exposure="years"),
     DataError, "does not apply with status"),
    ("conditional weights for a rate", lambda: counted(weighting="conditional"),
     DataWarning, "rests on the outcome models alone"),
    ("propensity of a rate", lambda: counted().fit(None).predict(which="propensity"),
     DataError, "does not apply with a rate"),
    ("comparison of rates", lambda: counted().fit(None).compare(),
     DataError, "does not apply with a rate"),
    ("fractional frequency", lambda: build("admissions", with_first("n", 0.5), freq_weights="n"),
     DataError, "freq_weights n is fractional or negative in 1 row.*Sampling weights"),
    ("missing frequency", lambda: build("admissions", with_first("n", np.nan), freq_weights="n"),
     DataError, "is missing in 1 row"),
    ("no frequency", lambda: build("admissions", freq_weights=0 * EVENT),
     DataError, "holds no one"),
    ("huge frequency", lambda: build("admissions", with_first("n", 1e16), freq_weights="n"),
     DataError, "more people than can be counted"),
    ("folds of too many people",
     lambda: build("admissions", with_first("n", 1e12), freq_weights="n", survey=None)
     .fit(cv=5),
     DataError, "cv=5 draws a random number for each of the .* people.*cv='loo'"),
    ("bootstrap of too many people",
     lambda: build("admissions", COHORT.assign(n=1e9), freq_weights="n", survey=None)
     .fit(cov_type="bootstrap"),
     DataError, "bootstrap draws a random number for each.*cov_type='sandwich'"),
    ("a term that pools too many people",
     lambda: build("admissions", with_first("n", 1e12), "I(age - age.mean())", freq_weights="n"),
     DataError, "depends on other rows.*center()"),
    ("cell means", lambda: by_cell("y"), DataWarning, "mean or a sum.*family='binomial'"),
    ("cell means of a fraction", lambda: by_cell("y", family="binomial"),
     DataWarning, "not a whole number of successes.*binomial variance"),
    ("a repeated fraction",
     lambda: build("I(hdl / 1000)", family="binomial", freq_weights=COHORT["n"] + 2),
     DataWarning, "not a whole number of successes.*that very fraction"),
    ("cbind", lambda: build("cbind(admissions, n)"), DataError, r"share s / \(s \+ f\)"),
    ("successes + failures", lambda: build("admissions + n"), DataError, r"freq_weights=s \+ f"),
    ("outcomes dropped", lambda: build("admissions", GAPS),
     MissingDataWarning, r"240\. The weighting models make up for.*do not impute"),
    ("outcomes kept", lambda: build("admissions", GAPS, survey=None),
     MissingDataWarning, "missing in 240 .* stay in the sample with a weight of 0"),
    ("comparison with outcomes kept",
     lambda: build("admissions", with_first("admissions", np.nan), survey=None).fit().compare(),
     DataError, "rows that lack the outcome.*Fit the other rows alone"),
    ("a level with one outcome in an arm",
     lambda: saved(build("admissions", ALONE, "age + smoker", survey=None).fit()),
     DataWarning, "just one in an arm: smoker = 1"),
    ("no outcome", lambda: build("admissions", GAPS.assign(admissions=np.nan), survey=None),
     DataError, "missing in every sample row"),
    ("no outcome in an arm",
     lambda: build("admissions", GAPS.assign(admissions=EVENT.mask(TREATED)), survey=None),
     DataError, "known in 0 rows of the treated arm"),
]
# fmt: on
