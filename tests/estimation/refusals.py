"""The errors and warnings of a model's options and of fitting."""

import numpy as np
import statsmodels.api as sm

import drsurvey as drs
from drsurvey import ConvergenceError, ConvergenceWarning, DataError, DataWarning
from drsurvey.estimation.equations.standardising import standardise
from tests.toy import links, toy

DATA = toy()
ROWS = np.arange(len(DATA.y))


def fit(*arguments, **keywords):
    return DATA.model().fit(*arguments, **keywords)


def with_sample_only(**keywords):
    return DATA.but(x=DATA.x[:, :3], xa=DATA.xa[:, :3]).model(sample_only=DATA.x[:, 3:], **keywords)


def rare_level(treated, control, in_survey=6, kind="continuous"):
    """The last column marks so many rows of each arm and of the survey."""
    data = toy(kind)
    data.x[:, 4], data.xa[:, 4] = 0, np.arange(700) < in_survey
    for arm, count in ((1, treated), (0, control)):
        data.x[np.flatnonzero(data.t == arm)[:count], 4] = 1
    return data


def many_rare_levels():
    data = toy(p=6)
    for j in range(3, 7):
        data.x[:, j], data.xa[:, j] = 0, np.arange(700) // 4 == j
        data.x[[np.flatnonzero(data.t == arm)[j] for arm in (0, 1)], j] = 1
    return data.model().fit(None, cov_type="bootstrap", cov_kwds={"n_boot": 10})


def no_events_in_a_level():
    data = rare_level(12, 12, kind="binary")
    data.y[data.x[:, 4] == 1] = 0
    return data.model()


def constant_in_an_arm():
    data = toy()
    data.x[data.t == 1, 4] = 0
    return data.model().fit(keep="x4", cv=5)


def of_a_domain():
    sample, survey = DATA.frames()
    domain = drs.SurveyDesign(survey, "weight").subset("x1 > 0")
    return drs.DRSurveyModel.from_formula("y ~ x2", sample, treatment="t", survey=domain)


def nearly_a_census():
    return DATA.model(survey=drs.SurveyDesign(DATA.frames()[1], "weight", scale_to=950)).fit(None)


