import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit

import drsurvey as drs
from tests.fits import SAMPLE, SURVEY, model, quick
from tests.toy import FAMILIES, differentiate, stacked_projection, toy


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
    [estimate], [[variance]] = stacked_projection(
        data, results, *(1.0 * (x[:, 1:2] > 0) for x in (data.x, data.xa))
    )
    assert [row["estimate"], row["std_err"]] == pytest.approx([estimate, variance**0.5], rel=1e-6)


@pytest.mark.parametrize("treatment", ["t", None])
def test_subgroups_that_the_weights_balance_average_to_the_whole_population(treatment):
    results = quick("sbp ~ age + race", treatment=treatment and "severe_obesity")
    shares = SURVEY.groupby("race")["weight"].sum() / SURVEY["weight"].sum()
    assert results.subgroups("race")["estimate"] @ shares == pytest.approx(results.params.iloc[0])


@pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
@pytest.mark.parametrize("terms", ["age + race", "age"])
@pytest.mark.parametrize("options", [{}, {"sample_only": "~ creatinine"}, {"survey": None}])
def test_a_shift_in_a_subgroups_outcomes_shifts_its_effect_in_full(terms, options):
    """However heavy the penalty, and whether or not the subgroup is among the terms."""
    shift = 5 * SAMPLE["severe_obesity"] * (SAMPLE["race"] == "Asian")
    fits = [
        model(f"sbp ~ {terms}", SAMPLE.assign(sbp=SAMPLE["sbp"] + k * shift), **options).fit(
            lam=100
        )
        for k in (0, 1)
    ]
    before, after = (results.subgroups("race")["estimate"] for results in fits)
    np.testing.assert_allclose(after - before, 5 * (after.index == "Asian"), atol=1e-6)
    before, after = (results.projection("~ race").params for results in fits)
    assert (after - before)[["Intercept", "race[T.White]"]].tolist() == pytest.approx([5, -5])


def clustered(n_sites=40):
    rng, n = np.random.default_rng(0), 2400
    data = pd.DataFrame(
        {"site": np.arange(n) % n_sites, "x": rng.normal(size=n), "a": rng.integers(0, 2, n)}
    )
    data = data.assign(
        y=data["x"] + data["a"] + rng.normal(size=n), region=np.digitize(data["site"], [1, 4, 20])
    )
    return drs.DRSurveyModel.from_formula(
        "y ~ x", data, treatment="a", survey=None, groups="site"
    ).fit()


def test_a_subgroup_of_one_cluster_has_no_standard_error_and_one_of_few_a_warning():
    results = clustered()
    with pytest.warns(drs.DataWarning) as caught:
        table, test = results.subgroups("region"), results.subgroup_test("region")
    assert "Subgroups 0 rest on a single group of site" in str(caught[0].message)
    assert "Subgroups 1 rest on fewer than 5 groups" in str(caught[1].message)
    assert table["std_err"].isna().tolist() == [True, False, False, False]
    assert table["estimate"].notna().all() and test["df_num"].item() == 2


def test_so_has_a_coefficient_but_not_a_prediction_that_avoids_the_cluster():
    with pytest.warns(drs.DataWarning, match="The coefficients .* rest on"):
        found = clustered().projection("~ C(region, Treatment(3))")
    assert found.bse.isna().tolist() == [False, True, False, False]
    predicted = found.predict_frame(pd.DataFrame({"region": [0, 2]}))
    assert predicted["std_err"].isna().tolist() == [True, False]


def test_a_subgroup_within_one_psu_of_the_survey_is_flagged():
    alone = (SURVEY["stratum"] == SURVEY["stratum"][0]) & (SURVEY["psu"] == SURVEY["psu"][0])
    with pytest.warns(drs.DataWarning, match="Subgroups 1 rest on very few PSUs"):
        quick().subgroups(((SAMPLE.index % 60 == 0) * 1, alone.to_numpy() * 1))


@pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
@pytest.mark.parametrize("x", ["a first level", "z, the last"])
def test_a_tiny_level_costs_the_test_of_subgroups_one_degree_of_freedom_only(x):
    sample = SAMPLE.assign(
        sbp=SAMPLE["sbp"] + 8 * SAMPLE["severe_obesity"] * (SAMPLE["sex"] == "male")
    )
    tiny = sample.groupby("severe_obesity").cumcount() < 3
    results = quick(sample=sample)
    both = results.subgroup_test("sex").iloc[0]
    three = results.subgroup_test(
        (sample["sex"].mask(tiny, x), SURVEY["sex"].mask(SURVEY.index < 6, x))
    ).iloc[0]
    assert three["df_denom"] == pytest.approx(both["df_denom"], rel=0.05)
    assert 2 * three["statistic"] == pytest.approx(both["statistic"], rel=0.1)


def test_a_subgroup_is_right_where_the_outcome_model_is_wrong():
    data = toy(n=20000, m=20000)
    noise = np.random.default_rng(2).standard_normal(20000)
    table = grouped_fit(data.but(y=noise + 3 * data.t * (data.x[:, 1] > 0))).subgroups("side")
    assert (np.abs(table["estimate"] - [3, 0]) < 3 * table["std_err"]).all()
    assert table["std_err"].max() < 0.06
