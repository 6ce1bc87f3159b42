"""Coverage of 95% intervals when both samples are drawn from NHANES's real covariates.

    python -m benchmarks.coverage [--data FOLDER]

The NHANES files are read from FOLDER, or downloaded to it. Prints the manual's tables.
"""

import numpy as np
from scipy.stats import norm

import drsurvey as drs
from benchmarks import lifelike, parametric, replicate

SCENARIOS = [
    (setting, outcome)
    for setting in (*parametric.SETTINGS, *lifelike.SETTINGS)
    for outcome in ("continuous", "binary")
]
_MORE = 2.5  # times the draws, for the smallest lifelike sample, where a fit is likeliest to fail


def populations(earlier, later):
    """The population of each setting, from the adults of 2015-2016 and 2017-2018."""
    return dict.fromkeys(parametric.SETTINGS, parametric.Population(later)) | dict.fromkeys(
        lifelike.SETTINGS, lifelike.Population([earlier, later])
    )


def by_folds(populations, setting, outcome, rng):
    model, means, _ = populations[setting].draw(setting, outcome, rng)
    ate = np.average(means[0] - means[1], weights=populations[setting].weight)
    return {"folds": (model.fit(cv=5).summary_frame().loc["ATE"], ate)}


def one_draw(populations, setting, outcome, rng):
    population = populations[setting]
    model, means, rows = population.draw(setting, outcome, rng)
    results = model.fit()
    truth = np.average(means, axis=1, weights=population.weight)
    ate = truth[0] - truth[1]
    paper = results.get_robustcov_results("design").summary_frame().loc["ATE"].copy()
    paper[["ci_lower", "ci_upper"]] = norm.interval(0.95, paper["estimate"], paper["std_err"])
    found = {"default": (results.summary_frame().loc["ATE"], ate), "paper": (paper, ate)}
    if setting == "all correct":
        found["ratio"] = results.effect("ratio").iloc[0], truth[0] / truth[1]
        table = results.subgroups([population.male[part] for part in rows])
        for name, male, position in (("women", False, 0), ("men", True, 1)):
            weights = population.weight * (population.male == male)
            found[name] = table.iloc[position], np.average(means[0] - means[1], weights=weights)
    return found


def rmse_ratio(frame, folds, scenario):
    """The ratio of the default's RMSE to cv=5's where both converge, and its Monte Carlo error."""
    own = frame[(frame["scenario"] == scenario) & (frame["interval"] == "default")]
    both = own.merge(folds, on=["scenario", "draw"], suffixes=("", "_folds"))
    ours, theirs = ((both[name] - both["truth"]) ** 2 for name in ("estimate", "estimate_folds"))
    ratio = np.sqrt(ours.mean() / theirs.mean())
    return ratio, ratio / 2 * (ours / ours.mean() - theirs / theirs.mean()).sem()


def report(frame, draws, folds, paired):
    def cells(scenario, interval):
        m = replicate.measures(frame, scenario, interval, draws[scenario])
        error = np.sqrt(m.coverage * (1 - m.coverage) / draws[scenario])
        coverage = f"{100 * m.coverage:.1f} ± {error:.1%}"
        return [coverage, f"{m.se / m.sd:.2f}", f"{m.bias / m.sd:+.2f}"]

    def pooled(interval):
        each = [replicate.measures(frame, k, interval, n) for k, n in enumerate(draws)]
        return f"**{np.mean([m.coverage for m in each]):.1%}**"

    rows, ratios = [], np.array([rmse_ratio(frame, folds, k) for k in range(len(SCENARIOS))])
    for k, (ratio, error) in enumerate(ratios):
        failed = replicate.measures(frame, k, "default", draws[k]).failed
        by_folds = replicate.measures(folds, k, "folds", paired[k]).failed / paired[k]
        rows.append(
            [*SCENARIOS[k], *cells(k, "default"), f"{failed:.0f}", cells(k, "paper")[0]]
            + [f"{ratio:.2f} ± {error:.2f}", f"{by_folds:.0%}"]
        )
    mean = f"**{ratios[:, 0].mean():.3f} ± {np.linalg.norm(ratios[:, 1]) / len(ratios):.3f}**"
    rows.append(["**pooled**", "", pooled("default"), "", "", "", pooled("paper"), mean, ""])
    header = ["coverage", "SE / SD", "bias / SD"]
    others = ["failed", "paper's interval", "RMSE / `cv=5`'s", "`cv=5` fails"]
    replicate.print_table(["scenario", "outcome", *header, *others], rows)
    rows = [
        [name, SCENARIOS[k][1], *cells(k, name)]
        for name in ("ratio", "women", "men")
        for k in (0, 1)
    ]
    replicate.print_table(["estimate", "outcome", *header], rows)


if __name__ == "__main__":
    parser = replicate.parser(__doc__, draws=400)
    parser.add_argument("--data", help="the folder of the NHANES files")
    parser.add_argument("--paired", type=int, default=140, help="draws also fitted with cv=5")
    arguments = parser.parse_args()
    cycles = (drs.datasets.load_nhanes(c, arguments.data) for c in ("2015-2016", "2017-2018"))
    # Imported by name, so that worker processes can unpickle the populations.
    from benchmarks import coverage

    shared = coverage.populations(*cycles)
    draws, paired = (
        [round(n * (_MORE if setting == "500 rows" else 1)) for setting, _ in SCENARIOS]
        for n in (arguments.draws, min(arguments.paired, arguments.draws))
    )
    frame = replicate.run("coverage", coverage.one_draw, shared, SCENARIOS, arguments, draws)
    folds = replicate.run("folds", coverage.by_folds, shared, SCENARIOS, arguments, paired)
    report(frame, draws, folds, paired)
