"""What the coverage benchmarks share: options, seeded draws in parallel, and a table's cells."""

import argparse
import warnings

import numpy as np
import pandas as pd

import drsurvey as drs
from drsurvey import parallel


def parser(description):
    result = argparse.ArgumentParser(description=description.splitlines()[0])
    result.add_argument("--draws", type=int, default=1000, help="for each scenario")
    result.add_argument("--n-jobs", type=int, default=-1)
    result.add_argument("--csv", help="also write every draw's intervals to this file")
    return result


def _draw(job, task):
    one_draw, shared = job
    position, scenario, number = task
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.DRSurveyWarning)
        try:
            return one_draw(shared, *scenario, np.random.default_rng([position, number]))
        except (drs.ConvergenceError, drs.DataError):
            return {}


def run(one_draw, shared, scenarios, arguments):
    """A row for each draw and interval. `one_draw` gives {name: (row of estimates, truth)}."""
    tasks = [(k, s, number) for k, s in enumerate(scenarios) for number in range(arguments.draws)]
    finished = parallel.run(
        _draw, (one_draw, shared), tasks, n_jobs=arguments.n_jobs, progress=None, label="Draws"
    )
    frame = pd.DataFrame(
        {"scenario": position, "draw": number, "interval": name, "truth": truth, **row}
        for (position, _, number), intervals in finished
        for name, (row, truth) in intervals.items()
    ).sort_values(["scenario", "draw", "interval"])
    if arguments.csv:
        frame.to_csv(arguments.csv, index=False)
    return frame


def measures(frame, scenario, interval, draws):
    """A draw whose fit failed has no row, and counts as a miss."""
    rows = frame[(frame["scenario"] == scenario) & (frame["interval"] == interval)]
    error = rows["estimate"] - rows["truth"]
    return pd.Series(
        {
            "coverage": rows["truth"].between(rows["ci_lower"], rows["ci_upper"]).sum() / draws,
            "bias": error.mean(),
            "sd": error.std(),
            "se": rows["std_err"].mean(),
            "failed": draws - len(rows),
        }
    )


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |")
    print()
