import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.stats.weightstats import DescrStatsW

import drsurvey as drs
from drsurvey.fitted.diagnostics import diagnose
from tests.fits import MODES, SAMPLE, SURVEY, design, fitted, model, quick

ARMS = {
    "treated": SAMPLE["severe_obesity"] == 1,
    "control": SAMPLE["severe_obesity"] == 0,
    "sample": pd.Series(True, SAMPLE.index),
}
UNTREATED = SAMPLE[(SAMPLE["severe_obesity"] == 0) | (SAMPLE["race"] != "Asian")]
SHARE = np.average(SURVEY["race"] == "Asian", weights=SURVEY["weight"])


def case_one(seed, columns=50, size=50_000):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(size, 3))
    surveyed = rng.random(size) < 0.02
    sampled = ~surveyed & (rng.random(size) < expit(-2.3 + 0.5 * x.sum(axis=1)))
    a, b = (
        np.hstack([x[rows], rng.normal(size=(rows.sum(), columns - 3))])
        for rows in (surveyed, sampled)
    )
    t = rng.random(len(b)) < expit(-1 - 0.5 * b[:, :3].sum(axis=1))
    y = 1 + t + 2 * t * b[:, 0] + b[:, :5].sum(axis=1) + rng.normal(size=len(b))
    return drs.DRSurveyModel(y, b, t, a, np.full(len(a), 50.0))


@pytest.mark.parametrize("mode", MODES)
def test_balance_and_weights_match_weighted_statistics(mode):
    results = fitted(mode)
    population = DescrStatsW(np.log(SURVEY["hdl"]), SURVEY["weight"])
    for arm, facts in results.diagnostics().iterrows():
        x, w = np.log(SAMPLE["hdl"][ARMS[arm]]), results.weights[ARMS[arm]]
        expected = (
            np.array([x.mean(), np.average(x, weights=w)]) - population.mean
        ) / population.std
        columns = results.balance(all_levels=True)[[f"{arm}_before", f"{arm}_after"]]
        assert_allclose(columns.loc["np.log(hdl)"], expected, atol=1e-10)
        assert_allclose(facts[["max_smd_before", "max_smd_after"]], columns.abs().max())
        assert facts["nobs"] == len(w)
        assert_allclose(facts["ess"], len(w) / (1 + w.var(ddof=0) / w.mean() ** 2))
        assert_allclose(facts["weight_ratio"], w.sum() / SURVEY["weight"].sum())
        assert_allclose(facts["top1_share"], w.max() / w.sum())
        assert_allclose(facts["top5_share"], w.nlargest(5).sum() / w.sum())
        assert facts["residual"] < 1e-8


def test_sample_only_columns_are_compared_with_the_sample_weighted_for_selection():
    results, x = fitted("sample_only"), SAMPLE["creatinine"]
    population = DescrStatsW(x, 1 / results.predict(which="selection"))
    mean = np.average(x[ARMS["control"]], weights=results.weights[ARMS["control"]])
    found = results.balance().loc["creatinine", "control_after"]
    assert_allclose(found, (mean - population.mean) / population.std)


def test_unpenalised_linear_fits_balance_exactly():
    assert_allclose(quick().balance().filter(like="after"), 0, atol=1e-7)


def test_balance_does_not_depend_on_units():
    sample, survey = (frame.assign(age=frame["age"] * 1e9 + 1e12) for frame in (SAMPLE, SURVEY))
    other = quick(sample=sample, survey=design(survey))
    assert_allclose(other.balance(), quick().balance(), atol=1e-7)


