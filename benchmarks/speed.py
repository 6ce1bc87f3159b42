"""Speed and memory, each measured beside its yardstick in the same run.

    python -m benchmarks.speed [sklearn] [scaling] [million] [wide] [import]

Prints the manual's table. Needs scikit-learn, and about 3 GB of memory for the million rows.
"""

import argparse
import subprocess
import sys
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit
from threadpoolctl import threadpool_limits

import drsurvey as drs

OUTCOMES = {"continuous": sm.families.Gaussian(), "binary": sm.families.Binomial()}


def timed(work, case):
    start = time.perf_counter()
    work(*case)
    return time.perf_counter() - start


def peak_bytes(work, case):
    """The most that NumPy and Python allocate at once, beyond what exists already."""
    tracemalloc.start()
    work(*case)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fit(formula, sample, survey, outcome):
    design = drs.SurveyDesign(survey, "weight")
    model = drs.DRSurveyModel.from_formula(
        formula, sample, treatment="t", survey=design, family=OUTCOMES[outcome]
    )
    return model.fit(progress=False)


def case_1(outcome, seed, populations=1, columns=50):
    """The paper's Case 1, from several of its populations, or with more columns of noise."""
    rng = np.random.default_rng(seed)
    draws = [drs.simulation.draw(1, outcome, rng) for _ in range(populations)]
    names, frames = [f"x{j + 1}" for j in range(columns)], []
    for part in ("sample", "survey"):
        frame = pd.concat([getattr(draw, part) for draw in draws], ignore_index=True)
        noise = pd.DataFrame(rng.standard_normal((len(frame), columns - 50)), columns=names[50:])
        frames.append(frame.join(noise).rename(columns={"treatment": "t"}))
    return "y ~ " + " + ".join(names), *frames, outcome


def four_lasso_fits(formula, sample, survey, outcome):
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    def logistic(x, y):
        grid = np.logspace(-3, 0, 15)
        LogisticRegressionCV(Cs=grid, cv=5, l1_ratios=[1.0], solver="liblinear").fit(x, y)

    x, xa = (frame.filter(like="x").to_numpy() for frame in (sample, survey))
    t, y = sample["t"].to_numpy(), sample["y"].to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        logistic(np.vstack([x, xa]), np.arange(len(x) + len(xa)) < len(x))
        logistic(x, t)
        for arm in (t == 1, t == 0):
            (logistic if outcome == "binary" else LassoCV(cv=5).fit)(x[arm], y[arm])


def against_sklearn():
    for outcome in OUTCOMES:
        cases = [case_1(outcome, seed) for seed in range(8)]
        times = [[timed(f, case) for f in (fit, four_lasso_fits)] for case in cases]
        ours, theirs = np.median(times[1:], axis=0)
        found = f"{theirs / ours:.1f} times faster ({ours:.2f} s against {theirs:.2f} s)"
        yield (
            f"Case 1, {outcome}, one thread",
            "5 times faster than scikit-learn",
            found,
            theirs >= 5 * ours,
        )


def ten_times_the_rows():
    for outcome in OUTCOMES:
        seconds, memory = [], []
        for populations in (1, 10):
            cases = [case_1(outcome, seed, populations) for seed in range(3)]
            seconds.append(np.median([timed(fit, case) for case in cases]))
            memory.append(peak_bytes(fit, cases[0]))
        slower, larger = seconds[1] / seconds[0], memory[1] / memory[0]
        found = f"{slower:.1f} times the time, {larger:.1f} times the memory"
        yield (
            f"Ten times the rows, {outcome}",
            "15 and 10 times",
            found,
            slower <= 15 and larger <= 10,
        )


def records(n, rng, shift):
    """A spline, three categorical columns held as strings, and numbers: 60 design columns."""
    frame = pd.DataFrame(rng.standard_normal((n, 40)), columns=[f"x{j}" for j in range(40)])
    frame[["x0", "x1"]] += shift
    frame["age"] = np.clip(rng.normal(50 + 15 * shift, 15, n), 18, 90)
    for name, count in (("sex", 2), ("race", 5), ("region", 10)):
        frame[name] = np.array([f"{name} {k}" for k in range(count)])[rng.integers(count, size=n)]
    return frame


def a_million_rows():
    rng, n = np.random.default_rng(0), 1_000_000
    sample, survey = records(n, rng, 0.3), records(10_000, rng, 0.0).assign(weight=20_000.0)
    weak = sample.iloc[:, :40].to_numpy() @ (0.03 * rng.standard_normal(40))
    female, age = sample["sex"] == "sex 1", (sample["age"] - 50) / 15
    sample["t"] = 1.0 * (rng.random(n) < expit(-1 + 0.4 * sample["x1"] + 0.3 * female + weak))
    signal = 0.5 * (sample["x0"] + sample["x1"] + age) + 0.1 * age**2 + weak + 0.5 * sample["t"]
    sample["continuous"] = signal + rng.standard_normal(n)
    sample["binary"] = 1.0 * (rng.random(n) < expit(signal - 1))
    terms = " + ".join(["bs(age, df=5)", "sex", "race", "region", *(f"x{j}" for j in range(40))])
    for outcome in OUTCOMES:
        case = (f"{outcome} ~ {terms}", sample, survey, outcome)
        seconds = timed(fit, case)
        matrices = peak_bytes(fit, case) / (n * 60 * 8)
        found = f"{seconds:.0f} s, {matrices:.1f} times the matrix"
        yield (
            f"1,000,000 rows, 60 columns, {outcome}",
            "60 s, 3 times",
            found,
            seconds < 60 and matrices <= 3,
        )


def two_thousand_columns():
    for outcome in OUTCOMES:
        case = case_1(outcome, 0, columns=2000)
        seconds = timed(fit, case)
        yield f"5,600 rows, 2,000 columns, {outcome}", "15 s", f"{seconds:.1f} s", seconds < 15


def importing():
    needed = "import statsmodels.base.model, statsmodels.genmod.families, statsmodels.iolib.summary"
    script = (
        f"{needed}; from time import perf_counter as now; "
        "start = now(); import drsurvey; print(now() - start)"
    )
    runs = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(5)]
    extra = np.median(runs)
    yield "`import drsurvey`, beyond statsmodels", "0.2 s", f"{extra:.2f} s", extra <= 0.2


PARTS = {
    "sklearn": against_sklearn,
    "scaling": ten_times_the_rows,
    "million": a_million_rows,
    "wide": two_thousand_columns,
    "import": importing,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    chosen = parser.parse_args().parts or PARTS
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", drs.DRSurveyWarning)
    print("| work | target | measured | met |\n|---|---|---|---|")
    for part in chosen:
        with threadpool_limits(1):
            for work, target, found, met in PARTS[part]():
                print(f"| {work} | {target} | {found} | {'yes' if met else 'NO'} |", flush=True)
