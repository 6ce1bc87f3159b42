"""Each remedy that a failed or doubtful fit offers, followed on the input that raised it."""

import numpy as np
import pytest

import drsurvey as drs
from tests.estimation import refusals
from tests.estimation.refusals import DATA, ROWS, no_events_in_a_level, rare_level

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")


def answers(results):
    return np.isfinite(results.summary_frame().to_numpy()).all()


def from_formula(data, formula="y ~ x1 + x2 + x3 + x4", change=lambda frame: frame, **options):
    sample, survey = map(change, data.frames())
    design = drs.SurveyDesign(survey, "weight")
    return drs.DRSurveyModel.from_formula(formula, sample, treatment="t", survey=design, **options)


@pytest.mark.parametrize(
    ("data", "keywords"),
    [
        (rare_level(0, 150, 200), {}),
        (rare_level(0, 9, 14), {"keep": "x4"}),
        (rare_level(0, 9), {"penalty": None}),
    ],
    ids=["default", "kept", "unpenalised"],
)
def test_a_level_that_an_arm_lacks_can_be_merged_dropped_or_left_out(data, keywords):
    with pytest.raises(drs.ConvergenceError, match="Merge rare levels, drop or coarsen.*subset="):
        from_formula(data).fit(**keywords)
    merged = from_formula(data, change=lambda f: f.assign(x4=np.maximum(f["x4"], f["x3"] > 1)))
    assert answers(merged.fit(**keywords))
    rest = {key: value for key, value in keywords.items() if key != "keep"}
    assert answers(from_formula(data, "y ~ x1 + x2 + x3").fit(**rest))
    assert answers(from_formula(data, subset="x4 == 0").fit(**rest))


@pytest.mark.parametrize(
    ("model", "failing", "offer", "remedy"),
    [
        (rare_level(0, 9).model, {"penalty": None}, "default SCAD", {}),
        (refusals.toy(n=60, p=40).model, {"penalty": None}, "default SCAD", {}),
        (rare_level(0, 9, 14).model, {"lam": 1e-3}, "A larger lam", {"lam": 0.2}),
        (rare_level(0, 9, 14).model, {"lam": 1e-3}, "lam='cv'", {"lam": "cv"}),
        (rare_level(0, 9, 14).model, {"keep": "x4"}, "Terms in keep=", {}),
        (no_events_in_a_level, {"lam": (0, 1.0), "refit": True}, "refit=False", {"lam": (0, 1.0)}),
        (DATA.but(t=1.0 * (ROWS < 7)).model, {"cv": 5}, "Lower cv", {"cv": 2}),
        (DATA.but(t=1.0 * (ROWS < 7)).model, {"cv": 5}, "give lam a number", {"lam": 1.0}),
    ],
)
def test_an_option_that_an_error_offers_works(model, failing, offer, remedy):
    with pytest.raises((drs.ConvergenceError, drs.DataError), match=offer):
        model().fit(**failing)
    assert answers(model().fit(**remedy))


def test_a_tiny_arm_can_be_fitted_without_terms():
    tiny = DATA.but(t=1.0 * (ROWS < 4))
    with pytest.raises(drs.DataError, match="penalty=None with few terms or none"):
        from_formula(tiny).fit()
    assert answers(from_formula(tiny, "y ~ 1").fit(None))


def test_merging_the_rare_level_frees_a_path_that_was_cut_short():
    data = rare_level(0, 9, 14)
    with pytest.warns(drs.ConvergenceWarning, match="merge rare levels"):
        from_formula(data).fit(cv=5)
    merged = from_formula(data, change=lambda f: f.assign(x4=np.maximum(f["x4"], f["x3"] > 1)))
    assert answers(merged.fit(cv=5))
