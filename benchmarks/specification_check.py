"""How often the specification check warns, and the time that it adds to a fit.

    python -m benchmarks.specification_check [rates] [speed] [--acic FOLDER]

Outside the paper's cases the sample has about 1,500 rows and the survey 1,000. Selection and
treatment depend on curves and a product that the formula lacks, so the weights leave the terms that
the check tries unbalanced, which is where a false warning is likeliest. Prints the manual's tables.
"""

import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import sparse
from scipy.special import expit

import drsurvey as drs
from benchmarks import acic_data, replicate
from drsurvey.fitted import record
from drsurvey.results.single import solved

TERMS = "normal + skewed + uniform + count + flag"
PAPER = [(f"Case {case}", outcome) for case in "14" for outcome in ("continuous", "binary")]
RIGHT = PAPER + [
    *(("survey", outcome) for outcome in ("continuous", "binary", "rare", "count", "time")),
    *(("survey", noise) for noise in ("heavy-tailed", "heteroscedastic", "spline")),
    *(("200 rows", outcome) for outcome in ("continuous", "binary")),
    *((name, "continuous") for name in ("30 groups", "freq_weights", "census", "survey=None")),
    *((name, "continuous") for name in ("three arms", "sample_only", "treatment=None")),
    ("penalty=None", "continuous"),
]
WRONG = [(f"Case {case}", "continuous") for case in "568"] + [("Case 8", "binary")]
WRONG += [("survey", "curve"), ("survey", "product")]
SCENARIOS = RIGHT + WRONG


def people(n, rng):
    normal = rng.standard_normal(n)
    return pd.DataFrame(
        {
            "normal": normal,
            "skewed": np.exp(0.3 * normal + 0.6 * rng.standard_normal(n)),
            "uniform": rng.uniform(-1.7, 1.7, n),
            "count": rng.poisson(1.0, n),
            "flag": rng.integers(2, size=n),
        }
    )


def draw_sample(n, rng):
    """About `n` of 8 n people, with their arms."""
    x = people(8 * n, rng)
    x = x[rng.random(len(x)) < expit(-2.7 + 0.8 * x["normal"].abs() + 0.3 * x["uniform"])]
    odds = -0.6 + 0.5 * x["uniform"] ** 2 + 0.6 * x["normal"] * x["uniform"] - 0.2 * x["skewed"]
    return x.assign(t=1 * (rng.random(len(x)) < expit(odds))).reset_index(drop=True)


def add_outcome(x, outcome, rng):
    """The sample with its outcome, the formula, and the model's keywords. No effect is present."""
    n, formula = len(x), f"y ~ {TERMS}"
    index = x[TERMS.split(" + ")].to_numpy() @ [0.5, -0.3, 0.4, 0.2, 0.3]
    if outcome in ("binary", "rare"):
        y = rng.random(n) < expit(index - 3.7 * (outcome == "rare"))
        return x.assign(y=1 * y), formula, {"family": "binomial"}
    if outcome == "count":
        y = rng.poisson(np.exp(index) * rng.gamma(2, 1 / 2, n))
        return x.assign(y=y), formula, {"family": "poisson"}
    if outcome == "time":
        event, end = rng.exponential(2 * np.exp(-index)), rng.exponential(2, n)
        family = sm.families.Binomial(sm.families.links.CLogLog())
        x = x.assign(time=np.minimum(event, end), status=event < end)
        return x, f"Surv(time, status) ~ {TERMS}", {"horizon": 1.0, "family": family}
    noise = rng.standard_normal(n)
    if outcome == "heavy-tailed":
        noise = rng.pareto(2.5, n) - 1 / 1.5
    elif outcome == "heteroscedastic":
        noise *= 0.2 + x["normal"] ** 2
    elif outcome in ("spline", "curve"):
        index = index + 0.4 * x["uniform"] ** 2
    elif outcome == "product":
        index = index + 0.3 * x["normal"] * x["uniform"]
    if outcome == "spline":
        formula = formula.replace("uniform", "bs(uniform, df=4)")
    return x.assign(y=index + noise), formula, {}


def draw_model(setting, outcome, rng, n=1500):
    """A model and its true effect, which is NaN for a mean. `n` is the sample's size."""
    if setting.startswith("Case"):
        data = drs.simulation.draw(setting[-1], outcome, rng)
        return data.model(), data.true_ate
    n = 200 if setting == "200 rows" else n
    x, survey = draw_sample(n, rng), people(1000, rng)
    options = {"treatment": "t", "survey": drs.SurveyDesign(survey, np.full(1000, n / 125))}
    if setting == "30 groups":  # which share a covariate, and a part of the noise
        x["group"], options["groups"] = pd.qcut(x["uniform"], 30, labels=False), "group"
    elif setting == "freq_weights":
        x[["normal", "skewed", "uniform"]] = (2 * x[["normal", "skewed", "uniform"]]).round() / 2
    x, formula, keywords = add_outcome(x, outcome, rng)
    if setting == "30 groups":
        x["y"] += rng.normal(0, 0.5, (30, 2))[x["group"], x["t"]]
    elif setting == "freq_weights":
        x["y"] = np.floor(x["y"] + rng.random(len(x)))  # unbiased rounding
        x, options["freq_weights"] = x.value_counts().rename("n").reset_index(), "n"
    elif setting == "census":
        options["survey"] = drs.SurveyDesign.census(people(4 * n, rng), contains_sample=False)
    elif setting == "survey=None":
        options["survey"] = None
    elif setting == "three arms":
        x["t"], options["reference"] = x["t"] * rng.integers(1, 3, len(x)), 0
    elif setting == "sample_only":
        formula, options["sample_only"] = formula.replace(" + uniform", ""), "~ uniform"
    elif setting == "treatment=None":
        options["treatment"] = None
    model = drs.DRSurveyModel.from_formula(formula, x, **options, **keywords)
    return model, np.nan if setting == "treatment=None" else 0.0


