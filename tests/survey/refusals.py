"""Every error and warning of SurveyDesign: (id, call, class, pattern of the message)."""

import numpy as np

from drsurvey.exceptions import DataError, DataWarning
from drsurvey.survey import SurveyDesign
from tests.survey.surveys import jackknife, small_survey

FRAME = small_survey()
REPS, SCALES = jackknife(FRAME)
NAMES = list(REPS)
NESTED = {"strata": "stratum", "psu": "psu"}
N = len(FRAME)


def design(frame=FRAME, weights="weight", **options):
    return SurveyDesign(frame, weights, **options)


def spoilt(column, value, frame=FRAME):
    """The frame with one value replaced, in the row labelled 3."""
    return frame.assign(**{column: [value if i == 3 else x for i, x in frame[column].items()]})


def replicated(columns=REPS, frame=FRAME, **changes):
    options = {"replicates": list(columns), "replicate_method": "jkn", "replicate_scales": SCALES}
    return design(frame.join(columns), **{**options, **changes})


def by_method(method, **changes):
    return replicated(replicate_method=method, replicate_scales=None, **changes)


def lonely(**options):
    return design(small_survey((2, 1, 3)), **NESTED, **options)


MULTIPLIERS = REPS.div(FRAME["weight"], axis=0)

# fmt: off
_ERRORS = [
    ("not a frame", lambda: design([1, 2]), "survey must be a data frame"),
    ("one row", lambda: design(FRAME[:1]), "survey has 1 row, too few"),
    ("no weights", lambda: design(weights=None), "survey needs weights"),
    ("misspelt column", lambda: design(weights="Weight"), "no column 'Weight'.*mean 'weight'"),
    ("repeated column", lambda: design(FRAME[["weight", "weight"]]), "several columns named"),
    ("short array", lambda: design(weights=np.ones(3)), r"shape \(3,\).* 55 rows"),
    ("other index", lambda: design(weights=FRAME["weight"][::-1]), "another index.*reindex"),
    ("several stages", lambda: design(psu=["stratum", "psu"]), "one column.*first stage"),
    ("text weight", lambda: design(spoilt("weight", ".")), r"'weight' of the survey.*'\.'"),
    ("missing weight", lambda: design(spoilt("weight", np.nan)), r"missing in 1 row \(index 3\)"),
    ("masked weight", lambda: design(weights=np.ma.masked_less(np.arange(N), 2)), "missing in 2"),
    ("infinite weight", lambda: design(spoilt("weight", np.inf)), "'weight'.*survey is infinite"),
    ("negative weight", lambda: design(spoilt("weight", -9)), "negative.*replace it by 0"),
    ("zero weights", lambda: design(weights=np.zeros(N)), "zero in every row"),
    ("small scale_to", lambda: design(scale_to=1), "scale_to=1 cannot be the size"),
    ("text scale_to", lambda: design(scale_to="1e6"), "scale_to='1e6' cannot"),
    ("missing stratum", lambda: design(spoilt("stratum", None), **NESTED), "'stratum'.*missing"),
    ("blank psu", lambda: design(spoilt("psu", " "), **NESTED), "'psu'.*missing"),
    ("nested labels", lambda: design(spoilt("psu", [1]), **NESTED), "'psu'.*nested values"),
    ("one psu", lambda: design(psu=np.ones(N)), "one value.*no variance"),
    ("strata are psus", lambda: design(strata="psu", psu="psu"), "every stratum.*swapped"),
    ("lonely psu", lonely, r"one PSU in 1 stratum: 1\..*subset.*lonely_psu"),
    ("unknown lonely rule", lambda: lonely(lonely_psu="drop"), "'drop' is not known"),
    ("lonely rule without strata", lambda: design(lonely_psu="adjust"), "no effect without"),
    ("nothing to average",
     lambda: lonely(lonely_psu="average").subset("stratum == 1").mean("age"), "nothing to average"),
    ("missing fpc", lambda: design(fpc=np.nan), "fpc.*missing"),
    ("negative fpc", lambda: design(fpc=-1), "fpc.*negative"),
    ("varying fpc", lambda: design(**NESTED, fpc="age"), "'age'.*not constant within"),
    ("fpc of one", lambda: design(fpc=1), "declares a census"),
    ("mixed fpc", lambda: design(**NESTED, fpc=0.5 + 9 * FRAME["stratum"]), "mixes values"),
    ("small fpc", lambda: design(**NESTED, fpc=3), "below the number of PSUs drawn"),
    ("replicates and strata", lambda: replicated(**NESTED), "strata and psu would be ignored"),
    ("method alone", lambda: design(replicate_method="brr"), "Without replicates, replicate_m"),
    ("no method", lambda: by_method(None), "need replicate_method"),
    ("unknown method", lambda: by_method("jk2"), "'jk2' is not known"),
    ("replicate pattern", lambda: replicated(replicates="rep.*"), "list at least two"),
    ("repeated replicate", lambda: replicated(replicates=[*NAMES, "rep1"]), "'rep1' more than"),
    ("weight among replicates",
     lambda: replicated(replicates=[*NAMES, "weight"]), "includes 'weight'.*Take it off"),
    ("no rho", lambda: by_method("fay"), "needs fay_rho"),
    ("rho of one", lambda: by_method("fay", fay_rho=1), "below 1, not 1"),
    ("useless rho", lambda: by_method("brr", fay_rho=0.5), "fay_rho has no effect"),
    ("useless scales", lambda: replicated(replicate_method="sdr"), "replicate_scales has no eff"),
    ("no scales", lambda: by_method("jkn"), "needs replicate_scales"),
    ("few scales", lambda: replicated(replicate_scales=[0.5, 0.5]), "each of the 11 replicates"),
    ("negative scales", lambda: replicated(replicate_scales=-1), "one positive number"),
    ("missing replicate", lambda: replicated(spoilt("rep2", np.nan, REPS)), "'rep2'.*missing"),
    ("multipliers", lambda: replicated(MULTIPLIERS), "multipliers, not weights"),
    ("multipliers of normalised weights",
     lambda: replicated(MULTIPLIERS, FRAME.assign(weight=FRAME["weight"] / 100)), "multipliers"),
    ("replicates on another scale", lambda: replicated(REPS * 2), "times the weights.*both alike"),
    ("stray replicate", lambda: replicated(REPS.assign(rep4=1)), "'rep4'.*unlike the other"),
    ("constant replicates",
     lambda: replicated(REPS.assign(**dict.fromkeys(NAMES, FRAME["weight"]))), "all equal"),
    ("empty replicate",
     lambda: replicated().subset("stratum == 0 and psu == 0").mean("age"), "no weight in 1 of"),
    ("misspelt query", lambda: design().subset("Age > 40"), "fails on the survey.*mean 'age'"),
    ("broken query", lambda: design().subset("age >"), "'age >' fails on the survey"),
    ("assigning query", lambda: design().subset("smoker = 1"), "Write == to compare"),
    ("numeric query", lambda: design().subset("age"), "true or false"),
    ("row positions", lambda: design().subset(np.arange(N)), "true or false"),
    ("misaligned mask", lambda: design().subset(FRAME["age"][::-1] > 40), "another index"),
    ("empty domain", lambda: design().subset("age > 200"), "leaves no survey row"),
    ("mean of text", lambda: design().mean(["a"] * N), "must hold numbers"),
    ("mean of infinity", lambda: design(spoilt("age", np.inf)).mean("age"), "'age'.*infinite"),
    ("total of nothing", lambda: design().total(np.full(N, np.nan)), "missing in every row"),
]
# fmt: on

CASES = [(f"design: {name}", call, DataError, pattern) for name, call, pattern in _ERRORS]
CASES.append(
    ("design: doubtful method", lambda: by_method("brr"), DataWarning, "as is usual for.*'brr'")
)
