import drsurvey as drs

sample, survey = drs.datasets.make_example()  # simulated: the true effect is 8.22 mmHg
design = drs.SurveyDesign(survey, weights="weight", strata="stratum", psu="psu")
model = drs.DRSurveyModel.from_formula(
    "sbp ~ bs(age, df=4) + sex * diabetes + np.log(hdl)",
    sample,
    treatment="severe_obesity",
    survey=design,
)
results = model.fit()
print(results.summary())
