import numpy as np
import pytest

from drsurvey.estimands import ATE
from drsurvey.estimation.equations.standardising import standardise
from drsurvey.estimation.tuning.kfold_cv import assign_folds
from tests.toy import FAMILIES, toy


@pytest.mark.parametrize("kind", ["continuous", "binary"])
@pytest.mark.parametrize(
    "keywords", [{}, {"treatment_link": "probit"}, {"weighting": "joint"}], ids=str
)
@pytest.mark.parametrize("cv", ["loo", 5])
@pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
def test_swapping_the_arms_flips_the_sign_and_nothing_else(kind, keywords, cv):
    data = toy(kind, p=10)
    one, other = (d.model(**keywords).fit(cv=cv) for d in (data, data.but(t=1 - data.t)))
    np.testing.assert_allclose(other.params.iloc[[0, 2, 1]] * [-1, 1, 1], one.params, rtol=1e-7)
    np.testing.assert_allclose(other.bse.iloc[[0, 2, 1]], one.bse, rtol=1e-6)
    np.testing.assert_allclose([*other.lam, other.df_resid], [*one.lam, one.df_resid], rtol=1e-6)
    order = [1, 0, 3, 2] if "weighting" in keywords else [0, 1, 3, 2]
    np.testing.assert_array_equal(other.selected.iloc[:, order], one.selected)


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("penalty", ["scad", "alasso"])
def test_units_change_nothing(kind, penalty):
    data = toy(kind, p=6)
    scale, shift = np.array([1, 1e-6, 1e9, -3, 1, 50, 1]), np.array([0, 0, 1e10, 7, 1e4, 0, 0])
    factor = 1 if kind in ("binary", "count") else 1e-6
    other = data.but(x=data.x * scale + shift, xa=data.xa * scale + shift, y=data.y * factor)
    one, two = data.model().fit(penalty), other.model().fit(penalty)
    np.testing.assert_allclose(two.params / factor, one.params, rtol=1e-7)
    np.testing.assert_allclose(two.bse / factor, one.bse, rtol=1e-6)
    np.testing.assert_allclose(two.predict() / factor, one.predict(), rtol=1e-5, atol=1e-7)
    assert two.selected.equals(one.selected)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
@pytest.mark.parametrize("cv", ["loo", 5])
def test_the_chosen_penalties_give_the_same_fit_when_passed_back(kind, cv):
    model = toy(kind, p=10).model()
    tuned = model.fit(cv=cv)
    np.testing.assert_allclose(model.fit(lam=tuned.lam).coefs, tuned.coefs, atol=1e-8)


def test_the_seed_decides_the_folds():
    model = toy(p=10).model()
    losses = [model.fit(cv=5, rng=seed)._record.blocks[0].path.loss[0] for seed in (3, 3, 4)]
    assert losses[0] == losses[1] != losses[2]


def test_more_columns_than_rows_still_find_the_outcomes_predictors():
    data = toy(n=700, p=900)
    results = data.model().fit()
    assert results.selected.iloc[1:4, 2:].to_numpy().all()
    assert results.selected.iloc[4:].to_numpy().mean() < 0.04
    assert abs(results.params["ATE"] - 0.6) < 3 * results.bse["ATE"]


def folds_of(data, groups=None):
    names = ["x"] * data.x.shape[1]
    arms = ATE().split(data.t != 1)
    problem = standardise(data.y, arms, data.x, data.xa, data.d, names=names, groups=groups)
    return problem, assign_folds(problem, 5, np.random.default_rng(0))


def test_folds_are_even_within_each_arm_and_the_survey():
    problem, folds = folds_of(toy())
    for name in problem.segments:
        assert (sum(fold[name] for fold in folds) == 1).all()
        assert np.ptp([fold[name].sum() for fold in folds]) <= 1


def test_a_groups_rows_share_a_fold():
    groups = np.arange(900) // 3
    problem, folds = folds_of(toy(), groups)
    by_group = np.argmax([problem.join(fold) for fold in folds], axis=0).reshape(300, 3)
    assert (np.ptp(by_group, axis=1) == 0).all()
    assert len(np.unique(by_group)) == 5
