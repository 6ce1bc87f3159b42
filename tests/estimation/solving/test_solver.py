import numpy as np
import pytest
import statsmodels.api as sm

import drsurvey as drs
from drsurvey.estimation.solving.active_set import solve_linearised
from drsurvey.estimation.solving.penalties import PENALTIES
from tests.toy import FAMILIES, differentiate, links, paper_rows, toy


def penalty_derivative(name, size, lam):
    if name == "scad":
        return np.where(size <= lam, lam, np.maximum(3.7 * lam - size, 0) / 2.7)
    return np.maximum(lam - size / 3, 0) if name == "mcp" else np.full_like(size, lam)


def violations(data, results, penalty, *, joint=False, lqa=False, keep=(), ridges=(0, 0)):
    """The residual check, from the published coefficients and the method's formulas alone."""
    link = FAMILIES[data.kind].link
    pooled = np.vstack([data.x, data.xa])
    center, scale = pooled.mean(axis=0), pooled.std(axis=0)
    center[0], scale[0] = 0, 1
    theta = results.coefs.to_numpy().T.copy()
    theta[:, 0] += theta @ center
    theta *= scale
    y = data.y
    if data.kind == "continuous":
        theta[2:] /= y.std()
        y = y / y.std()
    data = data.but(y=y, x=(data.x - center) / scale, xa=(data.xa - center) / scale)

    def equations(data, theta):
        survey, sample, *_ = paper_rows(data, theta.reshape(4, -1), link, joint=joint)
        return (data.d @ survey + sample.sum(axis=0)) / data.d.sum()

    n1, n0, total = data.t.sum(), (1 - data.t).sum(), data.d.sum()
    shares = [n1 / total, n0 / total] if joint else [(n1 + n0) / total, n1 / (n1 + n0)]
    arm_means = np.array([y[data.t == 1].mean(), y[data.t == 0].mean()])
    null = np.concatenate([links.Logit()(np.array(shares)), link(arm_means)])
    intercepts = data.but(x=data.x[:, :1], xa=data.xa[:, :1])
    jacobian = differentiate(lambda point: equations(intercepts, point), null)
    value = equations(data, theta).reshape(4, -1)
    found = []
    for pair, lam, ridge in zip((slice(0, 2), slice(2, 4)), results.lam, ridges, strict=True):
        block = jacobian[pair, pair]
        mixed = (
            np.sign(np.diag(block))[:, None] * value[pair]
            if lqa
            else np.linalg.solve(block, value[pair])
        )
        mixed = mixed + ridge * theta[pair]
        pull = penalty_derivative(penalty, np.abs(theta[pair]), lam)
        pull[:, [0, *keep]] = 0
        nonzero = np.abs(mixed + pull * np.sign(theta[pair]))
        found.append(np.where(theta[pair] == 0, np.abs(mixed) - lam, nonzero))
    return np.vstack(found)


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso"])
@pytest.mark.parametrize("weighting", ["conditional", "joint"])
def test_tuned_solutions_pass_the_residual_check(kind, penalty, weighting):
    data = toy(kind, p=10)
    results = data.model(weighting=weighting).fit(penalty, cv=5)
    assert 4 < results.selected.to_numpy().sum() < results.selected.size
    assert violations(data, results, penalty, joint=weighting == "joint").max() < 1e-7


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("keywords", [{}, {"penalty": "mcp"}, {"solver": "lqa"}], ids=str)
def test_the_default_solves_the_same_equations_with_a_ridge_of_a_few_rows(kind, keywords):
    data = toy(kind, p=10)
    results, penalty = data.model().fit(**keywords), keywords.get("penalty", "scad")
    ridges = [stage.ridge for stage in results._rows.solution.stages]
    assert violations(data, results, penalty, ridges=ridges).max() < 1e-7
    assert violations(data, results, penalty).max() > 1e-4
    for ridge in ridges:
        assert not ridge[:, 0].any() and 0 < ridge[:, 1:].min() <= ridge.max() < 100 / len(data.y)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
@pytest.mark.parametrize("lam", [0.01, (0.1, 0.05)])
def test_solutions_at_a_given_penalty_with_kept_terms_pass_the_residual_check(kind, lam):
    data = toy(kind, p=10)
    model = data.model()
    results = model.fit(lam=lam, keep=model.exog_names[7])
    assert (results.coefs.iloc[7] != 0).all()
    assert violations(data, results, "scad", keep=[7]).max() < 1e-7


@pytest.mark.parametrize("kind", ["continuous", "binary"])
@pytest.mark.parametrize("weighting", ["conditional", "joint"])
def test_the_papers_algorithm_leaves_zero_and_passes_the_check_for_its_own_pairing(kind, weighting):
    data = toy(kind, n=2000, p=6)
    results = data.model(weighting=weighting).fit(solver="lqa", cv=5)
    assert results.selected.iloc[1:4, 2:].to_numpy().all()
    assert not results.selected.to_numpy().all()
    assert violations(data, results, "scad", joint=weighting == "joint", lqa=True).max() < 1e-7


