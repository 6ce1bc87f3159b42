"""Small simulated data, and the estimating equations written out directly from the method."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import drsurvey as drs

links = sm.families.links
FAMILIES = {
    "continuous": sm.families.Gaussian(),
    "binary": sm.families.Binomial(),
    "count": sm.families.Poisson(),
    "positive": sm.families.Gamma(links.Log()),
}


@dataclass(frozen=True)
class Toy:
    y: np.ndarray
    t: np.ndarray
    x: np.ndarray  # with the intercept
    xa: np.ndarray
    d: np.ndarray
    kind: str

    def but(self, **changes):
        return replace(self, **changes)

    def model(self, **keywords):
        keywords.setdefault("family", FAMILIES[self.kind])
        survey = keywords.pop("survey", self.d)
        return drs.DRSurveyModel(self.y, self.x[:, 1:], self.t, self.xa[:, 1:], survey, **keywords)

    def frames(self):
        names = [f"x{j}" for j in range(1, self.x.shape[1])]
        sample = pd.DataFrame(self.x[:, 1:], columns=names).assign(y=self.y, t=self.t)
        return sample, pd.DataFrame(self.xa[:, 1:], columns=names).assign(weight=self.d)


def outcome(kind, signal, rng):
    if kind == "binary":
        return (rng.random(len(signal)) < expit(signal)).astype(float)
    if kind == "count":
        return rng.poisson(np.exp(0.5 * signal + 0.5)).astype(float)
    if kind == "positive":
        return rng.gamma(6, np.exp(0.15 * signal + 1) / 6)
    return 10 + signal + rng.standard_normal(len(signal))


def toy(kind="continuous", n=900, m=700, p=4, seed=0):
    """The first column drives selection, the second treatment, and the first three the outcome."""
    rng = np.random.default_rng(seed)
    x, xa = rng.standard_normal((n, p)), rng.standard_normal((m, p))
    x[:, 0] += 0.4
    t = (rng.random(n) < expit(-0.4 + 0.5 * x[:, 1])).astype(float)
    y = outcome(kind, 0.5 * x[:, :3].sum(axis=1) - 0.3 + t * (0.6 + 0.4 * x[:, 0]), rng)
    x, xa = np.column_stack([np.ones(n), x]), np.column_stack([np.ones(m), xa])
    return Toy(y, t, x, xa, rng.uniform(500, 1500, m), kind)


def paper_rows(data, coefs, outcome_link, selection=None, treatment=None, joint=False):
    """Each survey row's and each sample row's part of O1, O2, Q1, Q2, and of the two totals.

    Survey rows come without their weight.
    """
    selection, treatment = selection or links.Logit(), treatment or links.Logit()
    y, t, x, xa = data.y, data.t, data.x, data.xa
    first, second, beta, gamma = coefs
    p, dp = selection.inverse(x @ first), selection.inverse_deriv(x @ first)
    other = selection if joint else treatment
    e, de = other.inverse(x @ second), other.inverse_deriv(x @ second)
    w1, w0 = (t / p, (1 - t) / e) if joint else (t / (p * e), (1 - t) / (p * (1 - e)))
    g, dg = outcome_link.inverse, outcome_link.inverse_deriv
    r1, r0 = w1 * (y - g(x @ beta)), w0 * (y - g(x @ gamma))
    if joint:
        q1, q2 = -r1 * dp / p, r0 * de / e
    else:
        q1, q2 = (r0 - r1) * dp / p, -(r1 / e + r0 / (1 - e)) * de
    sample = [-w1 * dg(x @ beta), w0 * dg(x @ gamma), q1, q2]
    survey = [dg(xa @ beta), -dg(xa @ gamma), 0 * data.d, 0 * data.d]
    return (
        np.hstack([f[:, None] * xa for f in survey]),
        np.hstack([f[:, None] * x for f in sample]),
        np.column_stack([g(xa @ beta), g(xa @ gamma)]),
        np.column_stack([r1, r0]),
    )


def differentiate(function, point, step=1e-5):
    """The Jacobian by central differences."""
    moves = step * np.eye(len(point))
    return np.column_stack([function(point + h) - function(point - h) for h in moves]) / (2 * step)


def numerical_sandwich(rows, point, d, fixed=None):
    """The covariance of a root of d @ survey rows + the sum of sample rows, from `rows(point)`.

    `fixed(point)` is a part of the equations that is not random. The point must be a root.
    """

    def total(point):
        survey, sample = rows(point)
        return d @ survey + sample.sum(axis=0) + (fixed(point) if fixed else 0)

    survey, sample = rows(point)
    terms = np.vstack([d[:, None] * survey, sample])
    np.testing.assert_allclose(total(point) / np.abs(terms).sum(axis=0), 0, atol=1e-6)
    bread = np.linalg.inv(differentiate(total, point))
    return bread @ terms.T @ terms @ bread.T


def stacked_projection(data, results, z, za):
    """A projection's coefficients and covariance, from its stacked estimating equations.

    They are the survey's regression of g1 - g0, each arm's weighted regression of its residuals,
    each arm's sum of weights over the survey's, and the working models' equations.
    """
    k, link, coefs = z.shape[1], FAMILIES[data.kind].link, results.coefs.to_numpy().T

    def rows(point):
        b, slopes, ratios, models = np.split(point, [k, 3 * k, 3 * k + 2])
        survey, sample, g, r = paper_rows(data, models.reshape(4, -1), link)
        w = paper_rows(data.but(y=data.y + 1), models.reshape(4, -1), link)[3] - r
        left = r - w * (z @ slopes.reshape(2, k).T)
        none, ones = np.zeros((len(za), 2 * k)), np.ones((len(za), 2))
        return (
            np.column_stack([za * (g @ [1, -1] - za @ b)[:, None], none, -ratios * ones, survey]),
            np.column_stack([0 * z, z * left[:, :1], z * left[:, 1:], w, sample]),
        )

    def totals(own):
        survey, sample = rows(np.append(own, coefs))
        return (data.d @ survey + sample.sum(axis=0))[: len(own)]

    def projection(own):
        return own[:k] + own[-2] * own[k : 2 * k] - own[-1] * own[2 * k : 3 * k]

    zero = np.zeros(3 * k + 2)
    own = -np.linalg.solve(differentiate(totals, zero, 1.0), totals(zero))  # they are linear
    cov = numerical_sandwich(rows, np.append(own, coefs), data.d)[: len(own), : len(own)]
    gradient = differentiate(projection, own)
    return projection(own), gradient @ cov @ gradient.T
