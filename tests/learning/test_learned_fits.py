"""Learners with every kind of model, and in everything that follows a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import drsurvey as drs
from tests.fits import loaded, saved
from tests.learning.curved import SAMPLE, SURVEY, design, fit, fitted, model

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
MODELS = {
    "continuous": ("y", {}),
    "binary": ("sick", {"family": "binomial"}),
    "rate": ("visits", {"exposure": "years"}),
    "risk": ("Surv(time, event)", {"horizon": 1, "family": "binomial"}),
    "rmst": ("Surv(time, event)", {"horizon": 1, "measure": "rmst"}),
    "three arms": ("y", {"treatment": "arm"}),
    "sample_only": ("y", {"sample_only": "~ lab"}),
    "joint": ("y", {"weighting": "joint"}),
    "no survey": ("y", {"survey": None}),
    "mean": ("y", {"treatment": None}),
    "groups": ("y", {"groups": "site"}),
}


@pytest.mark.parametrize(("outcome", "options"), MODELS.values(), ids=MODELS)
def test_learners_find_what_the_right_formula_finds(outcome, options):
    right = model(f"{outcome} ~ x + abs(x) + z * sex", **options).fit()
    results = fit(model(f"{outcome} ~ x + z + sex", **options))
    wrong = results.model.fit()
    assert list(wrong.coefs.index) == ["Intercept", "x", "z", "sex[T.m]", "lab"][: len(wrong.coefs)]
    assert ((results.params - right.params).abs() < 1.5 * right.bse).all()
    assert ((wrong.params - right.params).abs() > 2 * right.bse).any()
    again = loaded(saved(results, remove_data=False))
    assert_frame_equal(again.learners, results.learners)
    assert str(again.summary(models=True)) == str(results.summary(models=True))
    assert_frame_equal(again.subgroups("sex"), results.subgroups("sex"))


def test_a_column_under_the_inverse_link_is_used():
    cost = np.random.default_rng(0).gamma(30, (2 + 3 * abs(SAMPLE["x"]) + SAMPLE["a"]) / 30)
    results = fit(model("cost ~ x + z", SAMPLE.assign(cost=cost), family="gamma"))
    assert (
        results.params["ATE"] == pytest.approx(1, abs=3 * results.bse["ATE"])
        and results.bse["ATE"] < 0.15
    )


def test_a_table_of_counts_is_learned_from_as_its_people_are():
    rng = np.random.default_rng(0)
    x = rng.integers(-20, 21, 20_000) / 10
    people = {"x": x, "a": rng.random(len(x)) < expit(1.5 * abs(x) - 1.5)}
    people["y"] = rng.random(len(x)) < expit(1.2 * abs(x) - 1.2)
    cells = pd.DataFrame(people).value_counts().reset_index()
    of = model("y ~ x", cells, survey=None, family="binomial", freq_weights="count")
    assert abs(fit(of).tvalues["ATE"]) < 3 and of.fit().tvalues["ATE"] > 10


def test_so_is_selection_from_a_census_of_cells():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.integers(-3, 4, 6000) / 1.5})
    sample = people[rng.random(6000) < expit(1.5 * abs(people["x"]) - 3.5)]
    sample = sample.assign(y=3 * abs(sample["x"]) + rng.normal(size=len(sample)))
    cells = drs.SurveyDesign.census(people.value_counts().reset_index(), freq_weights="count")
    results = fit(model("y ~ x", sample, treatment=None, survey=cells), {"outcome": None})
    assert results.params["mean"] == pytest.approx(3 * abs(people["x"]).mean(), abs=0.2)


def test_a_classifier_leaves_the_projections_of_sample_only_to_the_splines():
    results = fit(model("sick ~ x + z", sample_only="~ lab"), KNeighborsClassifier(30))
    assert results.learners["learner"].filter(like="projection").tolist() == ["auto", "auto"]


def test_the_table_compares_each_learner_with_the_formula():
    row = fitted().learners.loc["learned[outcome_control]"]
    assert row["loss"] == pytest.approx(0.25, rel=0.35) and row["formula_loss"] > 2
    assert "learned[outcome_control]" in str(fitted().summary())


def test_a_reference_levels_balance_does_not_involve_the_learned_columns():
    table = fitted().balance(all_levels=True)
    assert_allclose(table.loc["sex[f]"], -table.loc["sex[T.m]"])


def test_arrays_give_what_a_formula_gives():
    columns = ["x", "z"]
    arrays = drs.DRSurveyModel(SAMPLE["y"], SAMPLE[columns], SAMPLE["a"], SURVEY[columns], design())
    results, expected = fit(arrays), fit(model("y ~ x + z"))
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(SURVEY[columns].to_numpy()), expected.predict(SURVEY))


def test_keep_and_lam_keep_their_meaning():
    of = model("y ~ x + z", sample_only="~ lab")
    results = fit(of, keep="lab")
    assert results.selected.loc["lab", "outcome_treated"]
    assert_allclose(fit(results.model, lam=results.lam, keep="lab").params, results.params)


def test_sparse_columns_stay_sparse():
    codes = np.random.default_rng(0).random((len(SAMPLE), 25)) < 0.04
    dense = pd.DataFrame(1.0 * codes).add_prefix("dx")
    frames = (SAMPLE.join(each) for each in (dense, dense.astype(pd.SparseDtype(float, 0))))
    (first, new), (second, stored) = (
        (fit(model(sample=frame, sample_only="~ " + " + ".join(dense))), frame) for frame in frames
    )
    assert not isinstance(second.model.exog, np.ndarray)
    assert_allclose(second.params, first.params, rtol=1e-6)
    assert_allclose(second.predict(stored), first.predict(new), atol=1e-6)


def test_predictions_follow_the_curve_and_skip_incomplete_rows():
    results = fit(model("y ~ bs(x, df=3) + z + sex"))
    new = pd.DataFrame({"x": [-1.5, 0, 1.5, np.nan], "z": 0.0, "sex": "f"})
    assert_allclose(results.predict(new, "control"), [4.5, 0, 4.5, np.nan], atol=0.4)
    assert pickle.loads(pickle.dumps(results)).predict(new).equals(results.predict(new))
    assert results.predict(new, "selection").notna().sum() == 3


def test_a_fit_without_rows_holds_no_learner():
    results = fit(learner=KNeighborsRegressor(15))
    assert b"KNeighborsRegressor" in pickle.dumps(results) and b"sklearn" in pickle.dumps(results)
    results.remove_data()
    assert b"sklearn" not in pickle.dumps(results)


def test_the_cox_models_keep_the_formulas_columns():
    of = model("Surv(time, event) ~ x + z", horizon=1)
    results = fit(of, cov_type="bootstrap", cov_kwds={"n_boot": 5})
    assert_frame_equal(results.hazards, of.fit().hazards)
    assert results.curve([0.5, 1])["ATE"].iloc[-1] == pytest.approx(results.params["ATE"])


def test_a_benchmark_takes_its_variable_from_the_learners_too():
    table = fitted().sensitivity(benchmark=["x"]).benchmarks
    without = fit(model("y ~ z + sex")).params["ATE"] - fitted().params["ATE"]
    assert table.loc["x", "delta_theta"] == pytest.approx(without, rel=0.1)
    assert table.loc["x", "cf_y"] > 0.9


def test_trimming_trains_the_learners_again():
    trimmed = fitted().trimmed(1000)
    assert trimmed.nobs < fitted().nobs
    assert not trimmed.learners["loss"].equals(fitted().learners["loss"])
    assert trimmed.params["ATE"] == pytest.approx(1, abs=0.2)


def test_fits_are_pooled_although_their_learned_columns_differ():
    other = fit(learner={"treatment": None, "selection": None}, rng=1)
    pooled = drs.pool([fitted(), other])
    assert pooled.params["ATE"] == pytest.approx((fitted().params + other.params)["ATE"] / 2)
    assert_allclose(pooled.predict(SURVEY), (fitted().predict(SURVEY) + other.predict(SURVEY)) / 2)
    with pytest.warns(drs.DataWarning, match="differ in their learners"):
        drs.pool([fitted(), model().fit()])


def test_comparators_projections_and_placebos_use_the_learned_columns():
    assert_allclose(fitted().compare()["estimate"].filter(like="obust"), 1, atol=0.25)
    assert_allclose(fitted().projection("~ x").params, [1, 0], atol=0.2)
    assert fitted().placebo("I(abs(x))")["p_value"].item() > 0.01


@pytest.mark.filterwarnings("error::drsurvey.SpecificationWarning")
def test_the_specification_check_offers_a_learner_that_removes_the_bias():
    with pytest.warns(drs.SpecificationWarning, match='curvature in x.*learner="auto"'):
        biased = model().fit()
    assert biased.conf_int().loc["ATE", 0] > 1
    low, high = fit().conf_int().loc["ATE"]
    assert low < 1 < high
