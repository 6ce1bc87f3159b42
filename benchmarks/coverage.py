"""Coverage of 95% intervals when both samples are drawn from NHANES's real covariates.

    python -m benchmarks.coverage FILE

FILE is a CSV of `drs.datasets.load_nhanes("2017-2018")`; without it, that function is called.
The file's adults, in proportion to their weights, are the population. Prints the manual's tables.
"""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import drsurvey as drs
from benchmarks import replicate

MAIN = [
    "age",
    "sex",
    "ever_smoked",
    "married",
    "diabetes",
    "cancer",
    "cholesterol",
    "hdl",
    "iron",
    "white",
]
SETTINGS = ("all right", "outcome wrong", "weighting wrong", "clustered survey", "sample of 500")
SCENARIOS = [(setting, outcome) for setting in SETTINGS for outcome in ("continuous", "binary")]
# Coefficients per standard deviation. Every one of the 46 terms has a weak one besides.
STRONG = {
    "selection": {"age": 0.5, "diabetes": 0.3, "cancer": 0.2, "white": 0.2},
    "treatment": {"age": -0.2, "sex": -0.2, "diabetes": 0.3, "hdl": -0.5},
    "outcome": {"age": 0.6, "sex": 0.15, "diabetes": 0.2, "cholesterol": 0.15, "hdl": -0.15},
    "effect": {"age": 0.2, "diabetes": 0.1},
}
WEAK = {"selection": 0.05, "treatment": 0.05, "outcome": 0.05, "effect": 0.02}


class Population:
    def __init__(self, adults):
        self.rows = adults[adults["weight"] > 0].dropna(subset=MAIN).reset_index(drop=True)
        self.weight = self.rows["weight"].to_numpy()
        x = self.rows[MAIN].assign(sex=self.rows["sex"] == "male").astype(float)
        logged = ["cholesterol", "hdl", "iron"]
        x[logged] = np.log(x[logged])
        x[["age", *logged]] = x[["age", *logged]].apply(lambda c: (c - c.mean()) / c.std())
        x = x.assign(**{f"{a}:{b}": x[a] * x[b] for a, b in combinations(MAIN[:-1], 2)})
        self.x, self.male = x.to_numpy(), x["sex"].to_numpy() == 1
        # What no working model can represent.
        self.bend = (0.3 * (x["age"] ** 2 - 1) + 0.4 * (x["hdl"].abs() - 0.8)).to_numpy()

        rng = np.random.default_rng(0)
        # Half of the weak effects' variance is common to all models, so that they confound.
        common, standard = rng.standard_normal(x.shape[1]), (x - x.mean()) / x.std()
        self.predictor = {}
        for model, strong in STRONG.items():
            weak = WEAK[model] * np.sqrt(0.5) * (common + rng.standard_normal(x.shape[1]))
            coef = pd.Series(strong).reindex(x.columns, fill_value=0.0) + weak
            self.predictor[model] = (standard @ coef).to_numpy()

    def means(self, outcome, wrong):
        """Everyone's expected outcome under treatment and under control."""
        control = self.predictor["outcome"] + wrong * self.bend
        treated = control + 0.4 + self.predictor["effect"] + 0.5 * wrong * self.bend
        means = np.array([treated, control])
        return expit(means - 0.7) if outcome == "binary" else means + 5

    def survey(self, clustered, rng):
        """3,000 people: independently, or 100 from each of two PSUs drawn in every stratum."""
        if not clustered:
            rows = rng.integers(len(self.rows), size=3000)
            frame = pd.DataFrame({"weight": self.weight[rows] * len(self.rows) / 3000})
            return rows, drs.SurveyDesign(frame, "weight")
        parts = []
        for stratum, members in self.rows.groupby("stratum"):
            psus = list(members.groupby("psu").groups.values())
            for psu, drawn in enumerate(rng.integers(len(psus), size=2)):
                rows = rng.choice(psus[drawn], 100)
                weight = self.weight[rows] * len(psus[drawn]) / 100 * len(psus) / 2
                columns = {"row": rows, "weight": weight, "stratum": stratum, "psu": psu}
                parts.append(pd.DataFrame(columns))
        frame = pd.concat(parts, ignore_index=True)
        return frame["row"].to_numpy(), drs.SurveyDesign(
            frame, "weight", strata="stratum", psu="psu"
        )


