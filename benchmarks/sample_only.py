"""Bias and coverage with a confounder that the survey lacks, dropped or given as `sample_only`.

    python -m benchmarks.sample_only

The sample has about 4,000 rows and the survey 1,500. Of eight shared columns, x1 to x3 matter. Of
three sample-only columns, z confounds and depends on x1. The effect is 1.
Prints the manual's table.
"""

import numpy as np
from scipy.special import expit

import drsurvey as drs
from benchmarks import replicate

# One model of each pair is misspecified: (treatment, outcome) and (selection, projection).
SCENARIOS = [(), ("outcome", "projection"), ("treatment", "selection")]
POPULATION = 60_000


def nonlinearity(x):
    """A nonlinear term of mean zero, uncorrelated with a standard normal x."""
    return 1.5 * (np.abs(x) - np.sqrt(2 / np.pi))


def draw(wrong, rng):
    x = rng.standard_normal((POPULATION, 3))
    selection = -2.8 + x @ [0.4, 0.3, 0] + 0.4 * nonlinearity(x[:, 0]) * ("selection" in wrong)
    x = x[rng.random(POPULATION) < expit(selection)]
    n = len(x)
    # z's noise is independent of x, so a nonlinearity in the noise leaves E[Y | x] linear, and one
    # in E[z | x] leaves E[Y | x, z] linear. The two models can thus be misspecified one at a time.
    noise = rng.standard_normal(n)
    z = 0.5 * x[:, 0] + noise + 0.6 * nonlinearity(x[:, 0]) * ("projection" in wrong)
    treatment = (
        -0.5 + x @ [0, -0.3, 0.3] + 0.5 * z + 0.4 * nonlinearity(noise) * ("treatment" in wrong)
    )
    t = rng.random(n) < expit(treatment)
    y = x.sum(axis=1) + z + t * (1 + 0.5 * x[:, 0] + 0.5 * z) + rng.standard_normal(n)
    y += 0.6 * nonlinearity(noise) * ("outcome" in wrong)
    shared = np.column_stack([x, rng.standard_normal((n, 5))])
    own = np.column_stack([z, rng.standard_normal((n, 2))])
    survey = rng.standard_normal((rng.binomial(POPULATION, 1 / 40), 8))
    return (y, shared, t, survey, np.full(len(survey), 40.0)), own


def one_draw(_, *scenario):
    *wrong, rng = scenario
    data, own = draw(wrong, rng)
    models = {
        "dropped": drs.DRSurveyModel(*data),
        "sample_only": drs.DRSurveyModel(*data, sample_only=own),
    }
    return {name: (m.fit().summary_frame().loc["ATE"], 1.0) for name, m in models.items()}


if __name__ == "__main__":
    arguments = replicate.parser(__doc__).parse_args()
    from benchmarks import sample_only

    frame, rows = replicate.run("sample_only", sample_only.one_draw, None, SCENARIOS, arguments), []
    for k, wrong in enumerate(SCENARIOS):
        old, new = (
            replicate.measures(frame, k, i, arguments.draws) for i in ("dropped", "sample_only")
        )
        rows.append(
            [", ".join(wrong) or "none", f"{old.bias:+.3f}", f"{old.coverage:.1%}"]
            + [f"{new.bias:+.3f}", f"{new.sd:.3f}", f"{new.coverage:.1%}", f"{new.failed:.0f}"]
        )
    header = ["misspecified", "dropped: bias", "coverage", "`sample_only`: bias", "SD", "coverage"]
    replicate.print_table([*header, "failed"], rows)