def test_the_adaptive_lasso_weights_its_penalty_by_the_lasso_fit():
    data = toy(p=10)
    model = data.model()
    pilot, results = model.fit("lasso", cv=5), model.fit("alasso", cv=5)
    size = pilot.coefs.abs().to_numpy().T * np.vstack([data.x, data.xa]).std(axis=0)
    size[2:] /= data.y.std()
    lam = np.repeat(results.lam, 2)[:, None] / (size + len(data.y) ** -0.5)
    # With no penalty in the check, what is left of each equation is its own penalty.
    results.lam = (0, 0)
    left, chosen = violations(data, results, "lasso")[:, 1:], results.selected.to_numpy().T[:, 1:]
    np.testing.assert_allclose(left[chosen], lam[:, 1:][chosen], atol=1e-7)
    assert (left[~chosen] <= lam[:, 1:][~chosen] + 1e-7).all()


@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso"])
def test_orthogonal_equations_give_the_thresholding_rules(penalty):
    z, lam = np.linspace(-5, 5, 37), np.ones(37)
    soft = np.sign(z) * np.maximum(np.abs(z) - 1, 0)
    expected = {
        "lasso": soft,
        "mcp": np.where(np.abs(z) <= 3, 1.5 * soft, z),
        "scad": np.select(
            [abs(z) <= 2, abs(z) <= 3.7], [soft, (2.7 * z - 3.7 * np.sign(z)) / 1.7], z
        ),
    }
    with np.errstate(all="ignore"):
        found = solve_linearised(np.eye(37), -z, 0 * z, PENALTIES[penalty], lam, 1e-12)
    np.testing.assert_allclose(found, expected[penalty], atol=1e-9)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
@pytest.mark.parametrize("keywords", [{"lam": 0}, {"penalty": None, "solver": "lqa"}])
def test_all_routes_to_no_penalty_agree(kind, keywords):
    model = toy(kind).model()
    np.testing.assert_allclose(model.fit(**keywords).params, model.fit(None).params, rtol=1e-7)


@pytest.mark.parametrize("kind", ["continuous", "binary"])
def test_a_refit_is_the_unpenalised_fit_on_the_selected_columns(kind):
    data = toy(kind, p=20)
    first, refitted = data.model().fit(refit=False), data.model().fit(refit=True)
    assert refitted.selected.equals(first.selected)
    union = first.selected.any(axis=1).to_numpy()
    assert not union.all()
    expected = data.but(x=data.x[:, union], xa=data.xa[:, union]).model().fit(None)
    np.testing.assert_allclose(refitted.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(refitted.bse, expected.bse, rtol=1e-6)


def test_the_inverse_link_solves_the_equations_on_the_users_scale():
    data = toy("positive")
    family = sm.families.Gamma()
    coefs = data.model(family=family).fit(None).coefs.to_numpy().T
    survey, sample, *_ = paper_rows(data, coefs, family.link)
    value = (data.d @ survey + sample.sum(axis=0)) / np.abs(sample).sum(axis=0)
    np.testing.assert_allclose(value, 0, atol=1e-8)


@pytest.mark.parametrize("keywords", [{}, {"penalty": None}, {"lam": 0.02}, {"solver": "lqa"}])
class TestWithoutASolution:
    def assert_blames(self, data, column, keywords):
        model = data.model()
        name = model.exog_names[column]
        with pytest.raises(drs.ConvergenceError, match=f"at fault: {name}\\b"):
            model.fit(**keywords)

    def test_a_column_that_decides_the_treatment_is_named(self, keywords):
        data = toy()
        self.assert_blames(data.but(t=1.0 * (data.x[:, 2] > 0.2)), 2, keywords)

    def test_a_column_that_decides_a_binary_outcome_is_named(self, keywords):
        data = toy("binary")
        self.assert_blames(data.but(y=1.0 * (data.x[:, 3] > 0)), 3, keywords)

    def test_a_population_beyond_the_sample_is_named(self, keywords):
        data = toy()
        data.x[:, 4] = np.abs(data.x[:, 4]) + 0.1
        self.assert_blames(data, 4, keywords)


def test_a_level_without_events_in_one_arm_is_separation():
    data = toy("binary")
    data.x[:, 4], data.xa[:, 4] = data.x[:, 4] > 1.5, data.xa[:, 4] > 1.5
    data.y[(data.x[:, 4] == 1) & (data.t == 1)] = 0
    model = data.model()
    with pytest.raises(drs.ConvergenceError, match=f"at fault: {model.exog_names[4]}\\."):
        model.fit(None)
