import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.toy import toy


@pytest.fixture(scope="module")
def results():
    return toy().model().fit(None)


def test_intervals_and_tests_use_the_same_t_distribution(results):
    expected = stats.t.interval(0.9, results.df_resid, results.params, results.bse)
    np.testing.assert_allclose(results.conf_int(0.1).T, expected)
    test = results.t_test(np.eye(3))
    np.testing.assert_allclose(test.conf_int(0.1), results.conf_int(0.1))
    np.testing.assert_allclose(test.pvalue, results.pvalues)
    np.testing.assert_allclose(test.tvalue, results.tvalues)


def test_hypotheses_are_read_by_name(results):
    t = (results.params["ATE"] - 0.5) / results.bse["ATE"]
    assert results.t_test("mean_treated - mean_control = 0.5").tvalue == pytest.approx(t)
    assert results.wald_test("ATE = 0.5").statistic == pytest.approx(t**2)
    assert results.f_test("ATE = 0.5").pvalue == pytest.approx(results.t_test("ATE = 0.5").pvalue)


def test_a_joint_test_uses_the_covariance(results):
    gap = results.params.to_numpy()[1:] - [10.3, 9.7]
    expected = gap @ np.linalg.solve(results.cov_params().iloc[1:, 1:], gap) / 2
    found = results.wald_test("mean_treated = 10.3, mean_control = 9.7").statistic
    assert found == pytest.approx(expected)


def test_labelled_arguments_go_by_name(results):
    cov, contrast = results.cov_params(), pd.Series([1.0, 0, 0], results.params.index)
    expected = results.t_test("ATE").tvalue.item()
    for given in (contrast[::-1], contrast[::-1].to_frame().T, (contrast[::-1], 0)):
        assert results.t_test(given).tvalue.item() == pytest.approx(expected)
    shuffled = 4 * cov.iloc[[2, 0, 1], ::-1]
    assert results.t_test("ATE", cov_p=shuffled).tvalue.item() == pytest.approx(expected / 2)
    assert results.wald_test("ATE", cov_p=shuffled).statistic == pytest.approx(expected**2 / 4)
    assert results.cov_params(column="ATE") == results.cov_params(column=0) == cov.iloc[0, 0]
    np.testing.assert_array_equal(results.cov_params(column=list(cov)[1:]), cov.iloc[1:, 1:])
    assert results.cov_params(contrast[::-1], scale=2) == pytest.approx(2 * cov.loc["ATE", "ATE"])
