"""The default tuning depends on no chance, and answers under poor overlap."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import drsurvey as drs
from benchmarks import weak_confounders
from drsurvey.estimation import fitting
from drsurvey.estimation.solving.alternation import solve_stages
from drsurvey.estimation.tuning import loo_cv
from drsurvey.estimation.tuning.loo_loss import LeaveOneOutLoss
from drsurvey.estimation.tuning.penalty_path import PathFollower
from examples import nhanes as example
from tests.fits import loaded, saved
from tests.toy import toy

pytestmark = pytest.mark.filterwarnings(
    "ignore::drsurvey.MissingDataWarning", "ignore::drsurvey.OverlapWarning"
)


def assert_same(one, other):
    assert_allclose(other.summary_frame(), one.summary_frame(), rtol=0, atol=1e-6 * one.bse.min())


@pytest.mark.parametrize("kind", ["continuous", "binary"])
@pytest.mark.parametrize("mode", ["plain", "joint", "groups", "sample_only", "alasso"])
def test_no_seed_and_no_order_of_rows_or_terms_changes_the_fit(kind, mode):
    data, rng = toy(kind, n=400, m=300, p=8), np.random.default_rng(1)
    own = rng.standard_normal((400, 2)) + data.t[:, None] / 3

    def fit(rows, survey, columns, seed):
        options = {
            "joint": {"weighting": "joint"},
            "groups": {"groups": rows // 3},
            "sample_only": {"sample_only": own[rows]},
        }
        x, xa = data.x[rows][:, columns], data.xa[survey][:, columns]
        moved = data.but(y=data.y[rows], t=data.t[rows], x=x, xa=xa, d=data.d[survey])
        penalty = "alasso" if mode == "alasso" else "scad"
        return moved.model(**options.get(mode, {})).fit(penalty, rng=seed)

    first = fit(np.arange(400), np.arange(300), np.arange(9), 0)
    orders = rng.permutation(400), rng.permutation(300), [0, *(1 + rng.permutation(8))]
    assert_same(first, fit(*orders, 7))


@pytest.mark.parametrize("outcome", example.FAMILIES)
def test_nor_on_real_covariates_with_heavy_weights(nhanes, outcome):
    sample, survey = example.prepare(*nhanes)
    sample = sample.iloc[:700]
    backwards = drs.DRSurveyModel.from_formula(
        example.formula(outcome, example.COVARIATES[::-1]),
        sample.iloc[::-1],
        treatment=example.TREATMENT,
        survey=example.design(survey.iloc[::-1]),
        family=example.FAMILIES[outcome],
    )
    assert_same(example.model(outcome, sample, survey).fit(), backwards.fit(rng=5))


@pytest.mark.parametrize(
    "keywords",
    [{"penalty": "mcp"}, {"penalty": "alasso"}, {"keep": "x5"}, {"refit": True}],
    ids=str,
)
def test_the_penalties_repeat_the_fit_after_a_file_or_a_pickle(keywords):
    model = toy(p=8).model()
    tuned = model.fit(**keywords)
    for lam in (loaded(saved(tuned)).lam, pickle.loads(pickle.dumps(tuned.lam))):
        assert_same(tuned, model.fit(lam=lam, **keywords))


def test_plain_numbers_give_the_papers_equations():
    model = toy(p=8).model()
    tuned = model.fit()
    plain = model.fit(lam=tuple(map(float, tuned.lam)))
    assert "with a ridge" in str(tuned.summary()) and "ridge" not in str(plain.summary())
    assert all(stage.ridge is None for stage in plain._rows.solution.stages)


@np.errstate(all="ignore")
def test_the_optimism_of_least_squares_is_that_of_leaving_out_each_row():
    results = toy(n=60, p=2).but(t=None).model().fit(None)
    analysis, solution = results._rows.analysis, results._rows.solution
    problem, coefs = analysis.problem, solution.coefs
    stage = fitting.make_stages(problem, analysis.estimator, fitting.FitOptions(None))[1]
    theta, expected = stage.theta(coefs), 0.0
    for row in range(60):
        alone = 1.0 * (np.arange(60) == row)
        without, _ = solve_stages([stage], problem, {**problem.weights, "sample": 1 - alone}, coefs)
        own = stage.equations(problem, coefs).weighted_by({**problem.weights, "sample": alone})
        expected += (own.value(theta) * (stage.theta(without) - theta)).sum()
    found = LeaveOneOutLoss(PathFollower(stage, problem, coefs, coefs)).optimism(0.0)
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::drsurvey.DataWarning")
def test_the_interval_widens_as_the_population_moves_away():
    data, widths = toy(), []
    for shift in (0, 1, 2):
        away = data.but(xa=data.xa - shift * np.eye(5)[1])
        low, high = away.model().fit().conf_int().loc["ATE"]
        assert low < 0.6 - 0.4 * shift < high
        widths.append(high - low)
    assert widths[2] > 1.5 * widths[1] > 1.5**2 * widths[0]


def test_a_rare_level_that_an_arm_lacks_still_gives_an_answer():
    data = toy()
    data.x[:, 4], data.xa[:, 4] = (data.t == 0) & (np.arange(900) < 20), np.arange(700) < 14
    with pytest.raises(drs.ConvergenceError):
        data.model().fit(None)
    results = data.model().fit()
    assert abs(results.params["ATE"] - 0.6) < 3 * results.bse["ATE"] < 0.4


class TestFromATrialToAFarPopulation:
    FORMULA = "re78 ~ age + educ + black + hisp + marr + nodegree + re74 + re75"

    @pytest.fixture
    def fit(self, shared_data):
        trial = pd.read_csv(shared_data / "nsw.csv")
        people = drs.SurveyDesign(pd.read_csv(shared_data / "cps.csv").assign(w=5000.0), "w")
        return lambda **options: drs.DRSurveyModel.from_formula(
            self.FORMULA, trial, treatment="treat", survey=people, **options
        ).fit()

    def test_the_warning_names_the_gap_and_the_interval_shows_it(self, fit):
        with pytest.warns(drs.OverlapWarning, match=r"re75 \(-[01]\.\d+\).*extrapolates"):
            results = fit()
        # The trial's own standard error is 670.
        assert results.bse["ATE"] > 3 * 670
        assert results.selected.loc["re75", ["outcome_treated", "outcome_control"]].all()

    def test_the_subset_that_it_offers_closes_the_gap(self, fit):
        with pytest.warns(drs.DataWarning, match="re78 is too skewed"):
            results = fit(subset="re75 < 8000 and black == 1")
        assert results.diagnostics()["max_smd_after"].max() < 0.5
        assert results.bse["ATE"] < 2 * 670


def test_compare_says_how_far_unnormalised_weights_move_an_estimate():
    data = toy()
    far = data.but(y=data.y + 1000).model().fit().compare()
    rows = far[(far["estimator"] == "ipw") & ~far["penalized"]]
    assert rows["note"].str.startswith("Erratic: the arms' weights sum to").all()
    shifts = rows["note"].str.extract(r"estimate by (\S+)\.$")[0].astype(float)
    near = data.but(y=data.y - data.y.mean()).model().fit().compare().loc[rows.index]
    assert_allclose(rows["estimate"] - shifts, near["estimate"], atol=0.03)
    assert not far[far["penalized"]]["note"].str.contains("Erratic").any()


@pytest.mark.parametrize("scenario", weak_confounders.SCENARIOS[:2], ids=str)
@pytest.mark.filterwarnings("ignore::drsurvey.SpecificationWarning")  # it may warn by chance
def test_modest_confounders_do_not_add_up_to_a_bias(scenario):
    models = [weak_confounders.draw(*scenario, np.random.default_rng(seed)) for seed in range(12)]
    pairs = [(model.fit(), model.fit(None)) for model in models]
    # The loss alone would leave a gap of over one standard error.
    gaps = [(tuned.params["ATE"] - full.params["ATE"]) / full.bse["ATE"] for tuned, full in pairs]
    assert abs(np.mean(gaps)) < 0.5
    assert_same(pairs[0][0], models[0].fit(lam=pairs[0][0].lam))


def test_the_test_of_bias_lets_no_flood_of_noise_in(monkeypatch):
    strict = replace(loo_cv.TUNING, bias_z_means=1e-6, bias_z_effects=1e-6, negligible_bias=1e-6)
    model, counts = (
        weak_confounders.draw(1500, 90, 4, 0.2, 0.5, "gaussian", np.random.default_rng(0)),
        [],
    )
    for most in (5, 100):
        monkeypatch.setattr(loo_cv, "TUNING", replace(strict, max_added_columns=most))
        counts.append(model.fit().selected["outcome_treated"].sum())
    assert counts[0] < 25 < counts[1]


@pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
@pytest.mark.parametrize("noise", [0.02, 1e-4])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_baseline_that_nearly_determines_the_outcome_leaves_no_bias(noise, family):
    """The unpenalised fit of the right model is the standard: it has no bias."""
    rng = np.random.default_rng(0)
    x = rng.normal(0.3, 1, (200, 6))
    sample = pd.DataFrame(x, columns=list("abcdef")).assign(
        t=rng.logistic(size=200) < x[:, :3].sum(axis=1) / 2
    )
    y = x[:, 0] + noise * (3 * x[:, 1:3].sum(axis=1) + rng.normal(size=200))
    sample["y"] = y if family == "gaussian" else 1 / (1 + np.exp(-y))
    survey = drs.SurveyDesign(
        pd.DataFrame(rng.normal(size=(500, 6)), columns=list("abcdef")), np.full(500, 100)
    )
    found, exact = (
        drs.DRSurveyModel.from_formula(
            f"y ~ {terms}", sample, treatment="t", survey=survey, family=family
        ).fit(penalty)
        for terms, penalty in ((".", "scad"), ("a + b + c", None))
    )
    assert abs(found.params["ATE"] - exact.params["ATE"]) < exact.bse["ATE"]
    assert found.bse["ATE"] < 1.2 * exact.bse["ATE"]


@pytest.mark.parametrize("seed", range(4))
def test_the_reference_of_three_arms_moves_no_mean(seed):
    rng = np.random.default_rng(seed)
    sample = pd.DataFrame(rng.normal(0.2, 1, (500, 8)), columns=list("pqrsuvwx"))
    signal = sample.sum(axis=1)
    sample["a"] = (np.outer(signal, [0, 0.1, 0.25]) + rng.gumbel(size=(500, 3))).argmax(axis=1)
    sample["y"] = 0.1 * signal + rng.normal(size=500)
    survey = drs.SurveyDesign(
        pd.DataFrame(rng.normal(size=(300, 8)), columns=list("pqrsuvwx")), np.full(300, 100)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.OverlapWarning)
        fits = [
            drs.DRSurveyModel.from_formula(
                "y ~ .", sample, treatment="a", survey=survey, reference=k
            ).fit()
            for k in range(3)
        ]
    assert np.ptp([results.params["mean[1]"] for results in fits]) < 1e-8
