"""Many confounders, each too weak to be selected reliably, whose biases have the same sign.

    python -m benchmarks.weak_confounders

Every model is correct and the effect is 0. Prints the manual's table.
"""

import numpy as np
from scipy.special import expit

import drsurvey as drs
from benchmarks import replicate

# Rows, columns, confounders, their coefficient for treatment and for the outcome, and the family.
SCENARIOS = [
    (500, 8, 8, 0.2, 0.15, "gaussian"),
    (500, 40, 8, 0.2, 0.15, "gaussian"),
    (1000, 40, 20, 0.1, 0.08, "gaussian"),
    (500, 5, 5, 0.3, 0.3, "binomial"),
    (1000, 30, 8, 0.2, 0.25, "binomial"),
]
FITS = {"default": {}, "`cv=5`": {"cv": 5}, "`penalty=None`": {"penalty": None}}


def draw(n, columns, confounders, on_treatment, on_outcome, family, rng):
    x, survey = rng.standard_normal((n, columns)), rng.standard_normal((1500, columns))
    treated = rng.random(n) < expit(on_treatment * x[:, :confounders].sum(axis=1))
    x[:, :confounders] += 0.15
    signal = on_outcome * x[:, :confounders].sum(axis=1)
    binary = family == "binomial"
    y = rng.random(n) < expit(signal - 1.25) if binary else signal + rng.standard_normal(n)
    return drs.DRSurveyModel(y, x, treated, survey, np.full(1500, 1000.0), family=family)


def one_draw(_, *scenario):
    model, found = draw(*scenario), {}
    for name, options in FITS.items():
        try:
            found[name] = model.fit(**options).summary_frame().loc["ATE"], 0.0
        except drs.ConvergenceError:
            continue
    return found


if __name__ == "__main__":
    arguments = replicate.parser(__doc__, draws=300).parse_args()
    from benchmarks import weak_confounders

    frame, rows = (
        replicate.run("weak_confounders", weak_confounders.one_draw, None, SCENARIOS, arguments),
        [],
    )
    for k, (n, columns, confounders, *_, family) in enumerate(SCENARIOS):
        found = [replicate.measures(frame, k, name, arguments.draws) for name in FITS]
        cells = [f"{m.coverage:.1%}, {np.hypot(m.bias, m.sd):.3f}" for m in found]
        rows.append([f"{n:,}", f"{confounders} of {columns}", family.capitalize(), *cells])
    replicate.print_table(["rows", "confounders", "family", *FITS], rows)
