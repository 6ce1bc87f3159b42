"""Draw the figures of the manual and the README into docs/figures."""

from pathlib import Path

import drsurvey as drs

if __name__ == "__main__":
    sample, survey = drs.datasets.make_example()
    design = drs.SurveyDesign(survey, weights="weight", strata="stratum", psu="psu")
    formula = "sbp ~ bs(age, df=4) + sex * diabetes + np.log(hdl)"
    model = drs.DRSurveyModel.from_formula(
        formula, sample, treatment="severe_obesity", survey=design
    )
    results = model.fit()
    figures = {
        "balance": results.plot_balance(),
        "overlap": results.plot_overlap(),
        "covariates": results.plot_covariates(["age", "diabetes", "hdl"]),
        "compare": results.plot_compare(),
    }
    sample, survey = drs.datasets.make_cohort()
    design = drs.SurveyDesign(survey, weights="weight", strata="stratum", psu="psu")
    formula = "Surv(years, event) ~ age + sex + diabetes + np.log(hdl)"
    model = drs.DRSurveyModel.from_formula(
        formula, sample, treatment="statin", survey=design, horizon=5, family="binomial"
    )
    figures["curve"] = model.fit().plot_curve()
    folder = Path(__file__).parent / "figures"
    folder.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
