"""The bias bounds of sensitivity() under unmeasured confounding, unmeasured selection or both.

    python -m benchmarks.unmeasured_confounding --draws 500

The sample has about 2,000 rows and the survey 1,500. Of six columns, three matter. The omitted
variable u is -1 or 1, affects the outcome and modifies the effect. The errors are skewed, so that
the two bounds have different variances. The effect is 1. Prints the manual's table.
"""

from functools import cache

import numpy as np
from scipy.special import expit

import drsurvey as drs
from benchmarks import replicate

# How strongly u acts on selection and on treatment.
SCENARIOS = {"treatment": (0.0, 0.6), "selection": (0.4, 0.0), "both": (0.3, 0.5)}
POPULATION, NOISE = 60_000, 1.5


def probabilities(x, u, scenario):
    """The probabilities of selection and of treatment. Averaged over u, both are logistic in x."""
    on_selection, on_treatment = SCENARIOS[scenario]
    p, e = expit(-3.45 + x @ [0.3, 0.2, 0]), expit(-0.8 + x @ [0, -0.3, 0.3])
    return p * (1 + on_selection * u), e + on_treatment * e * (1 - e) * (u - on_selection)


def expected(x, u, t):
    return x.sum(axis=1) + 0.3 * u + t * (1 + 0.5 * x[:, 0] + 0.9 * u)


@cache
def truth(scenario):
    """The true cf_y, cf_d and rho, the bias, and sigma times nu, by quadrature."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(15)
    x = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    mass = np.einsum("i,j,k", mass, mass, mass).ravel()
    u, t = np.array([-1, 1])[:, None, None], np.array([0, 1])[:, None]
    p, e = probabilities(x, u, scenario)
    observed = p * np.where(t, e, 1 - e)  # by u, t and x
    joint = observed * mass / mass.sum() / 2
    share, within = joint.sum(), joint / joint.sum()
    long = np.broadcast_arrays(expected(x, u, t), (2 * t - 1) * share / observed)
    g, a = (value - (value * observed).sum(axis=0) / observed.sum(axis=0) for value in long)
    of_g, of_a, bias = ((within * product).sum() for product in (g * g, a * a, -g * a))
    sigma2, nu2_long = NOISE**2 + of_g, (within * long[1] ** 2).sum()
    return {
        "cf_y": of_g / sigma2,
        "cf_d": of_a / nu2_long,
        "rho": bias / np.sqrt(of_g * of_a),
        "bias": bias,
        "sigma_nu": np.sqrt(sigma2 * (nu2_long - of_a)),
    }


def draw(scenario, rng, population=POPULATION):
    x, u = rng.standard_normal((population, 3)), rng.choice([-1, 1], population)
    p, e = probabilities(x, u, scenario)
    inside = rng.random(population) < p
    x, u, t = x[inside], u[inside], (rng.random(population) < e)[inside]
    y = expected(x, u, t) + NOISE * (rng.exponential(size=len(x)) - 1)
    x = np.column_stack([x, rng.standard_normal((len(x), 3))])
    survey = rng.standard_normal((rng.binomial(population, 1 / 40), 6))
    return drs.DRSurveyModel(y, x, t, survey, np.full(len(survey), 40.0))


def one_draw(_, scenario, rng):
    results, true = draw(scenario, rng).fit(), truth(scenario)
    return {
        name: (results.sensitivity(true["cf_y"], true["cf_d"], rho).summary_frame().iloc[0], 1.0)
        for name, rho in (("worst", 1.0), ("true", true["rho"]))
    }


def _mean(values):
    return f"{values.mean():.3f} ({values.sem():.3f})"


if __name__ == "__main__":
    arguments = replicate.parser(__doc__).parse_args()
    from benchmarks import unmeasured_confounding

    scenarios = [(scenario,) for scenario in SCENARIOS]
    frame = replicate.run(
        "unmeasured_confounding", unmeasured_confounding.one_draw, None, scenarios, arguments
    )
    columns = []
    for k, scenario in enumerate(SCENARIOS):
        worst, exact = (
            frame[(frame["scenario"] == k) & (frame["interval"] == i)] for i in ("worst", "true")
        )
        true, n = truth(scenario), arguments.draws
        shift = np.sqrt(true["cf_y"] * true["cf_d"] / (1 - true["cf_d"])) * true["sigma_nu"]
        columns.append(
            {
                "true `cf_y`, `cf_d`, `rho`": "{cf_y:.2f}, {cf_d:.2f}, {rho:.2f}".format(**true),
                "bias of the estimate": _mean(exact["estimate"] - 1),
                "maximum bias, at the true `rho`": _mean(exact["estimate"] - exact["low"]),
                "maximum bias, at `rho=1`": _mean(worst["estimate"] - worst["low"]),
                "limits cover the effect, at `rho=1`": (
                    f"{((worst['ci_lower'] < 1) & (worst['ci_upper'] > 1)).sum() / n:.1%}"
                ),
                "limits cover the effect, at the true `rho`": (
                    f"{((exact['ci_lower'] < 1) & (exact['ci_upper'] > 1)).sum() / n:.1%}"
                ),
                "lower limit is below the true lower bound": (
                    f"{(worst['ci_lower'] < 1 + true['bias'] - shift).sum() / n:.1%}"
                ),
                "upper limit is above the true upper bound": (
                    f"{(worst['ci_upper'] > 1 + true['bias'] + shift).sum() / n:.1%}"
                ),
            }
            | {
                f"{end} bound: SD, mean standard error": (
                    f"{worst[end].std():.3f}, {worst[f'std_err_{end}'].mean():.3f}"
                )
                for end in ("low", "high")
            }
        )
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    replicate.print_table(["omitted variable affects", *SCENARIOS], rows)
