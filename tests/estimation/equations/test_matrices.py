"""Each way to hold the columns gives the sums that plain arrays give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from drsurvey.estimation.equations import matrices, standardising
from drsurvey.estimation.equations.problem import SURVEY
from tests.toy import toy

KINDS = {
    "dense": matrices.DenseColumns,
    "lazy": matrices.LazyColumns,
    "sparse": matrices.SparseColumns,
}
RNG = np.random.default_rng(0)
RARE = (RNG.random((1500, 6)) < 0.08) * RNG.integers(-2, 4, (1500, 6))
X = np.column_stack([np.ones(1500), RNG.normal(70, 3, (1500, 2)), RARE, RNG.random(1500)])
XA = np.column_stack([np.ones(700), RNG.normal(69, 3, (700, 2))])
ARMS = {"a": np.flatnonzero(X[:, 1] > 71), "b": np.flatnonzero(X[:, 1] <= 71)}


def plain(segment):
    pooled = np.vstack([X, np.pad(XA, [(0, 0), (0, 7)], constant_values=np.nan)])
    pooled[:, 1:] = (pooled - np.nanmean(pooled, 0))[:, 1:] / np.nanstd(pooled, 0)[1:]
    return np.nan_to_num(pooled[1500:] if segment == SURVEY else pooled[ARMS[segment]]).T


@pytest.mark.parametrize("segment", ["b", SURVEY])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("chosen", [[0, 2, 3, 5, 8, 9], [0, 1], [4, 6]], ids=str)
def test_every_sum_is_the_plain_arrays(kind, segment, chosen, monkeypatch):
    monkeypatch.setattr(matrices, "_SLAB", 1)
    monkeypatch.setattr(standardising, "MAX_COPIED", 0 if kind == "lazy" else np.inf)
    exog = sparse.csc_array(X) if kind == "sparse" else X
    problem = standardising.standardise(X[:, 1], ARMS, exog, XA, np.ones(700), names="x" * 10)
    x, whole, chosen = problem.segments[segment].x, plain(segment), np.array(chosen)
    assert isinstance(x, KINDS[kind]) and x.shape == whole.shape
    rng, part, n = np.random.default_rng(1), whole[chosen], whole.shape[1]
    coef, values, groups = rng.normal(size=10), rng.normal(size=(2, n)), rng.integers(5, size=n)
    slopes, counted = {(0, 0): values[0] ** 2, (0, 1): values[1]}, groups < 2
    forms = rng.normal(size=(2, 2, len(chosen), len(chosen)))
    grams = np.zeros((2, len(chosen)) * 2)
    x.add_grams(grams, chosen, {pair: slope * counted for pair, slope in slopes.items()})
    for found, expected in [
        (x.take(chosen, np.array([7, 3])), part[:, [7, 3]]),
        (x.materialised().take(chosen), part),
        (x.predictor(coef), coef @ whole),
        (x.totals(values[0]), whole @ values[0]),
        (x.squares(values, chosen), values @ part.T**2),
        (x.lengths(chosen), (part**2).sum(axis=0)),
        (x.extremes(counted), [whole[:, counted].min(axis=1), whole[:, counted].max(axis=1)]),
        (x.by_group(groups, 5, values[0], chosen), np.eye(5)[groups].T @ (part * values[0]).T),
        (grams[0, :, 0], part * slopes[0, 0] * counted @ part.T),
        (grams[0, :, 1], part * slopes[0, 1] * counted @ part.T),
        (
            x.quadratic(chosen, slopes, forms),
            sum(s * np.diag(part.T @ forms[pair] @ part) for pair, s in slopes.items()),
        ),
    ]:
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"cv": 3}, {"penalty": None}], ids=str)
def test_a_fit_on_lazy_columns_is_that_on_a_copy(options, monkeypatch):
    data = toy("binary")
    expected = data.model(family="binomial").fit(**options)
    monkeypatch.setattr(standardising, "MAX_COPIED", 0)
    found = data.model(family="binomial").fit(**options)
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-7, atol=1e-12)
    assert_allclose(found.balance(), expected.balance(), atol=1e-8)


def test_a_column_far_from_zero_is_copied(monkeypatch):
    monkeypatch.setattr(standardising, "MAX_COPIED", 0)
    shift = 1e9 * np.eye(10)[1]
    problem = standardising.standardise(
        X[:, 2], ARMS, X + shift, XA + shift[:3], np.ones(700), names="x" * 10
    )
    assert isinstance(problem.segments["a"].x, matrices.DenseColumns)
