"""The coverage of subgroups and projections for a censored risk and for a rate.

    python -m benchmarks.postestimation_cohort --draws 400

The data are those of make_cohort(). Prints the manual's table.
"""

from functools import cache

import numpy as np

import drsurvey as drs
from benchmarks import replicate
from drsurvey.datasets import synthetic

OUTCOMES = {
    "five-year risk": ("Surv(years, event)", {"horizon": 5, "family": "binomial"}),
    "rate": ("admissions", {"exposure": "years_enrolled"}),
}
ROWS = ["without diabetes", "with diabetes", "slope in age"]


@cache
def truths(outcome):
    """The true subgroup effects and slope, from the CATE in each cell of age, sex and diabetes."""
    age, _, diabetes, share = map(np.ravel, np.broadcast_arrays(*synthetic.population_cells()))
    effect = synthetic.cohort_cates()["true_ate_rate" if outcome == "rate" else "true_ate_risk"]
    effect = effect.ravel()
    within = [np.average(effect, weights=share * (diabetes == level)) for level in (0, 1)]
    return [*within, np.polyfit(age, effect, 1, w=np.sqrt(share))[0]]


def one_draw(_, outcome, rng):
    (sample, survey), (left, options) = drs.datasets.make_cohort(rng), OUTCOMES[outcome]
    design = drs.SurveyDesign(survey, "weight", strata="stratum", psu="psu")
    results = drs.DRSurveyModel.from_formula(
        f"{left} ~ age + sex + diabetes", sample, treatment="statin", survey=design, **options
    ).fit()
    table, line = results.subgroups("diabetes"), results.projection("~ age").summary_frame()
    rows = table.loc[0], table.loc[1], line.loc["age"]
    return dict(zip(ROWS, zip(rows, truths(outcome), strict=True), strict=True))


if __name__ == "__main__":
    arguments = replicate.parser(__doc__).parse_args()
    from benchmarks import postestimation_cohort

    scenarios, draws = [(outcome,) for outcome in OUTCOMES], arguments.draws
    frame = replicate.run(
        "postestimation_cohort", postestimation_cohort.one_draw, None, scenarios, arguments
    )
    rows = [
        [outcome, *(f"{replicate.measures(frame, k, row, draws).coverage:.1%}" for row in ROWS)]
        for k, outcome in enumerate(OUTCOMES)
    ]
    replicate.print_table(["coverage", *ROWS], rows)