def test_the_uncovered_share_is_the_population_younger_than_every_patient():
    with pytest.warns(drs.OverlapWarning, match="does not overlap|below its range") as caught:
        results = quick("sbp ~ age", SAMPLE[SAMPLE["age"] > 35], treatment=None)
    young = np.average(SURVEY["age"] <= 35, weights=SURVEY["weight"])
    assert_allclose(results.diagnostics()["uncovered"], young)
    assert str(caught[0].message).startswith(f"{young:.0%} of the population has age below")
    assert "does not overlap" in str(caught[1].message)
    assert caught[0].filename.endswith("fits.py")
    assert f"Warning: {caught[0].message}" in results.summary().notes


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_warns_of_a_population_that_the_sample_lacks(mode):
    with pytest.warns(drs.OverlapWarning) as caught:
        quick("sbp ~ age", SAMPLE[SAMPLE["age"] > 35], **MODES[mode])
    said = " ".join(str(warning.message) for warning in caught)
    assert "does not overlap" in said and "age below its range in the sample" in said


def test_one_row_that_stands_for_a_whole_level_warns():
    hispanic = SAMPLE["race"] == "Hispanic"
    with pytest.warns(drs.OverlapWarning, match=r"heaviest holds 1\d%"):
        quick("sbp ~ race", SAMPLE[~hispanic | (hispanic.cumsum() == 1)], treatment=None)


def test_a_penalty_that_undoes_the_weighting_warns_and_names_the_worst_column():
    with pytest.warns(drs.OverlapWarning) as caught:
        model().fit(lam=10)
    assert "treated arm" in str(caught[0].message) and "of diabetes (+" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_first_case_does_not_warn(seed):
    assert not case_one(seed).fit().summary().notes


def test_chance_imbalance_among_many_noise_columns_does_not_warn():
    results = case_one(0, columns=400, size=5_000).fit(lam=0.5)
    assert results.diagnostics()["max_smd_after"].min() > 0.25
    assert not results.summary().notes


def test_imbalance_within_the_noise_of_a_clustered_survey_does_not_warn():
    rng = np.random.default_rng(0)
    # Eight PSUs far apart, whose mean misses the sample's by about one standard error.
    survey = pd.DataFrame({"psu": np.arange(4000) // 500, "weight": 50.0})
    survey["x"] = survey["psu"] - 3.5 + rng.normal(size=4000)
    sample = pd.DataFrame({"x": rng.normal(1, 2.5, 4000), "sbp": rng.normal(size=4000)})

    def fit(**clusters):
        plan = drs.SurveyDesign(survey, "weight", **clusters)
        return model("sbp ~ x", sample, plan, treatment=None).fit(lam=10)

    assert not fit(psu="psu").summary().notes
    with pytest.warns(drs.OverlapWarning, match="still differs"):
        fit()


def test_diagnostics_make_no_copy_of_the_matrix():
    results = case_one(0, 300).fit(lam=0.12)
    tracemalloc.start()
    diagnose(results._rows.analysis, results._rows.solution)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < results.model.exog.nbytes / 10


def test_changing_a_returned_frame_leaves_the_fit_alone():
    results = quick()
    for get in (results.balance, results.diagnostics):
        frame = get()
        frame.iloc[0, 0] = -7
        assert get().iloc[0, 0] != -7


@pytest.mark.parametrize(
    "term", ["race", "C(race, Treatment('White'))", "C(race, Sum)", "I(race == 'Asian')"]
)
def test_the_warning_gives_the_term_and_the_populations_share(term):
    with pytest.warns(drs.OverlapWarning) as caught:
        model(f"sbp ~ age + sex + {term}", UNTREATED).fit()
    [text] = [str(warning.message) for warning in caught]
    assert f"{SHARE:.1%} of the population has a value of {term} that no row of the treated" in text


def test_so_it_does_for_a_column_that_the_survey_lacks():
    without = design(SURVEY.drop(columns="race"))
    with pytest.warns(drs.OverlapWarning, match="has a value of race that no row of the treated"):
        model("sbp ~ age + sex", UNTREATED, without, sample_only="~ race").fit()


def test_the_subset_that_it_offers_ends_the_warning():
    with pytest.warns(drs.OverlapWarning, match="subset="):
        model("sbp ~ age + sex + race", UNTREATED).fit()
    results = model("sbp ~ age + sex + race", UNTREATED, subset="race != 'Asian'").fit()
    assert not results._record.diagnostics.notes
