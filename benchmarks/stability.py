"""Stability of the default fit and of cv=5 under perturbation, and their variable selection.

    python -m benchmarks.stability [--data FOLDER]

The NHANES files are read from FOLDER, or downloaded to it. Prints the manual's tables.
"""

import time
import warnings

import numpy as np
import pandas as pd

import drsurvey as drs
from benchmarks import replicate
from benchmarks.paper_study import MEANT_TO_COVER
from drsurvey.simulation.cases import OUTCOMES, scenario
from examples import nhanes

RULES = {"default": "loo", "cv=5": 5}
REAL = [(outcome, rows) for outcome in nhanes.FAMILIES for rows in (600, None)]
CASES = [(case, outcome) for outcome in OUTCOMES for case in MEANT_TO_COVER]


def _real_fits(sample, survey, outcome, covariates, seed):
    model = drs.DRSurveyModel.from_formula(
        nhanes.formula(outcome, covariates),
        sample,
        treatment=nhanes.TREATMENT,
        survey=nhanes.design(survey),
        family=nhanes.FAMILIES[outcome],
    )
    found = {}
    for name, cv in RULES.items():
        try:
            found[name] = model.fit(cv=cv, rng=seed).summary_frame().loc["ATE"], np.nan
        except drs.ConvergenceError:
            continue
    return found


def _rows(sample, outcome, size):
    complete = sample.dropna(subset=[outcome, nhanes.TREATMENT, *nhanes.COVARIATES])
    return complete if size is None else complete.sample(size, random_state=0)


def shuffled(frames, outcome, size, rng):
    """The same data under another seed, with rows and terms in another order."""
    sample, survey = (
        frame.sample(frac=1, random_state=rng)
        for frame in (_rows(frames[0], outcome, size), frames[1])
    )
    covariates = list(rng.permutation(nhanes.COVARIATES))
    return _real_fits(sample, survey, outcome, covariates, int(rng.integers(2**31)))


def thinned(frames, outcome, size, rng):
    """Leave out a random 1% of the sample."""
    sample = _rows(frames[0], outcome, size)
    sample = sample.drop(sample.sample(frac=0.01, random_state=rng).index)
    return _real_fits(sample, frames[1], outcome, nhanes.COVARIATES, 0)


def selection(_, case, outcome, rng):
    data, truth, found = drs.simulation.draw(case, outcome, rng), scenario(case, outcome), {}
    for name, cv in RULES.items():
        model, start = data.model(), time.process_time()
        results = model.fit(cv=cv)
        seconds = time.process_time() - start
        chosen = results.selected.to_numpy()[1:]
        true = np.column_stack([truth.support(name) for name in results.selected])[1:]
        shares = {"sensitivity": chosen[true].mean(), "specificity": 1 - chosen[~true].mean()}
        row = {**results.summary_frame().loc["ATE"], **shares, "seconds": seconds}
        found[name] = row, data.true_ate
    return found


def report_real(orders, thinnings):
    rows = []
    for k, (outcome, size) in enumerate(REAL):
        cells = []
        for frame, spread, form in ((orders, np.ptp, ".1g"), (thinnings, pd.Series.std, ".2f")):
            for name in RULES:
                own = frame[(frame["scenario"] == k) & (frame["interval"] == name)]
                cells.append(format(spread(own["estimate"]) / own["std_err"].median(), form))
        rows.append([f"`{outcome}`", str(size or "all"), *cells])
    header = ["shuffled: range", "with `cv=5`", "1% left out: SD", "with `cv=5`"]
    replicate.print_table(["outcome", "rows", *header], rows)


def report_selection(frame):
    frame = frame.assign(
        outcome=[CASES[k][1] for k in frame["scenario"]],
        covers=frame["truth"].between(frame["ci_lower"], frame["ci_upper"]),
    )
    rows = []
    for (outcome, name), own in frame.groupby(["outcome", "interval"], sort=False):
        shares = [own[measure] for measure in ("sensitivity", "specificity", "covers")]
        cells = [f"{100 * s.mean():.1f} ± {100 * s.sem():.1f}%" for s in shares]
        rows.append([outcome, name, *cells, f"{own['seconds'].median():.2f} s"])
    header = ["true terms kept", "noise terms left out", "coverage", "time"]
    replicate.print_table(["outcome", "tuning", *header], rows)


if __name__ == "__main__":
    parser = replicate.parser(__doc__, draws=40)
    parser.add_argument("--data", help="the folder of the NHANES files")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", drs.DRSurveyWarning)
    frames = nhanes.prepare(*nhanes.load(arguments.data))
    from benchmarks import stability

    orders = replicate.run("shuffled", stability.shuffled, frames, REAL, arguments, 10)
    thinnings = replicate.run("thinned", stability.thinned, frames, REAL, arguments)
    report_real(orders, thinnings)
    report_selection(replicate.run("selection", stability.selection, None, CASES, arguments))
