"""Weights that cannot be what the user thinks, and the remedies that messages give for them."""

import re

import numpy as np
import pytest
from scipy.linalg import hadamard

from drsurvey import DataError, DataWarning
from drsurvey.survey import SurveyDesign
from tests import people
from tests.survey.surveys import small_survey

NESTED = {"strata": "stratum", "psu": "psu"}
FRAME = small_survey((2,) * 15)
WEIGHT = FRAME[["weight"]].to_numpy()
SIGNS = hadamard(16)[FRAME["stratum"] + 1] * (2 * FRAME[["psu"]].to_numpy() - 1)
HALVES = WEIGHT * (1 + SIGNS)
FIRST = (FRAME["stratum"] == 0).to_numpy()


def replicated(replicates, frame=FRAME, method="brr", **options):
    return SurveyDesign(frame, "weight", replicates=replicates, replicate_method=method, **options)


def error_of_total(design):
    return design.total("age").std_err


@pytest.mark.parametrize("filling", [0, np.nan])
def test_rows_in_no_replicate_are_told_of_and_both_remedies_work(filling):
    replicates = np.where(FIRST[:, None], filling, HALVES)
    told = pytest.raises if np.isnan(filling) else pytest.warns
    with told(DataError if np.isnan(filling) else DataWarning, match="every replicate is .* 10 r"):
        replicated(replicates)
    without = FRAME.assign(weight=FRAME["weight"].mask(FIRST, 0))
    expected = pytest.approx(error_of_total(SurveyDesign(without, "weight", **NESTED)))
    assert error_of_total(replicated(replicates, without)) == expected
    assert error_of_total(replicated(np.where(FIRST[:, None], WEIGHT, HALVES))) == expected


def test_a_psu_that_brr_always_drops_is_no_fault():
    signs = hadamard(16)[FRAME["stratum"]] * (2 * FRAME[["psu"]].to_numpy() - 1)
    expected = error_of_total(SurveyDesign(FRAME, "weight", **NESTED))
    assert error_of_total(replicated(WEIGHT * (1 + signs))) == pytest.approx(expected)


def follow_advice(flags, **options):
    with pytest.raises(DataError, match="eplace each column by") as caught:
        replicated(flags, **options)
    code = re.search(r"weight \* np.where\(.*\)", str(caught.value))[0]
    return replicated(eval(code, {"np": np, "weight": WEIGHT, "column": flags}), **options)


@pytest.mark.parametrize("options", [{}, {"method": "fay", "fay_rho": 0.3}])
@pytest.mark.parametrize("flags", [SIGNS > 0, SIGNS, (SIGNS > 0) + 1, WEIGHT * (SIGNS > 0)])
def test_the_remedy_for_half_sample_flags_gives_the_designs_variance(flags, options):
    expected = error_of_total(SurveyDesign(FRAME, "weight", **NESTED))
    assert error_of_total(follow_advice(flags, **options)) == pytest.approx(expected)


def test_the_remedy_for_jackknife_flags_gives_the_designs_variance():
    flags = FRAME[["stratum"]].to_numpy() != np.arange(15)
    expected = error_of_total(SurveyDesign(FRAME, "weight", psu="stratum"))
    assert error_of_total(follow_advice(flags, method="jk1")) == pytest.approx(expected)


def test_the_remedy_for_negative_weights_keeps_the_populations_size():
    factor = np.where(FRAME.index < 3, -0.1, 1)
    frame, replicates = FRAME.assign(weight=FRAME["weight"] * factor), HALVES * factor[:, None]
    with pytest.raises(DataError, match="calibration.*every replicate too.*scale_to"):
        replicated(replicates, frame)
    size, kept = frame["weight"].sum(), frame["weight"] > 0
    frame["weight"] *= kept
    design = replicated(replicates * kept.to_numpy()[:, None], frame, scale_to=size)
    assert design.total(np.ones(len(frame))).estimate == pytest.approx(size)
    expected = SurveyDesign(frame, "weight", **NESTED, scale_to=size)
    assert error_of_total(design) == pytest.approx(error_of_total(expected))


@pytest.mark.parametrize("factor", [10, 100, 10_000, 0.01, 0.001])
def test_a_stratum_in_other_units_is_named(factor):
    weights = FRAME["weight"] * np.where(FRAME["stratum"] == 7, factor, 1)
    with pytest.warns(DataWarning, match="weights are about .* in stratum 7, and"):
        SurveyDesign(FRAME, weights * (1 if factor < 0.01 else 10), **NESTED)


@pytest.mark.parametrize("options", [{}, {"psu": "stratum"}])
@pytest.mark.parametrize("rows", [FIRST, FRAME["stratum"] < 7, FRAME.index == 3])
def test_other_units_are_found_without_strata(rows, options):
    with pytest.warns(DataWarning, match=f"in {rows.sum()} rows? .*one unit"):
        SurveyDesign(FRAME, FRAME["weight"] * np.where(rows, 1e4, 1), **options)


@pytest.mark.parametrize(
    "weights",
    [
        FRAME["weight"].mask(FIRST, 1.0) * 1.2,  # a stratum taken whole
        FRAME["weight"] * np.where(FIRST, 0.1, 1),  # or oversampled
        FRAME["weight"] * 1.7 ** FRAME["stratum"],  # states of all sizes
        FRAME["weight"].mask(FIRST, 0),
    ],
)
def test_uneven_designs_are_not_doubted(weights):
    assert not SurveyDesign(FRAME, weights, **NESTED).notes
    assert not SurveyDesign(FRAME, weights).notes


def test_a_mean_leaves_out_empty_replicates_as_r_does():
    design = replicated(HALVES).subset("stratum < 2 and psu == 0")
    with pytest.warns(DataWarning, match="no weight in 4 of the replicates"):
        mean = design.mean("age")
    # R's svrVar omits the replicates whose estimate is NaN, and keeps the scale of 1 / 16.
    inside = HALVES[design.domain]
    means = [np.average(FRAME["age"][design.domain], weights=w) for w in inside.T if w.any()]
    assert mean.std_err**2 == pytest.approx(np.sum((np.array(means) - mean.estimate) ** 2) / 16)
    # A total is zero there, not undefined.
    expected = SurveyDesign(FRAME, "weight", **NESTED).subset(design.domain)
    assert error_of_total(design) == pytest.approx(error_of_total(expected))


def test_a_known_size_moves_the_means_by_the_factor_in_the_warning_and_scale_to_does_not():
    size = 1.04 * people.SURVEY["w"].sum()
    with pytest.warns(DataWarning, match="multiplied by 0.9615"):
        given = people.model(population_size=size).fit(None).params
    plain = people.model().fit(None).params
    np.testing.assert_allclose(given, plain / 1.04)
    scaled = SurveyDesign(people.SURVEY, "w", **NESTED, scale_to=size)
    found = people.model(survey=scaled, population_size=size).fit(None).params
    np.testing.assert_allclose(found.iloc[1:], plain.iloc[1:], rtol=1e-3)


def test_a_rounded_size_is_not_doubted():
    assert "population_size" not in people.notes(
        people.study(population_size=round(people.SURVEY["w"].sum(), -1))
    )
