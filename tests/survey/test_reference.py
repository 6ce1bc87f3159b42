"""Means, totals and degrees of freedom against R's survey package."""

import json

import pandas as pd
import pytest

from drsurvey.survey import SurveyDesign

CASES = [
    *("strata_psu", "strata_only", "psu_only", "fpc", "domain"),
    *("lonely_certainty", "lonely_adjust", "lonely_average", "brr", "fay", "jkn"),
]


@pytest.fixture(scope="module")
def reference(shared_data):
    cases = json.loads((shared_data / "reference_designs.json").read_text())["cases"]
    return {case["name"]: case for case in cases}


def build(name, survey, factors):
    nested = {"strata": "stratum", "psu": "psu"}
    if name in ("brr", "fay", "jkn"):
        survey = survey.merge(factors, on=["stratum", "psu"])
        columns = [column for column in factors if column.startswith(name)]
        survey[columns] = survey[columns].mul(survey["weight"], axis=0)
        extra = {"brr": {}, "fay": {"fay_rho": 0.3}, "jkn": {"replicate_scales": 0.5}}[name]
        return SurveyDesign(survey, "weight", replicates=columns, replicate_method=name, **extra)
    if name.startswith("lonely"):
        survey = survey[~(survey["stratum"].isin([134, 140]) & (survey["psu"] == 2))]
        return SurveyDesign(survey, "weight", **nested, lonely_psu=name.removeprefix("lonely_"))
    if name == "domain":
        return SurveyDesign(survey, "weight", **nested).subset("cancer == 1 and age < 40")
    arguments = {
        "strata_psu": nested,
        "strata_only": {"strata": "stratum"},
        "psu_only": {"psu": "stratum"},
        "fpc": {**nested, "fpc": 5 + survey["stratum"] % 7},
    }
    return SurveyDesign(survey, "weight", **arguments[name])


def test_every_reference_case_is_covered(reference):
    assert sorted(reference) == sorted(CASES)


@pytest.mark.parametrize("name", CASES)
def test_design_matches_r(name, reference, nhanes, shared_data):
    survey = nhanes[1]
    factors = pd.read_csv(shared_data / "replicate_factors.csv")
    design = build(name, survey[survey["weight"] > 0], factors)
    mean, total, expected = design.mean("age"), design.total("white"), reference[name]
    assert mean.estimate == pytest.approx(expected["mean_age"], rel=1e-10)
    assert mean.std_err == pytest.approx(expected["mean_age_se"], rel=1e-10)
    assert total.estimate == pytest.approx(expected["total_white"], rel=1e-10)
    assert mean.df == total.df == expected["df"]
    # That release of R's survey centres a lonely PSU's total at zero, not at the grand mean.
    if name != "lonely_adjust":
        assert total.std_err == pytest.approx(expected["total_white_se"], rel=1e-10)


def test_unexamined_people_of_weight_zero_change_nothing(reference, nhanes):
    mean = SurveyDesign(nhanes[1], "weight", strata="stratum", psu="psu").mean("age")
    assert mean.std_err == pytest.approx(reference["strata_psu"]["mean_age_se"], rel=1e-10)
    assert mean.nobs == 5569 - 304
