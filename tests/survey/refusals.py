"""Every error and warning of SurveyDesign: (id, call, class, pattern of the message)."""

import warnings

import numpy as np

from drsurvey.exceptions import DataError, DataWarning, OverlapWarning
from drsurvey.survey import SurveyDesign
from tests import people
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


def two_replicates():
    factors = np.array([[0, 0], [2, 2], [2, 0], [0, 2]])[FRAME["psu"]]
    return design(replicates=FRAME[["weight"]].to_numpy() * factors, replicate_method="brr")


def in_one_psu():
    """A replicate design in which one PSU alone has a value of `ward`."""
    survey = people.SURVEY.assign(ward=people.SURVEY["psu"] == 0)
    kept = survey[["psu"]].to_numpy() != np.arange(3)
    return design(
        survey, "w", replicates=survey[["w"]].to_numpy() * kept * 1.5, replicate_method="jk1"
    )


def ward_model(**options):
    sample = people.SAMPLE.assign(ward=people.SAMPLE.index % 3 == 0)
    return people.model("y ~ age", sample, in_one_psu(), **options)


def fit_on_a_code():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        people.model("y ~ age", survey=people.put(people.SURVEY, "age", -(2**31))).fit(None)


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
    ("fpc of several stages", lambda: design(fpc=["stratum", "psu"]), "one column.*first stage"),
    ("no strata listed", lambda: design(strata=[]), "strata is an empty list"),
    ("misspelt in a list", lambda: design(strata=["stratum", "Psu"]), "no column 'Psu' for strata"),
    ("missing in a list",
     lambda: design(spoilt("smoker", None), strata=["stratum", "smoker"]), "'smoker'.*missing"),
    ("lonely combination", lambda: design(strata=["stratum", "psu"], psu="psu"),
     "combination of 'stratum', 'psu'.*only one PSU"),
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
    ("blank in all replicates",
     lambda: replicated(REPS.mask(FRAME["age"] > 75, axis=0)), "every replicate is missing"),
    ("half in no replicate",
     lambda: replicated(REPS.mul(FRAME["age"] > 55, axis=0)), "every replicate is zero"),
    ("flags", lambda: replicated(REPS > 0), "only 0 and 1.*flags.*strata and psu"),
    ("empty in all replicates", lambda: two_replicates().subset("psu == 0").mean("age"),
     "no weight in any replicate"),
    ("fit on a code", fit_on_a_code, "Check this first: Column 'age'"),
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
_DOUBTS = [
    ("doubtful method", lambda: by_method("brr"), "as is usual for.*'brr'"),
    ("in no replicate", lambda: replicated(REPS.mul(FRAME.index != 3, axis=0)),
     r"every replicate is zero in 1 row \(index 3\)"),
    ("in replicates only", lambda: replicated(frame=spoilt("weight", 0)),
     "weight is zero but its replicates are not in 1 row"),
    ("other units",
     lambda: design(weights=FRAME["weight"] * 100.0 ** (FRAME["stratum"] % 2), **NESTED),
     "in strata ., ., and"),
    ("code for a weight", lambda: design(spoilt("weight", 999_999)), "about 999999 in 1 row"),
    ("stages",
     lambda: design(FRAME.assign(home=FRAME.index), strata="stratum", psu=["psu", "home"]),
     "stages of sampling.*first stage alone"),
    ("code in one frame",
     lambda: people.model(survey=people.put(people.SURVEY, "smoker", -1, range(12))),
     "'smoker' of the survey has -1, but is never negative"),
    ("codes in a total", lambda: design(spoilt("age", -9)).total("age"), "'age'.*has -9"),
    ("empty replicate", lambda: in_one_psu().subset("ward").mean("age"), "no weight in 1 of"),
    ("empty replicate in a fit", lambda: ward_model(subset="ward"), "no weight in 1 of"),
]
# fmt: on

CASES = [
    (f"design: {name}", call, kind, pattern)
    for kind, cases in ((DataError, _ERRORS), (DataWarning, _DOUBTS))
    for name, call, pattern in cases
]
CASES.append(
    (
        "design: empty replicate in a subgroup",
        lambda: ward_model().fit(None).subgroups("ward"),
        OverlapWarning,
        "no weight in some of the survey's replicates",
    )
)
