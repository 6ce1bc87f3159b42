"""The coverage benchmarks' data have the effects that they claim, and their tables count right."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import coverage, lifelike, outcomes, parametric, replicate, sample_only

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")


def assert_near_the_truth(intervals):
    for row, truth in intervals.values():
        assert abs(row["estimate"] - truth) < 4 * row["std_err"]


@pytest.mark.parametrize(
    "scenario", [("all correct", "binary"), ("clustered survey", "continuous")], ids=str
)
def test_a_draw_from_nhanes_is_estimated_near_its_truth(nhanes, scenario):
    population = parametric.Population(nhanes[1])
    assert population.x.shape[1] == 46
    assert_near_the_truth(
        coverage.one_draw({scenario[0]: population}, *scenario, np.random.default_rng(0))
    )


def test_so_is_a_lifelike_draw_with_groups_or_replicates(nhanes):
    population = lifelike.Population([nhanes[1]])
    for setting in ("patients", "hospitals", "replicates"):
        rng = np.random.default_rng(0)
        assert_near_the_truth(coverage.one_draw({setting: population}, setting, "binary", rng))


def test_the_rmse_is_compared_on_the_draws_where_both_rules_answer():
    common = {"scenario": 0, "truth": 1.0}
    ours = pd.DataFrame(
        {"draw": [0, 1, 2], "estimate": [2, 99, -1], "interval": "default", **common}
    )
    folds = pd.DataFrame({"draw": [0, 2], "estimate": [3, 5], "interval": "folds", **common})
    assert coverage.rmse_ratio(ours, folds, 0) == pytest.approx((0.5, 0))


@pytest.mark.parametrize("wrong", sample_only.SCENARIOS, ids=str)
def test_sample_only_is_right_where_dropping_the_confounder_is_not(wrong):
    found = sample_only.one_draw(None, *wrong, np.random.default_rng(0))
    dropped, truth = found.pop("dropped")
    assert dropped["ci_lower"] > truth
    assert_near_the_truth(found)


@pytest.mark.parametrize("kind", outcomes.SCENARIOS)
def test_a_draw_of_each_kind_of_outcome_is_estimated_near_its_truth(kind):
    found = outcomes.one_draw(None, kind, "none", np.random.default_rng(0))
    found.pop("dropped", None)
    assert_near_the_truth(found)


def test_a_failed_draw_counts_as_a_miss():
    rows = {"estimate": [1, 3], "std_err": 1, "ci_lower": [-1, 2], "ci_upper": [3, 4], "truth": 1}
    frame = pd.DataFrame({"scenario": 0, "interval": "default", **rows})
    found = replicate.measures(frame, 0, "default", draws=4)
    assert found[["coverage", "failed", "bias"]].tolist() == [0.25, 2, 1]