def one_draw(population, setting, outcome, rng):
    bend = 0.7 * population.bend * (setting == "weighting wrong")
    # One in 40,000 is selected, so the logistic model is exponential to five digits.
    chance = population.weight * np.exp(population.predictor["selection"] + bend)
    size = rng.poisson(500 if setting == "sample of 500" else 6000)
    rows = rng.choice(len(chance), size, p=chance / chance.sum())
    treated = rng.random(size) < expit(population.predictor["treatment"] - 1.1 - bend)[rows]
    means = population.means(outcome, wrong=setting == "outcome wrong")
    expected = np.where(treated, *means[:, rows])
    binary = outcome == "binary"
    y = rng.random(size) < expected if binary else expected + rng.standard_normal(size)
    surveyed, design = population.survey(setting == "clustered survey", rng)
    x, family = population.x, "binomial" if binary else "gaussian"
    results = drs.DRSurveyModel(y, x[rows], treated, x[surveyed], design, family=family).fit()

    truth = np.average(means, axis=1, weights=population.weight)
    ate = truth[0] - truth[1]
    paper = results.get_robustcov_results("design").summary_frame().loc["ATE"].copy()
    paper[["ci_lower", "ci_upper"]] = norm.interval(0.95, paper["estimate"], paper["std_err"])
    found = {"default": (results.summary_frame().loc["ATE"], ate), "paper": (paper, ate)}
    if setting == "all right":
        found["ratio"] = results.effect("ratio").iloc[0], truth[0] / truth[1]
        table = results.subgroups((population.male[rows], population.male[surveyed]))
        for name, male, position in (("women", False, 0), ("men", True, 1)):
            weights = population.weight * (population.male == male)
            found[name] = table.iloc[position], np.average(means[0] - means[1], weights=weights)
    return found


def report(frame, draws):
    def cells(scenario, interval):
        m = replicate.measures(frame, scenario, interval, draws)
        return [
            f"{m.coverage:.1%}",
            f"{m.se / m.sd:.2f}",
            f"{m.bias / m.sd:+.2f}",
            f"{m.failed:.0f}",
        ]

    def pooled(interval):
        each = [replicate.measures(frame, k, interval, draws) for k in range(len(SCENARIOS))]
        return f"**{np.mean([m.coverage for m in each]):.1%}**"

    header = ["coverage", "SE / SD", "bias / SD", "failed"]
    rows = [[*s, *cells(k, "default"), cells(k, "paper")[0]] for k, s in enumerate(SCENARIOS)]
    rows.append(["**pooled**", "", pooled("default"), "", "", "", pooled("paper")])
    replicate.print_table(["scenario", "outcome", *header, "paper's interval"], rows)
    rows = [
        [name, SCENARIOS[k][1], *cells(k, name)]
        for name in ("ratio", "women", "men")
        for k in (0, 1)
    ]
    replicate.print_table(["estimate", "outcome", *header], rows)


if __name__ == "__main__":
    parser = replicate.parser(__doc__)
    parser.add_argument("file", nargs="?")
    arguments = parser.parse_args()
    file = arguments.file
    adults = pd.read_csv(file) if file else drs.datasets.load_nhanes("2017-2018")
    # By its module's name, so that worker processes can unpickle the population.
    from benchmarks import coverage

    frame = replicate.run(coverage.one_draw, coverage.Population(adults), SCENARIOS, arguments)
    report(frame, arguments.draws)