# fmt: off
CASES = [
    ("family", lambda: DATA.model(family=sm.families.Tweedie()), DataError, "cannot be Tweedie"),
    ("family's name", lambda: DATA.model(family="normal"), DataError, "cannot be 'normal'"),
    ("family's link", lambda: toy("binary").model(family=sm.families.Binomial(links.Cauchy())),
     DataError, "link of the Binomial family cannot be Cauchy"),
    ("selection link", lambda: DATA.model(selection_link=links.LogLog()),
     DataError, "selection_link cannot be LogLog. Use one of logit, probit, cloglog"),
    ("weighting", lambda: DATA.model(weighting="both"), DataError, "weighting='both' is not known"),
    ("joint mean", lambda: DATA.but(t=None).model(weighting="joint"),
     DataError, "does not apply with treatment=None"),
    ("joint sample_only", lambda: with_sample_only(weighting="joint"),
     DataError, "does not apply with sample_only"),
    ("joint treatment link", lambda: DATA.model(weighting="joint", treatment_link="probit"),
     DataError, "treatment_link does not apply"),
    ("one treated group", lambda: DATA.model(groups=ROWS * (DATA.t == 0)),
     DataError, "same value in every treated sample row"),
    ("few groups", lambda: DATA.model(groups=np.where(DATA.t, ROWS % 3, ROWS)),
     DataWarning, "treated sample rows fall into only 3 groups"),
    ("model's keyword", lambda: DATA.model(famly="binomial"), TypeError, "famly"),
    ("fit's keyword", lambda: fit(alpha=0.1), TypeError, "alpha"),
    ("penalty", lambda: fit("ridge"), DataError, "penalty='ridge' is not known"),
    ("solver", lambda: fit(solver="bfgs"), DataError, "solver='bfgs' is not known"),
    ("negative lam", lambda: fit(lam=-1), DataError, "lam must be 'cv', a finite number"),
    ("three lams", lambda: fit(lam=(1, 2, 3)), DataError, "or a pair of them"),
    ("lam without penalty", lambda: fit(None, 0.1), DataError, "no effect with penalty=None"),
    ("ridge", lambda: fit(lam=0.1, ridge=0.5), DataError, "ridge must be True or False"),
    ("ridge without penalty", lambda: fit(None, ridge=True),
     DataError, "ridge=True does not apply with penalty=None"),
    ("ridge with folds", lambda: fit(cv=5, ridge=True),
     DataError, "ridge=True does not apply with lam='cv' and cv=5"),
    ("leave-one-out without ridge", lambda: fit(ridge=False),
     DataError, "ridge=False does not apply with lam='cv' and cv='loo'"),
    ("cv", lambda: fit(cv=1), DataError, "cv must be a whole number of at least 2"),
    ("cv's name", lambda: fit(cv="aic"), DataError, "cv must be 'loo' or a number of folds"),
    ("refit", lambda: fit(refit="no"), DataError, "refit must be True or False"),
    ("rng", lambda: fit(rng=0.5), DataError, "rng must be a whole number"),
    ("n_jobs", lambda: fit(n_jobs=0), DataError, "n_jobs must be None, a number of workers"),
    ("cov_type", lambda: fit(cov_type="HC3"), DataError, "cov_type='HC3' is not known"),
    ("cov_type for clusters", lambda: fit(cov_type="cluster"), DataError, "with groups='column'"),
    ("cov_type over time", lambda: fit(cov_type="HAC"), DataError, "over time.*groups='column'"),
    ("cov_kwds", lambda: fit(cov_kwds=500), DataError, "cov_kwds must be a dict"),
    ("cov_kwds key", lambda: fit(cov_kwds={"n_boot": 9}),
     DataError, "'n_boot' is not a setting of cov_type='sandwich'"),
    ("frequency of zero",
     lambda: standardise(DATA.y, {"a": ROWS}, DATA.x, DATA.xa, DATA.d, names=[], frequencies=ROWS),
     DataError, "Frequencies must be whole numbers of at least 1"),
    ("arm too small", lambda: DATA.but(t=1.0 * (ROWS < 7)).model().fit(cv=5),
     DataError, "treated arm has 7 rows, too few for 5 folds"),
    ("tiny arm", lambda: DATA.but(t=1.0 * (ROWS < 4)).model().fit(),
     DataError, "With 4 rows, the treated arm is too small to choose terms"),
    ("survey too small", lambda: DATA.but(xa=DATA.xa[:4], d=DATA.d[:4]).model().fit(cv=5),
     DataError, "survey has 4 rows, too few for 5 folds"),
    ("too many columns", lambda: toy(n=60, p=40).model().fit(None),
     ConvergenceError, "Without a penalty, 41 columns need"),
    ("level lacking in an arm", lambda: rare_level(0, 9).model().fit(None),
     ConvergenceError, "weighting models .* no solution. Columns at fault: x4\\. .*A penalty"),
    ("level without events", lambda: no_events_in_a_level().fit(None),
     ConvergenceError, "outcome models .* no solution. Columns at fault: x4\\."),
    ("refit without a root", lambda: no_events_in_a_level().fit(lam=(0, 1.0), refit=True),
     ConvergenceError, "at fault: x4\\. .*refit=False reports it"),
    ("kept term without a root", constant_in_an_arm,
     ConvergenceError, "at fault: x4\\. .*keep= must be balanced exactly"),
    ("kept level that an arm lacks", lambda: rare_level(0, 9, 14).model().fit(keep="x4"),
     ConvergenceError, "at fault: x4\\. .*keep= must be balanced exactly"),
    ("large level that an arm lacks", lambda: rare_level(0, 150, 200).model().fit(),
     ConvergenceError, "weighting models .* no solution. Columns at fault: x4\\."),
    ("path cut short", lambda: rare_level(0, 9, in_survey=14).model().fit(cv=5),
     ConvergenceWarning, "larger than cross-validation would have it"),
    ("some replicates fail",
     lambda: rare_level(2, 9).model().fit(None, cov_type="bootstrap", cov_kwds={"n_boot": 40}),
     ConvergenceWarning, "of 40 bootstrap replicates had no solution"),
    ("most replicates fail", many_rare_levels,
     ConvergenceError, "of 10 bootstrap replicates have no solution"),
    ("few events", lambda: DATA.but(y=1.0 * (ROWS < 15)).model(),
     DataWarning, "is 1 in only . of the (treated|control) arm's rows"),
    ("sample outside the domain", of_a_domain,
     DataWarning, "narrowed to x1 > 0, but [0-9]+ sample rows are not known to be in that domain"),
    ("sample larger than a part", nearly_a_census,
     ConvergenceError, "% of the population, holds more of some kind of people"),
]
# fmt: on
