import numpy as np
import pytest
from scipy import stats
from scipy.special import logit

import drsurvey as drs
from tests.toy import FAMILIES, differentiate, numerical_sandwich, paper_rows, toy


@pytest.mark.parametrize(("scale", "transform"), [("ratio", np.log), ("odds_ratio", logit)])
def test_ratios_have_delta_method_intervals_on_the_log_scale(scale, transform):
    results = toy("binary").model().fit()
    means, cov = results.params.to_numpy()[1:], results.cov_params().to_numpy()[1:, 1:]
    log_ratio = transform(means) @ [1, -1]
    gradient = differentiate(lambda m: np.atleast_1d(transform(m) @ [1, -1]), means)[0]
    std_err = np.sqrt(gradient @ cov @ gradient)
    limits = stats.t.interval(0.9, results.df_resid, log_ratio, std_err)
    p_value = 2 * stats.t.sf(abs(log_ratio) / std_err, results.df_resid)
    expected = [np.exp(log_ratio), np.exp(log_ratio) * std_err, *np.exp(limits), p_value]
    np.testing.assert_allclose(results.effect(scale, alpha=0.1).iloc[0], expected, rtol=1e-6)


def test_the_difference_is_the_first_row_of_the_summary():
    results = toy().model().fit(None)
    np.testing.assert_allclose(results.effect().iloc[0], results.summary_frame().loc["ATE"])


def grouped_fit(data, treatment="t", **keywords):
    sample, survey = (f.assign(side=np.where(f["x1"] > 0, "high", "low")) for f in data.frames())
    design = drs.SurveyDesign(survey, "weight")
    model = drs.DRSurveyModel.from_formula(
        "y ~ x1 + x2 + x3 + x4",
        sample,
        treatment=treatment,
        survey=design,
        family=FAMILIES[data.kind],
    )
    return model.fit(None, **keywords)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_a_subgroup_has_its_own_correction_and_the_stacked_variance(kind):
    data = toy(kind)
    results = grouped_fit(data, cov_kwds={"leverage": False})
    row = results.subgroups("side").loc["high"]

    def rows(point):
        survey, sample, g, r = paper_rows(data, point[1:].reshape(4, -1), FAMILIES[kind].link)
        return (
            np.column_stack([(g @ [1, -1] - point[0]) * (data.xa[:, 1] > 0), survey]),
            np.column_stack([r @ [1, -1] * (data.x[:, 1] > 0), sample]),
        )

    point = np.append(row["estimate"], results.coefs.to_numpy().T)
    expected = np.sqrt(numerical_sandwich(rows, point, data.d)[0, 0])
    assert row["std_err"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("treatment", ["t", None])
def test_subgroups_average_to_the_whole_population(treatment):
    data = toy()
    results = grouped_fit(data, treatment)
    high = data.d @ (data.xa[:, 1] > 0) / data.d.sum()
    average = results.subgroups("side")["estimate"] @ np.array([high, 1 - high])
    assert average == pytest.approx(results.params.iloc[0])


def test_a_subgroup_is_right_where_the_outcome_model_is_wrong():
    data = toy(n=20000, m=20000)
    noise = np.random.default_rng(2).standard_normal(20000)
    table = grouped_fit(data.but(y=noise + 3 * data.t * (data.x[:, 1] > 0))).subgroups("side")
    assert (np.abs(table["estimate"] - [3, 0]) < 3 * table["std_err"]).all()
    assert table["std_err"].max() < 0.06
