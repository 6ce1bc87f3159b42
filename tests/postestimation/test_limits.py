"""Confidence limits stay within the values that a parameter can take."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import drsurvey as drs
from tests.fits import SAMPLE, loaded, model, quick, saved
from tests.outcomes.cohort import counted, timed

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
TINY = 1e-300  # a level at which every unclipped interval is far too wide


def rare(every=499, n=None, **options):
    return quick("y ~ sex", SAMPLE.assign(y=1 * (SAMPLE.index % every == 0)).iloc[:n], **options)


def test_only_the_impossible_limit_moves():
    results = rare(treatment=None)
    margin = stats.t.isf(0.0005, results.df_resid) * results.bse["mean"]
    assert results.params["mean"] < margin
    for same in (results, loaded(saved(results))):
        assert_allclose(same.conf_int(0.001).iloc[0], [0, results.params["mean"] + margin])
    assert results.sensitivity(0.5, 0.5).conf_int().low == 0
    assert results.subgroups("sex", 0.001)["ci_lower"].min() == 0


def test_risks_and_their_differences_in_every_table():
    results, pooled = rare(3, 300), drs.pool([rare(3, 300), rare(4, 300)])
    for own in (results, pooled):
        assert own.conf_int(1e-80).to_numpy().tolist() == [[-1, 1], [0, 1], [0, 1]]
        for table in (own.effect(alpha=1e-80), own.subgroups("sex", 1e-80)):
            assert (table["ci_lower"] == -1).all() and (table["ci_upper"] == 1).all()
    assert results.compare(alpha=1e-80)["ci_lower"].min() == -1


def test_rates_restricted_means_and_curves():
    limits = counted().fit(penalty=None).conf_int(TINY)
    assert limits.iloc[0, 0] < 0 and (limits.iloc[1:, 0] == 0).all() and limits.iloc[1, 1] > 1
    results = timed(measure="rmst").fit(penalty=None)
    assert (results.conf_int(TINY).iloc[1:, 1] == 5).all()
    assert results.curve([0, 2, 5], TINY)["mean_treated_ci_upper"].tolist() == [0, 2, 5]
    risks = timed().fit(penalty=None).curve([0.1, 5], TINY)
    assert risks["mean_treated_ci_lower"].tolist() == [0, 0] and risks["ATE_ci_lower"].min() < 0


def test_comparators_show_the_degrees_of_freedom_of_their_intervals():
    table = quick().compare()
    margin = stats.t.isf(0.025, table["df"]) * table["std_err"]
    assert_allclose(table["ci_upper"], table["estimate"] + margin)
    is_biased = table["penalized"] & (table["estimator"] != "dr")
    assert (table["note"].str.contains("ignores the bias from the penalty") == is_biased).all()


def test_huge_frequencies_stop_only_the_fits_that_draw_folds():
    survey = drs.Margins({"age": 48.0})
    built = model("sbp ~ age", SAMPLE.assign(n=10**7), survey, freq_weights="n")
    table = built.fit(penalty=None, cv=5).compare()
    assert (table["note"].str.contains("draws a random number") == table["penalized"]).all()
    assert (np.isnan(table["estimate"]) == table["penalized"]).all()
