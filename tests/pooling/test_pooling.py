import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import drsurvey as drs
from drsurvey.estimation.inference.estimates import Covariance, Estimates
from tests.fits import MODES, SAMPLE, loaded, model, quick, saved


def completed(seed):
    """The sample with a tenth of its outcomes drawn again."""
    sample, n = SAMPLE.copy(), len(SAMPLE) // 10
    sample.loc[: n - 1, "sbp"] = SAMPLE["sbp"].sample(n, random_state=seed).to_numpy()
    return sample


@cache
def fits(mode="conditional"):
    return [quick(sample=completed(seed), **MODES[mode]) for seed in range(3)]


def reporting(mode, values, cov, df):
    """A fit that reports the given numbers."""
    results = fits(mode)[0]
    inference = results._record.inference
    estimates = Estimates(np.array(values), Covariance(np.array(cov), df))
    record = replace(results._record, inference=replace(inference, estimates=estimates))
    return drs.DRSurveyResults(results.model, record, None)


def test_pooling_matches_a_calculation_by_hand():
    # Within 4, between 1, total 4 + 4/3 = 16/3, of which a quarter is due to the missing data.
    # Large-sample df 2 * 4**2 = 32; observed-data df 18/20 * 17 * 3/4 = 11.475.
    pooled = drs.pool(reporting("mean", [q], [[u]], 17) for q, u in [(1.0, 3), (2.0, 4), (3.0, 5)])
    df = 32 * 11.475 / 43.475
    row = pooled.summary_frame().loc["mean"]
    assert_allclose(row[["estimate", "std_err", "df"]], [2, 4 / 3**0.5, df])
    assert_allclose(row["fmi"], (1 / 3 + 2 / (df + 3)) / (1 + 1 / 3))
    half = stats.t.ppf(0.95, df) * 4 / 3**0.5
    assert_allclose(pooled.conf_int(0.1).loc["mean"], [2 - half, 2 + half])
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(3**0.5 / 2, df))


def test_ratios_are_pooled_on_the_log_scale():
    # Log ratios 0, 1 and 2, each with the variance 0.04.
    each = [
        reporting("conditional", [m - 1, m, 1], np.diag([1, 0.03 * m**2, 0.01]), 50)
        for m in np.exp([0, 1, 2])
    ]
    row = drs.pool(each).effect("ratio").iloc[0]
    std_err = (0.04 + 4 / 3) ** 0.5
    assert_allclose(row[["estimate", "std_err"]], [np.e, np.e * std_err])
    assert_allclose(np.log(row["ci_upper"]), 1 + stats.t.ppf(0.975, row["df"]) * std_err)


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_pools_from_files_as_it_does_in_memory(mode):
    pooled, params = drs.pool(fits(mode)), np.array([fit.params for fit in fits(mode)])
    within = np.mean([fit.cov_params() for fit in fits(mode)], axis=0)
    assert_allclose(pooled.params, params.mean(axis=0))
    assert_allclose(pooled.cov_params(), within + 4 / 3 * np.cov(params.T))
    assert (pooled.df < np.mean([fit.df_resid for fit in fits(mode)])).all()
    text = str(pooled.summary())
    assert str(drs.pool([loaded(saved(fit)) for fit in fits(mode)]).summary()) == text
    assert str(pickle.loads(pickle.dumps(pooled)).summary()) == text
    assert max(map(len, text.splitlines())) <= 100 and "3 imputations" in repr(pooled)
    assert ("shared terms alone" in " ".join(text.split())) == (mode == "sample_only")


def test_tests_agree_with_each_parameters_interval():
    pooled = drs.pool(fits())
    assert pooled.df.nunique() == 3
    assert_allclose(pooled.t_test(np.eye(3)).conf_int(), pooled.conf_int())
    difference = pooled.t_test("mean_treated - mean_control")
    assert_allclose(difference.conf_int()[0], pooled.conf_int().loc["ATE"])
    assert "P>|t|" in str(difference) and "P>|t|" in str(pooled.t_test(np.eye(3)))
    limit = pooled.conf_int().loc["mean_control", 0]
    assert_allclose(pooled.wald_test(f"mean_control = {limit}").pvalue, 0.05)
    assert_allclose(pooled.effect().iloc[0], pooled.summary_frame().loc["ATE"])


def test_identical_fits_pool_to_that_fit_with_a_warning():
    with pytest.warns(drs.DataWarning, match="repeat the estimates"):
        pooled = drs.pool([fits()[0]] * 3)
    assert_allclose(pooled.bse, fits()[0].bse)
    assert "repeat the estimates" in pooled.summary().notes[0]


def test_terms_in_another_order_are_the_same_model():
    pair = quick("sbp ~ age * sex", completed(0)), quick("sbp ~ sex*age", completed(1))
    assert drs.pool(pair).n_imputations == 2


def test_the_fits_warnings_reach_the_pooled_summary_once():
    with pytest.warns(drs.OverlapWarning):
        each = [
            model("sbp ~ age", completed(k), treatment=None).fit(lam=lam)
            for k, lam in enumerate([10, 10, 0.01])
        ]
    [note] = drs.pool(each).summary().notes
    assert note.startswith("Warning: After weighting") and note.endswith("(In 2 of 3 fits.)")


def test_pooled_results_hold_no_rows_and_stand_in_summary_col():
    pooled = drs.pool(fits())
    assert len(pickle.dumps(pooled)) < SAMPLE["sbp"].to_numpy().nbytes
    assert f"{pooled.params['ATE']:.4f}" in str(summary_col([fits()[0], pooled]))


@pytest.mark.parametrize("which", [None, "control", "selection"])
def test_predictions_are_the_mean_of_the_fits_even_without_their_rows(which):
    new = SAMPLE.head(4).set_axis(list("abab")).assign(age=[30, np.nan, 50, 70])
    expected = sum(fit.predict(new, which) for fit in fits()) / 3
    pooled = drs.pool(fits())
    pd.testing.assert_series_equal(pooled.predict(new, which), expected)
    pooled.remove_data()
    pd.testing.assert_series_equal(pooled.predict(new, which), expected)
    assert len(fits()[0].weights) == len(SAMPLE)


def test_pooled_results_neither_write_nor_read_a_pickle(tmp_path):
    pooled, path = drs.pool(fits()), tmp_path / "pooled"
    with pytest.raises(drs.DataError):
        pooled.save(path)
    assert not path.exists()
    path.write_bytes(pickle.dumps(pooled))
    for load in (pooled.load, type(pooled).load, fits()[0].load):
        with pytest.raises(drs.DataError):
            load(path)