def first_row(results):
    notes = solved(results).record.notes
    warned = any(note.category is drs.SpecificationWarning for note in notes)
    return {**results.summary_frame().iloc[0], "warned": warned}


def one_draw(_, setting, outcome, rng):
    model, truth = draw_model(setting, outcome, rng)
    results = model.fit(penalty=None if setting == "penalty=None" else "scad", progress=False)
    return {"default": (first_row(results), truth)}


def one_setting(data, setting, _):
    results = acic_data.model(data, setting).fit(progress=False)
    return {"default": (first_row(results), data.truth.loc[setting, "att"])}


def rate(warned):
    if not len(warned):
        return ""
    count, share = f"{warned.sum():,} of {len(warned):,}", warned.mean()
    error = np.sqrt(share * (1 - share) / len(warned))
    return f"{count} ({100 * share:.1f} ± {error:.1%})" if error else count


def by_coverage(rows):
    covers = rows["truth"].between(rows["ci_lower"], rows["ci_upper"])
    return [rate(rows["warned"][~covers]), rate(rows["warned"][covers])]


def rates(arguments):
    # Imported by name, so that worker processes can find the functions.
    from benchmarks import specification_check as own

    # The paper's cases take four times as long as the others, and get half the draws.
    draws = [arguments.draws // (1 + name.startswith("Case")) for name, _ in SCENARIOS]
    frame = replicate.run("specification", own.one_draw, None, SCENARIOS, arguments, draws)
    parts = [frame[frame["scenario"] == k] for k in range(len(SCENARIOS))]
    rows = [[*scenario, rate(part["warned"])] for scenario, part in zip(RIGHT, parts, strict=False)]
    rows.append(["**pooled**", "", rate(pd.concat(parts[: len(RIGHT)])["warned"])])
    replicate.print_table(["outcome models right", "outcome", "fits that warn"], rows)
    rows = [[*s, *by_coverage(part)] for s, part in zip(WRONG, parts[len(RIGHT) :], strict=True)]
    if arguments.acic:
        data = acic_data.load(arguments.acic)
        settings = [(setting,) for setting in data.truth.index]
        acic = replicate.run("specification_acic", own.one_setting, data, settings, arguments, 1)
        rows.insert(0, ["ACIC 2016", "continuous", *by_coverage(acic)])
    header = ["outcome models wrong", "outcome", "warns if the interval misses", "if it covers"]
    replicate.print_table(header, rows)


def added_time(model, repeats, **options):
    """The median seconds of a fit without the check, and the check's as a share of them."""
    check, inner, whole = record.warn_if_misspecified, [], []

    def timed(function, seconds, *arguments, **keywords):
        start = time.process_time()
        found = function(*arguments, **keywords)
        seconds.append(time.process_time() - start)
        return found

    with mock.patch.object(record, "warn_if_misspecified", lambda *a: timed(check, inner, *a)):
        for _ in range(repeats):
            timed(model.fit, whole, progress=False, **options)
    rest = np.median(np.subtract(whole, inner))
    return f"{np.median(inner) / rest:.0%} of {rest:.2g} s"


def large_model(n, rng, n_codes=0):
    """Fifty columns, or five and many sparse ones. The formula misses three curves."""
    x = rng.standard_normal((n, 5 if n_codes else 50))
    curve = np.abs(x[:, :3]).sum(axis=1)
    t = rng.random(n) < expit(0.4 * curve - 1 + 0.3 * x[:, 3])
    y = x[:, :5].sum(axis=1) + curve + rng.standard_normal(n)
    own = sparse.random(n, n_codes, 10 / n_codes, "csc", random_state=rng) if n_codes else None
    survey = rng.normal(0.1, 1, (5000, x.shape[1]))
    return drs.DRSurveyModel(y, x, t, survey, np.full(5000, n / 100), sample_only=own)


def speed(arguments):
    rng = np.random.default_rng(0)
    work = {
        "300 rows, 5 columns": (lambda: draw_model("survey", "curve", rng, 300)[0], 15),
        "Case 1": (lambda: draw_model("Case 1", "continuous", rng)[0], 5),
        "Case 8": (lambda: draw_model("Case 8", "continuous", rng)[0], 5),
        "1,000,000 rows, 50 columns": (lambda: large_model(1_000_000, rng), 1),
    }
    rows = []
    for name, (build, repeats) in work.items():
        model = build()
        rows.append([name, added_time(model, repeats), added_time(model, repeats, penalty=None)])
    rows.append(
        ["20,000 rows, 3,000 sparse columns", added_time(large_model(20_000, rng, 3000), 1), ""]
    )
    if arguments.acic:  # its rare levels leave the unpenalised equations without a root
        model = acic_data.model(acic_data.load(arguments.acic), 6)
        rows.append(["ACIC 2016, setting 6", added_time(model, 5), ""])
    replicate.print_table(["time added", "default", "`penalty=None`"], rows)


if __name__ == "__main__":
    parser = replicate.parser(__doc__, draws=100)
    parser.add_argument("parts", nargs="*", default=["rates", "speed"], help="rates, speed or both")
    parser.add_argument("--acic", help="the folder of one replication of ACIC 2016")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drs.DRSurveyWarning)
    for part in arguments.parts:
        {"rates": rates, "speed": speed}[part](arguments)
