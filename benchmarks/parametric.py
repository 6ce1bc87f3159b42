"""A plasmode population: NHANES covariates with parametric models, at least one set correct.

The adults of 2017-2018, in proportion to their weights, are the population.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import drsurvey as drs
from benchmarks.lifelike import MAIN, terms

SETTINGS = (
    "all correct",
    "outcome misspecified",
    "weighting misspecified",
    "clustered survey",
    "sample of 500",
)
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
        x = terms(self.rows)
        self.x, self.male = x.to_numpy(), x["sex"].to_numpy() == 1
        # The nonlinear terms, which the working models omit.
        self.nonlinearity = (0.3 * (x["age"] ** 2 - 1) + 0.4 * (x["hdl"].abs() - 0.8)).to_numpy()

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
        control = self.predictor["outcome"] + wrong * self.nonlinearity
        treated = control + 0.4 + self.predictor["effect"] + 0.5 * wrong * self.nonlinearity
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

    def draw(self, setting, outcome, rng):
        """The model, everyone's expected outcomes, and the rows of the sample and the survey."""
        nonlinearity = 0.7 * self.nonlinearity * (setting == "weighting misspecified")
        # One in 40,000 is selected, so the logistic model is exponential to five digits.
        chance = self.weight * np.exp(self.predictor["selection"] + nonlinearity)
        size = rng.poisson(500 if setting == "sample of 500" else 6000)
        rows = rng.choice(len(chance), size, p=chance / chance.sum())
        treated = rng.random(size) < expit(self.predictor["treatment"] - 1.1 - nonlinearity)[rows]
        means = self.means(outcome, wrong=setting == "outcome misspecified")
        expected = np.where(treated, *means[:, rows])
        binary = outcome == "binary"
        y = rng.random(size) < expected if binary else expected + rng.standard_normal(size)
        surveyed, design = self.survey(setting == "clustered survey", rng)
        family = "binomial" if binary else "gaussian"
        model = drs.DRSurveyModel(y, self.x[rows], treated, self.x[surveyed], design, family=family)
        return model, means, (rows, surveyed)
