"""The errors of links and families, and the warnings about weights, overlap and specification."""

from scipy import stats
from statsmodels.genmod.families import Binomial, Gaussian, links, varfuncs

from drsurvey.exceptions import DataError, DataWarning, OverlapWarning, SpecificationWarning
from tests.fits import (
    SAMPLE,
    SURVEY,
    model,
    quick,
)

SIZE = 0.92 * SURVEY["weight"].sum()


def few_treated():
    treated = SAMPLE["severe_obesity"] == 1
    return quick("sbp ~ 1", SAMPLE[~treated | (treated.cumsum() <= 20)])


def curved():
    bend = (SAMPLE["age"] - 50) ** 2
    treated = SAMPLE["severe_obesity"].where(bend < 500, 1)
    return quick(sample=SAMPLE.assign(sbp=SAMPLE["sbp"] + bend / 50, severe_obesity=treated))


def changed(thing, **attributes):
    vars(thing).update(attributes)
    return thing


# fmt: off
CASES = [
    ("link's distribution", lambda: model(treatment_link=links.Probit(dbn=stats.cauchy)),
     DataError, r"treatment_link is a Probit with another distribution.*use Probit\(\)"),
    ("link's scale", lambda: model(selection_link=links.Probit(dbn=stats.norm(0, 2))),
     DataError, "selection_link is a Probit with another distribution"),
    ("family's link", lambda: model(family=Binomial(links.Probit(dbn=stats.t(30)))),
     DataError, "link of the Binomial family is a Probit with another"),
    ("link's power", lambda: model(family=Gaussian(changed(links.Identity(), power=2))),
     DataError, "another distribution .dbn. or power than the identity link"),
    ("link that is false", lambda: model(selection_link=False),
     DataError, "selection_link cannot be bool"),
    ("joint weighting with two links",
     lambda: model(weighting="joint", selection_link="probit", treatment_link="logit"),
     DataWarning, "treatment_link has no effect.*both have the probit link"),
    ("family's variance", lambda: model(family=changed(Gaussian(), variance=varfuncs.mu)),
     DataError, "Gaussian family's variance or n was changed"),
    ("family's trials", lambda: model(family=changed(Binomial(), n=10)),
     DataError, "Binomial family's variance or n was changed"),
    ("few rows", few_treated,
     OverlapWarning,
     "few rows of the treated arm: its 20 rows have an effective sample size of 20"),
    ("no overlap", lambda: quick(sample=SAMPLE[SAMPLE["age"] > 35], treatment=None),
     OverlapWarning, r"About \d+% of the population does not overlap with the sample.*subset="),
    ("beyond the range", lambda: quick(sample=SAMPLE[SAMPLE["age"] > 35], treatment=None),
     OverlapWarning, r"\d+% of the population has age below its range in the sample.*subset="),
    ("skewed outcome", lambda: quick("I(2 ** (sbp / 5)) ~ age"),
     DataWarning, r"too skewed for so few rows.*skewness of \d.*np.log1p"),
    ("impossible estimate",
     lambda: quick("I(1 * (age > 21)) ~ sex", treatment=None, population_size=SIZE),
     OverlapWarning, r"outside the range of possible values \(mean = 1\.\d+\)"),
    ("poor balance", lambda: model("sbp ~ age", treatment=None).fit(lam=10),
     OverlapWarning, r"the sample still differs from the pop.*age \(\+0\.\d+\).*leaves out age"),
    ("missing curve", curved,
     SpecificationWarning, r'curvature in age.*bias of ATE.*learner="auto".*bs\(age, df=4\)'),
]
# fmt: on
