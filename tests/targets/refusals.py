"""The errors and warnings of several arms, and of targets other than a survey."""

import numpy as np

import drsurvey as drs
from drsurvey import DataError, DataWarning, Margins
from drsurvey.postestimation.trimming import summed_weights
from tests.drawing import pyplot
from tests.targets.cases import REGISTER, SAMPLE, SURVEY, fitted, model, tabled, two

census = drs.SurveyDesign.census
ROW = np.arange(len(SAMPLE))
TABLE = Margins({"age": 50})
SEX = {"female": 0.5, "male": 0.5}


def arms(values, **options):
    return model(sample=SAMPLE.assign(drug=values), **options)


def crossed(terms, key, value, **others):
    return tabled(f"sbp ~ {terms}", **{key: value}, **others)


def on_one_ax():
    figure = pyplot.Figure()
    fitted("sample").plot_compare(ax=figure.add_subplot())


def over_trimmed():
    results = model("sample", "sbp ~ hdl + creatinine").fit(None)
    fit = results._rows
    results.trimmed(np.sort(summed_weights(fit.analysis, fit.solution)[0])[5])


# fmt: off
_ERRORS = {
    "dozens of arms": (lambda: arms(ROW % 36), "has 36 levels.*at most 20.*bands"),
    "small arm": (lambda: arms(np.where(ROW < 3, "d", SAMPLE["drug"])), "arm 'd' has 3 rows"),
    "arm in two spellings": (lambda: arms(np.array(["no", "yes", "Yes"])[ROW % 3]), "one spelling"),
    "code among arms": (
        lambda: arms(np.array([0, 1, 9])[ROW % 3]), "code for missing.*reference=0"),
    "treated of three": (lambda: model(treated="b"), "treated= is for two.*reference='a'"),
    "absent reference": (lambda: model(reference="z"), "reference='z' does not occur"),
    "two references": (lambda: model(treatment="C(drug, Treatment('b'))", reference="c"),
                       "makes 'b' the reference, but reference='c'"),
    "absent reference in code": (
        lambda: model(treatment="C(drug, Treatment('z'))"), "reference='z' does not occur"),
    "contrast of arms": (lambda: model(treatment="C(drug, Sum)"), "has a contrast.*reference="),
    "treated reference": (lambda: two(treated=1, reference=1), "both name 1"),
    "reference of a mean": (
        lambda: model(treatment=None, reference=1), "reference= has no meaning"),
    "conditional of three": (lambda: model(weighting="conditional"), "is for two arms"),
    "treatment link of three": (lambda: model(treatment_link="probit"), "more than two arms"),
    "survey outcomes of three": (lambda: fitted().compare(True), "not apply with more than two"),
    "effects on one ax": (on_one_ax, "One ax can hold one effect"),
    "no effect to test": (lambda: model(treatment=None).fit(None).wald_test(), "no effect to test"),
    # A census
    "fractional census": (lambda: census(SURVEY, freq_weights="weight"), "fractional or negative"),
    "empty census": (lambda: census(SURVEY, freq_weights=0 * SURVEY["age"]), "census holds no one"),
    "weights of 1": (lambda: two(drs.SurveyDesign(SURVEY, np.ones(len(SURVEY)))),
                     r"selection_link='log'.*SurveyDesign\.census"),
    "logit without a size": (lambda: two("margins", selection_link="logit"), "of known size"),
    "logit of a draw": (lambda: two("draw", selection_link="logit"), "Leave selection_link out"),
    "log of treatment": (lambda: two(treatment_link="log"), "treatment_link cannot be 'log'"),
    "contained in a draw": (
        lambda: census(SURVEY, sampled=True, contains_sample=True), "no effect"),
    "contained in fewer": (lambda: two(census(REGISTER.tail(500), contains_sample=True)),
                           "and the census 500"),
    "whole census": (lambda: model(census(SAMPLE), treatment=None), "is the whole census"),
    "total of a draw": (lambda: census(SURVEY, sampled=True).total("age"), "population's size"),
    "survey outcomes of a census": (lambda: two("census").fit(None).compare(True),
                                    r"this target \(census\)"),
    # Margins
    "frame as margins": (lambda: Margins(SURVEY), "takes a dict.*census"),
    "bare margins": (lambda: two({"age": 50}), r"drsurvey\.Margins"),
    "margin's key": (lambda: Margins({("age", "sex"): 1}), "as 'age:sex'"),
    "margin's value": (lambda: Margins({"age": np.nan}), "needs a finite number"),
    "negative share": (lambda: Margins({"sex": {"f": 1.2, "m": -0.2}}), "negative for 'm'"),
    "shares": (lambda: Margins({"sex": {"f": 0.51, "m": 0.39}}), "sum to 0.9, not to 1"),
    "percentages": (lambda: Margins({"sex": {"f": 51, "m": 39}}), "sum to 90, not to 1 or 100"),
    "counts": (lambda: tabled(sex={"female": 500, "male": 500}, diabetes={0: 700, 1: 200}),
               "1,000 by sex, 900 by diabetes"),
    "term without a margin": (lambda: tabled("sbp ~ age + hdl"), "term hdl has no margin"),
    "curve of a mean": (lambda: tabled("sbp ~ I(age**2)"), r"Add 'I\(age ?\*\* ?2\)': its mean"),
    "curve of means within": (
        lambda: crossed("np.log(age):sex", "age:sex", {"female": 50, "male": 50}),
                              "has no margin"),
    "share of which level": (lambda: tabled(sex=0.51), "Add 'sex': {'female': share"),
    "level without a margin": (lambda: tabled(sex={"female": 1.0}), "no share for 'male'"),
    "level without rows": (lambda: tabled(sex={"female": 0.5, "male": 0.4, "other": 0.1}),
                           "share for 'other', but no sample row"),
    "level spelt twice": (lambda: tabled(diabetes={0: 0.8, 1: 0.1, "1": 0.1}), "two spellings"),
    "margin out of range": (lambda: tabled(age=500), "age is 500, but in the sample it runs from"),
    "margin beyond an arm": (lambda: tabled(sample=SAMPLE.query("age > 55 or severe_obesity == 0")),
                             "age is 50, but in the treated arm it runs from 56"),
    "margins disagree": (lambda: crossed("age * sex", "age:sex", {"female": 25, "male": 25}),
                         "disagree on the mean of age: 50 by age, 25 by age:sex"),
    "cells of one variable": (lambda: crossed("sex * race", "sex:race", SEX), "does not fit its 2"),
    "mean within lacking": (
        lambda: crossed("age * sex", "age:sex", {"male": 50}), "no mean for 'female'"),
    "means without shares": (
        lambda: crossed("age * race", "age:race", {"White": 50}), "shares too"),
    "percent within": (
        lambda: crossed("sex * diabetes", "sex:diabetes", {"female": 20, "male": 20}),
                       "Divide percentages"),
    "dot without margins": (lambda: two(Margins({"income": 3}), "sbp ~ ."), "none of 'income'"),
    "subgroups of margins": (lambda: fitted("margins").subgroups("sex"), "not apply with Margins"),
    "trimmed margins": (lambda: fitted("margins").trimmed(), "not apply with Margins"),
    "covariates of margins": (
        lambda: fitted("margins").plot_covariates(), "not apply with Margins"),
    "rows beside margins": (
        lambda: drs.DRSurveyModel(ROW, SAMPLE[["age"]], ROW % 2, SURVEY[["age"]], TABLE),
        "do not go together"),
    # The sample itself
    "mean of the sample": (lambda: model("sample", treatment=None), "nothing to adjust"),
    "sample_only alone": (lambda: two("sample", sample_only="~ hdl"), "among the others"),
    "selection link alone": (lambda: two("sample", selection_link="log"), "no model of selection"),
    "selection alone": (lambda: fitted("sample").predict(which="selection"), "Use 'propensity'"),
    "covariates alone": (lambda: fitted("sample").plot_covariates(), "not apply with survey=None"),
    # Trimming
    "trimmed sample_only": (
        lambda: two(sample_only="~ hdl").fit(None).trimmed(), "with sample_only"),
    "threshold": (lambda: fitted().trimmed("auto"), "threshold must be a positive number"),
    "threshold as a share": (lambda: fitted().trimmed(0.1), "leaves no one.*median"),
    "trimmed arm": (over_trimmed, "Trimming leaves .* too few"),
}
CASES = [
    *((name, call, DataError, pattern) for name, (call, pattern) in _ERRORS.items()),
    ("shared rows", lambda: two(census(SAMPLE, sampled=True)), DataWarning, "share rows"),
    ("aggregated census",
     lambda: two(census(SURVEY.value_counts(["age", "sex", "diabetes"]).reset_index())),
     DataWarning, "table of counts.*freq_weights='count'"),
    ("another variable's margin",
     lambda: tabled(diabetes=SAMPLE["hypertension"].value_counts(normalize=True)),
     DataWarning, "index named 'hypertension', which is read as diabetes.*rename_axis"),
    ("indexes of unknown order", lambda: crossed("diabetes * hypertension", "diabetes:hypertension",
     SAMPLE.value_counts(["diabetes", "hypertension"], normalize=True).rename_axis(["a", "b"]),
     diabetes=SAMPLE["diabetes"].mean()), DataWarning, "named 'a', which is read as diabetes"),
    ("another variable's means",
     lambda: crossed("age * sex", "age:sex", SAMPLE.assign(hdl=50).groupby("sex")["hdl"].mean()),
     DataWarning, "named 'hdl', but is read as the means of age"),
    ("subset of margins", lambda: two("margins", subset="age > 30"), DataWarning, "narrow a table"),
    ("reference of 1 in code", lambda: model(treatment="C(severe_obesity, Treatment(1))"),
     DataWarning, "of 0 against 1. Pass reference=1"),
    ("treated reference in code",
     lambda: model(treatment="C(severe_obesity, Treatment(1))", treated=1),
     DataWarning, "treated= names it too, and is followed"),
    ("impossible margins", lambda: crossed("age + I(age**2)", "I(age**2)", 2300).fit(),
     DataWarning, "No weights can bring every arm to all of these margins"),
    ("new rows for a trimmed fit", lambda: two().fit(None).trimmed(500).predict(SAMPLE),
     DataWarning, "do not hold for people like those who were excluded"),
]
# fmt: on
