"""From the user's scale to a `Problem`, whose columns are held, borrowed or sparse."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from drsurvey._typing import Floats, Ints, Matrix, dense
from drsurvey.estimation.equations.algebra import Segment
from drsurvey.estimation.equations.matrices import BorrowedColumns, Columns, HeldColumns
from drsurvey.estimation.equations.problem import SURVEY, Problem, Scaling
from drsurvey.estimation.equations.sparse_matrices import SparseColumns

MOST_COPIED = 20_000_000  # cells of a matrix
# Centring a sum loses digits if the column's mean is this many standard deviations from zero.
_FAR_FROM_ZERO = 1e4
_RARE = 0.1  # the greatest share of entries in a column that is kept sparse

_Standardised = tuple[dict[str, Columns], Floats, Floats]


def outcome_units(
    endog: Floats, family: str, link: str, exposure: Floats | None = None
) -> tuple[float, float]:
    """The outcome's centre and scale."""
    if family == "binomial":
        return 0.0, 1.0
    if link == "identity":
        # Only the Gaussian likelihood, which the comparators use, is unchanged by a shift.
        mean = float(np.average(endog, weights=exposure))
        spread = float(np.sqrt(np.average(np.square(endog - mean), weights=exposure)))
        return mean if family == "gaussian" else 0.0, spread
    return 0.0, float(np.average(np.abs(endog), weights=exposure))


def _of_dense(
    exog: Floats, survey_exog: Floats, positions: Mapping[str, Ints], exact: bool
) -> _Standardised:
    center, scale = np.zeros(exog.shape[1]), np.ones(exog.shape[1])
    # A column at a time, so that no temporary is the size of the matrix.
    for j in range(1, len(center)):
        shared = j < survey_exog.shape[1] and not exact
        column = np.concatenate([exog[:, j], survey_exog[:, j] if shared else []])
        center[j] = column.sum() / len(column)
        column -= center[j]
        scale[j] = np.sqrt(column @ column / len(column)) or 1.0
    borrowed = {arm: BorrowedColumns(exog, rows, center, scale) for arm, rows in positions.items()}
    borrowed[SURVEY] = BorrowedColumns(survey_exog, None, center, scale)
    is_safe = (np.abs(center) < _FAR_FROM_ZERO * scale).all()
    columns = {
        name: x if is_safe and x.matrix.size > MOST_COPIED else x.held()
        for name, x in borrowed.items()
    }
    return columns, center, scale


def _of_sparse(
    exog: sparse.csc_array, survey_exog: Floats, positions: Mapping[str, Ints], exact: bool
) -> _Standardised:
    n, counts = exog.shape[0], np.diff(exog.indptr)
    is_rare = (counts <= _RARE * n) & (np.arange(len(counts)) >= survey_exog.shape[1])
    center, scale = np.empty((2, len(counts)))
    common, center[~is_rare], scale[~is_rare] = _of_dense(
        dense(exog[:, np.flatnonzero(~is_rare)]), survey_exog, positions, exact
    )
    entries = exog[:, np.flatnonzero(is_rare)].T.tocsr()
    center[is_rare] = mean = entries @ np.full(n, 1 / n)
    spread = np.sqrt(entries.multiply(entries) @ np.full(n, 1 / n) - mean**2)
    scale[is_rare] = spread = np.where(spread > 0, spread, 1.0)
    entries.data /= np.repeat(spread, np.diff(entries.indptr))
    columns: dict[str, Columns] = {}
    for name, x in common.items():
        held = HeldColumns(x.take(x.every))
        if name == SURVEY:
            empty = sparse.csr_array((len(mean), x.shape[1]))
            columns[name] = SparseColumns(is_rare, held, empty, np.zeros(len(mean)))
        else:
            columns[name] = SparseColumns(is_rare, held, entries[:, positions[name]], mean / spread)
    return columns, center, scale


def standardise(
    endog: Floats,
    positions: Mapping[str, Ints],
    exog: Matrix,
    survey_exog: Floats,
    survey_weights: Floats,
    *,
    names: Sequence[str],
    groups: Ints | None = None,
    family: str = "gaussian",
    link: str = "identity",
    exact: bool = False,
    nested: bool = False,
    population: tuple[str, ...] = (SURVEY,),
    exposure: Floats | None = None,
) -> Problem:
    """Standardise each column but the first, the intercept, on both data sets pooled.

    `positions` gives each arm's rows under its label, the reference last. Columns that only the
    sample has are zero in the survey's segment. An `exact` population takes no part in the
    standardising, so that a table of its means gives what its rows would.
    """
    of_matrix = _of_dense if isinstance(exog, np.ndarray) else _of_sparse
    x, center, scale = of_matrix(exog, survey_exog, positions, exact)
    scaling = Scaling(center, scale, *outcome_units(endog, family, link, exposure))
    y = (endog - scaling.outcome_center) / scaling.outcome_scale
    relative = None if exposure is None else exposure / exposure[exposure > 0].mean()
    segments = {
        arm: Segment(x[arm], y[rows], None if relative is None else relative[rows])
        for arm, rows in positions.items()
    }
    weights: dict[str, Floats] = {arm: np.ones(len(rows)) for arm, rows in positions.items()}
    segments[SURVEY], weights[SURVEY] = Segment(x[SURVEY]), survey_weights
    n_shared = survey_exog.shape[1]
    return Problem(
        segments, weights, positions, groups, scaling, names, n_shared, exact, nested, population
    )
