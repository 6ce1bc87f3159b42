"""use_t=False reaches every interval and test."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import drsurvey as drs
from tests.fits import SAMPLE, loaded, model, normal, quick, saved

Z = 1.6448536269514722  # for 90%


def fits():
    return [quick(sample=SAMPLE.assign(sbp=np.roll(SAMPLE["sbp"], k))) for k in range(2)]


def assert_normal(frame):
    assert_allclose(frame["ci_upper"] - frame["estimate"], Z * frame["std_err"])
    assert_allclose(frame["p_value"], 2 * stats.norm.sf(abs(frame["estimate"] / frame["std_err"])))


@pytest.mark.parametrize("make", [quick, lambda: drs.pool(fits())], ids=["single", "pooled"])
def test_intervals_tests_and_summaries_turn_normal_and_back(make):
    results = make()
    before, text = results.summary_frame(), str(results.summary())
    results.use_t = False
    assert_normal(results.summary_frame(0.1))
    assert_normal(results.effect(alpha=0.1))
    ratio = results.effect("ratio", 0.1).iloc[0]
    assert_allclose(np.log(ratio.ci_upper / ratio.estimate), Z * ratio.std_err / ratio.estimate)
    assert_allclose(results.conf_int(0.1)[0], results.params - Z * results.bse)
    assert_allclose(results.t_test(np.eye(3)).conf_int(), results.conf_int())
    joint = results.wald_test("ATE = 0")
    assert joint.distribution == "chi2"
    assert_allclose([joint.pvalue, results.t_test("ATE").pvalue], results.pvalues["ATE"])
    assert_allclose(results.t_test(np.eye(3), use_t=True).pvalue, before["p_value"])
    assert_allclose(results.f_test("ATE").pvalue, before.loc["ATE", "p_value"])
    for shown in (repr(results), results._repr_html_(), str(results.summary())):
        assert "|z|" in shown and "|t|" not in shown and "t with" not in shown
    results.use_t = True
    assert_frame_equal(results.summary_frame(), before)
    assert str(results.summary()) == text


def test_subgroups_and_the_comparison_turn_normal():
    results = normal(model("sbp ~ age + sex", SAMPLE[::4]).fit(lam=0.01, cv=2))
    assert_normal(results.subgroups("sex", 0.1))
    assert_normal(results.compare(alpha=0.1))


def test_the_choice_travels_with_the_results():
    results = normal(quick())
    for copy in (
        results.get_robustcov_results("design"),
        loaded(saved(results)),
        loaded(saved(results, remove_data=False)),
        pickle.loads(pickle.dumps(results)),
        drs.pool(map(normal, fits())),
    ):
        assert copy.use_t is False
        assert_normal(copy.effect(alpha=0.1))
    assert results.model.fit(None).use_t and loaded(saved(quick())).use_t
