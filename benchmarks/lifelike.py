"""A plasmode population from smooth models of NHANES, so that every working model is misspecified.

The rows are the adults of both cycles. Ridge regressions, with splines that the 46 terms lack, give
each row a weight, probabilities of frequent use of health care and of severe obesity, and expected
outcomes. As in the real example, the sample ignores the NHANES weights, so its own selection
weights are heavy-tailed.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import hadamard
from scipy.special import expit

import drsurvey as drs

MAIN = [
    *("age", "sex", "ever_smoked", "married", "diabetes", "cancer"),
    *("cholesterol", "hdl", "iron", "white"),
]
LOGGED = ["cholesterol", "hdl", "iron"]
OUTCOMES = {"continuous": "sbp", "binary": "hypertension"}
# The sample's rows.
SETTINGS = {
    "500 rows": 500,
    "1,800 rows": 1800,
    "13,000 rows": 13_000,
    "patients": 1800,
    "hospitals": 1800,
    "replicates": 1800,
}
SURVEY_SIZE = 4500
# Ridge penalties, in rows' worth of information, on the main effects and on all the rest.
_LIGHT, _FIRM = 1.0, 300.0


def terms(rows):
    """Ten covariates and the 36 products of nine of them."""
    x = rows[MAIN].assign(sex=rows["sex"] == "male").astype(float)
    x[LOGGED] = np.log(x[LOGGED])
    x[["age", *LOGGED]] = x[["age", *LOGGED]].apply(lambda c: (c - c.mean()) / c.std())
    return x.assign(**{f"{a}:{b}": x[a] * x[b] for a, b in combinations(MAIN[:-1], 2)})


def _basis(x):
    """The terms and splines, orthonormal in that order so that the ridge shrinks each alike."""
    splines = patsy.dmatrix(" + ".join(f"cr({c}, df=5)" for c in ["age", *LOGGED]), x)
    q, r = np.linalg.qr(np.column_stack([np.ones(len(x)), x]))
    rest = splines - q @ (q.T @ splines)
    u, size, _ = np.linalg.svd(rest, full_matrices=False)
    basis = np.column_stack([q * np.sign(r.diagonal()), u[:, size > 1e-6]]) * np.sqrt(len(x))
    return basis, np.where(np.arange(basis.shape[1]) <= len(MAIN), _LIGHT, _FIRM)


def _ridge(basis, penalty, y, logistic):
    coef = np.zeros(basis.shape[1])
    for _ in range(25 if logistic else 1):
        mean = expit(basis @ coef) if logistic else basis @ coef
        slope = mean * (1 - mean) if logistic else np.ones(len(y))
        information = (basis.T * slope) @ basis + np.diag(penalty)
        coef += np.linalg.solve(information, basis.T @ (y - mean) - penalty * coef)
    return coef


class Population:
    def __init__(self, cycles):
        used = [*MAIN, *OUTCOMES.values(), "severe_obesity", "frequent_user"]
        rows = pd.concat(cycles).dropna(subset=used).query("weight > 0").reset_index(drop=True)
        self.rows, x = rows, terms(rows)
        self.x, (basis, penalty) = x.to_numpy(), _basis(x)

        def chance(name):
            return expit(basis @ _ridge(basis, penalty, rows[name].to_numpy(float), True))

        self.selection, self.propensity = chance("frequent_user"), chance("severe_obesity")
        logged = np.log(rows["weight"].to_numpy())
        fitted = np.exp(basis @ _ridge(basis, penalty, logged - logged.mean(), False))
        self.weight = fitted * rows["weight"].sum() / len(cycles) / fitted.sum()
        self.weight_noise = rows["weight"].to_numpy() / fitted / (rows["weight"] / fitted).mean()

        obese, self.means = rows["severe_obesity"].to_numpy(float), {}
        both = np.column_stack([basis, obese[:, None] * basis])
        # The effect's own terms are shrunk strongly, except for its intercept.
        penalties = np.concatenate([penalty, [_LIGHT], np.full(len(penalty) - 1, 3 * _FIRM)])
        for outcome, name in OUTCOMES.items():
            y, binary = rows[name].to_numpy(float), outcome == "binary"
            centre = 0 if binary else y.mean()
            control, effect = np.split(_ridge(both, penalties, y - centre, binary), 2)
            predictors = np.array([basis @ (control + effect), basis @ control]) + centre
            self.means[outcome] = expit(predictors) if binary else predictors
        residuals = rows["sbp"].to_numpy() - np.where(obese, *self.means["continuous"])
        self.spread = np.polyval(np.polyfit(x["age"], np.abs(residuals), 1), x["age"].to_numpy())
        self.residuals = residuals / self.spread - (residuals / self.spread).mean()

    def patients(self, size, rng):
        """Rows of the population, and whether each is treated."""
        rows = rng.choice(len(self.x), size, p=self.selection / self.selection.sum())
        return rows, rng.random(size) < self.propensity[rows]

    def outcomes(self, outcome, rows, treated, rng, groups=None, alike=0.0):
        """With probability `alike`, a row takes its group's error in place of its own."""
        luck = rng.random(len(rows))
        if groups is not None:
            shared = rng.random(groups.max() + 1)[groups]
            luck = np.where(rng.random(len(rows)) < alike, shared, luck)
        expected = np.where(treated, *self.means[outcome][:, rows])
        if outcome == "binary":
            return 1.0 * (luck < expected)
        residuals = np.sort(self.residuals)[(luck * len(self.residuals)).astype(int)]
        return expected + self.spread[rows] * residuals

    def survey(self, rng):
        rows = rng.integers(len(self.x), size=SURVEY_SIZE)
        weight = self.weight[rows] * rng.choice(self.weight_noise, SURVEY_SIZE)
        frame = pd.DataFrame({"weight": weight * len(self.x) / SURVEY_SIZE})
        return rows, drs.SurveyDesign(frame, "weight")

    def replicated_survey(self, rng):
        """75 people from each of two PSUs drawn in every stratum, published as Fay's replicates."""

        rows, weights, factors = [], [], []
        for k, (_, members) in enumerate(self.rows.groupby("stratum")):
            psus = list(members.groupby("psu").groups.values())
            for sign, drawn in zip((1, -1), rng.integers(len(psus), size=2), strict=True):
                rows.append(rng.choice(psus[drawn], 75))
                weights.append(self.weight[rows[-1]] * len(psus[drawn]) / 75 * len(psus) / 2)
                factors.append(np.tile(1 + 0.5 * sign * hadamard(32)[:, k + 1], (75, 1)))
        weight = np.concatenate(weights)
        design = drs.SurveyDesign(
            pd.DataFrame({"weight": weight}),
            "weight",
            replicates=weight[:, None] * np.vstack(factors),
            replicate_method="fay",
            fay_rho=0.5,
        )
        return np.concatenate(rows), design

    def draw(self, setting, outcome, rng):
        """The model, everyone's expected outcomes, and the rows of the sample and the survey."""
        size, groups, alike = SETTINGS[setting], None, 0.0
        rows, treated = self.patients(size, rng)
        if setting == "patients":
            groups, alike = np.repeat(np.arange(size), rng.integers(1, 6, size))[:size], 0.7
            rows, treated = rows[groups], treated[groups]
        elif setting == "hospitals":
            groups, alike = rng.choice(60, size, p=rng.dirichlet(np.full(60, 4.0))), 0.25
        y = self.outcomes(outcome, rows, treated, rng, groups, alike)
        surveyed, design = (self.replicated_survey if setting == "replicates" else self.survey)(rng)
        family = "binomial" if outcome == "binary" else "gaussian"
        model = drs.DRSurveyModel(
            y, self.x[rows], treated, self.x[surveyed], design, family=family, groups=groups
        )
        return model, self.means[outcome], (rows, surveyed)
