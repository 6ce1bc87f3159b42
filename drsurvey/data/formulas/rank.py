"""Detecting collinear columns of the design matrix, by a Cholesky factorisation in column order."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from drsurvey._typing import Bools, Floats, Ints, Matrix, dense
from drsurvey.data.disclosure import FEW_ROWS
from drsurvey.data.messages import IF_TERM_REMOVED, listing
from drsurvey.exceptions import DataError, Note

# The share of a column's variance that earlier columns must leave unexplained. It is far above
# the rounding error of a correlation matrix, and below anything that a solver could use.
_TOLERANCE = 1e-10
_ROUNDING = 1e-13  # of a column's values, relative to their size
_LARGEST_ENTRY = 1e140  # whose squares can still be summed
_CHUNK = 1 << 18  # cells of the matrix that are copied at a time
_STRIP = 256  # columns that are factored at a time
_ORDER_MATTERS = (
    " A penalised fit depends on which are dropped, and so on the order of the terms. Writing the "
    "formula without the redundancy settles it."
)

# Gives a block of the Gram matrix of the centred and scaled columns.
_Gram = Callable[[Ints, Ints], Floats]


def independent_columns(
    exog: Matrix, survey_exog: Floats, names: Sequence[str], frequencies: Floats | None = None
) -> tuple[list[int], list[Note]]:
    """Return the columns to keep, earlier ones first, and notes on the others.

    A column that is redundant in the sample must be so in the survey too. Otherwise no weights
    can make the sample match the survey on it.
    """
    n_shared = survey_exog.shape[1]
    counts = np.ones(exog.shape[0]) if frequencies is None else frequencies
    low, high = dense(exog.min(axis=0)).ravel(), dense(exog.max(axis=0)).ravel()
    size = np.maximum(high, -low)
    if not size.max() < _LARGEST_ENTRY:
        raise DataError(
            f"The values of {names[int(size.argmax())]} are too large to compute with. "
            "Express its variables in larger units."
        )
    varies = high - low > _ROUNDING * size
    for j in np.flatnonzero(~varies[:n_shared])[1:]:
        if np.abs(survey_exog[:, j] - low[j]).max() > 10 * _ROUNDING * size[j]:
            raise DataError(
                f"{names[j]} is {low[j]:g} in every sample row but not in the survey, so part of "
                "the target population is absent from the sample (positivity fails). Check its "
                f"coding, or narrow the population with subset=. {IF_TERM_REMOVED}"
            )
    mean = np.ravel(exog.sum(axis=0)) / exog.shape[0]
    span = np.where(varies, high - low, np.inf)
    if varies.sum() + 1 >= counts.sum():  # so many columns are bound to be dependent
        kept, from_several = varies & ~_duplicates(exog, survey_exog, mean, span), False
    else:
        kept, from_several = _independent(exog, survey_exog, mean, span, names)
    notes = []
    for dropped, reason, end in (
        (np.flatnonzero(~varies)[1:], "are constant", ""),
        (np.flatnonzero(varies & ~kept), "follow from earlier ones", _ORDER_MATTERS * from_several),
    ):
        if len(dropped):
            start = f"Dropped redundant columns, which {reason}"
            # A column's name holds its level, which may be one person's.
            is_rare = any(0 < counts @ (dense(exog[:, [j]])[:, 0] != 0) < FEW_ROWS for j in dropped)
            text = f"{start}: {listing(names[j] for j in dropped)}.{end}"
            notes.append(Note(text, public=f"{start}.{end}" if is_rare else None))
    return [0, *np.flatnonzero(kept).tolist()], notes


def _dense_gram(exog: Floats, mean: Floats, span: Floats) -> _Gram:
    gram = np.zeros((len(mean), len(mean)))
    step = max(_CHUNK // len(mean), 1024)
    for start in range(0, len(exog), step):
        chunk = exog[start : start + step] - mean
        chunk /= span
        gram += chunk.T @ chunk
    return lambda rows, columns: gram[np.ix_(rows, columns)]


def _sparse_gram(exog: sparse.csc_array, mean: Floats, span: Floats) -> _Gram:
    """Sparse columns are centred after the product, and dense ones before it to keep precision."""
    n = exog.shape[0]
    is_full = 2 * np.diff(exog.indptr) > n
    full = dense(exog[:, is_full])
    full -= mean[is_full]
    full /= span[is_full]
    scale = np.where(is_full, 0, 1 / span)
    rare, centre = sparse.csc_array(exog @ sparse.diags(scale, format="csc")), mean * scale
    with_full = rare.T @ full - np.outer(centre, full.sum(axis=0))
    with_full[is_full] = full.T @ full
    place = np.cumsum(is_full) - 1

    def gram(rows: Ints, columns: Ints) -> Floats:
        found = (rare[:, rows].T @ rare[:, columns]).toarray()
        found -= np.outer(n * centre[rows], centre[columns])
        found[:, is_full[columns]] = with_full[np.ix_(rows, place[columns[is_full[columns]]])]
        found[is_full[rows]] = with_full[np.ix_(columns, place[rows[is_full[rows]]])].T
        return found

    return gram


def _independent(
    exog: Matrix, survey_exog: Floats, mean: Floats, span: Floats, names: Sequence[str]
) -> tuple[Bools, bool]:
    """Mark the columns to keep, and say whether a dropped one is a combination of several."""
    gram = (_dense_gram if isinstance(exog, np.ndarray) else _sparse_gram)(exog, mean, span)
    n_shared = survey_exog.shape[1]
    variance, kept, factor = _factor_in_strips(gram, len(mean), n_shared)
    basis = np.flatnonzero(kept[:n_shared])
    dependent = np.flatnonzero((~kept & (variance > 0))[:n_shared])
    if len(dependent):
        # Each dependent column as a combination of the kept ones, tried on the survey's rows.
        lower = factor[np.ix_(basis, basis)]
        weights = solve_triangular(lower.T, factor[np.ix_(dependent, basis)].T)
        scaled = (survey_exog - mean[:n_shared]) / span[:n_shared]
        misfit = np.abs(scaled[:, dependent] - scaled[:, basis] @ weights).max(axis=0)
        if misfit.max() > 1e-3:
            worst = int(misfit.argmax())
            others = listing(names[j] for j in basis[np.abs(weights[:, worst]) > 1e-6])
            raise DataError(
                f"In the sample {names[dependent[worst]]} follows from {others}, but not in the "
                "survey: the population has combinations of values that the sample lacks. Narrow "
                f"the population with subset=. {IF_TERM_REMOVED}"
            )
    # The penalty sees standardised columns, so one in other units is the same column to it.
    rest, size = np.flatnonzero(~kept & (variance > 0)), np.sqrt(variance)
    for start in range(0, len(rest), _STRIP):
        some = rest[start : start + _STRIP]
        correlation = gram(some, np.flatnonzero(kept)) / size[some, None] / size[kept]
        if (1 - (correlation**2).max(axis=1, initial=0) > _TOLERANCE).any():
            return kept, True
    return kept, False


def _factor_in_strips(gram: _Gram, width: int, n_shared: int) -> tuple[Floats, Bools, Floats]:
    """The diagonal, the independent columns, and the shared columns' Cholesky factor.

    Only the factor's lower triangle is stored, as strips of columns.
    """
    variance, kept = np.empty(width), np.empty(width, dtype=bool)
    shared, strips = np.zeros((n_shared, n_shared)), list[Floats]()
    for start in range(0, width, _STRIP):
        below, own = np.arange(start, width), slice(start, start + _STRIP)
        rest = gram(below, below[:_STRIP])
        variance[own] = rest.diagonal()
        for earlier in (strip[-len(below) :] for strip in strips):
            rest -= earlier @ earlier[:_STRIP].T
        strips.append(_singular_cholesky(rest, variance[own]))
        kept[own] = strips[-1].diagonal() > 0
        corner = shared[start:, own]
        corner[:] = strips[-1][: corner.shape[0], : corner.shape[1]]
    return variance, kept, shared


def _singular_cholesky(gram: Floats, variance: Floats) -> Floats:
    """Factor a Gram matrix's first columns in order, leaving zeros for each dependent variable."""
    factor = np.zeros(gram.shape, order="F")
    for j in range(len(variance)):
        rest = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > _TOLERANCE * variance[j]:
            factor[j:, j] = rest / np.sqrt(rest[0])
    return factor


def _duplicates(exog: Matrix, survey_exog: Floats, mean: Floats, span: Floats) -> Bools:
    """Mark the columns that are an earlier one in other units, in both data sets."""

    def scaled(matrix: Matrix, columns: slice | list[Any]) -> Floats:
        return (dense(matrix[:, columns]) - mean[columns]) / span[columns]

    # Equal columns have equal projections on any direction, so only neighbours need comparing.
    direction = np.cos(np.arange(exog.shape[0]) ** 2.0)
    strips = (slice(start, start + _STRIP) for start in range(0, len(mean), _STRIP))
    marks = np.abs(np.concatenate([direction @ scaled(exog, strip) for strip in strips]))
    duplicate = np.zeros(len(mean), dtype=bool)
    for j in np.flatnonzero(np.isfinite(span)):
        near = np.flatnonzero((np.abs(marks[:j] - marks[j]) < 1e-6) & ~duplicate[:j])
        for k in near:
            pair = scaled(exog, [k, j])
            if j < survey_exog.shape[1]:
                pair = np.vstack([pair, scaled(survey_exog, [k, j])])
            duplicate[j] |= min(np.abs(pair @ [1, sign]).max() for sign in (1, -1)) < 1e-9
    return duplicate


def check_not_copied(role: str, name: str, values: Any, exog: Matrix, names: Sequence[str]) -> None:
    """Refuse a design column that is the outcome or the treatment under another name."""
    low, high = values.argmin(), values.argmax()
    share = (values - values[low]) / (values[high] - values[low])
    least, most = dense(exog[[low, high]])
    rise = most - least
    suspects = np.arange(exog.shape[1])
    # A few rows rule out nearly every column at little cost.
    for rows in (slice(None, None, max(len(values) // 30, 1)), slice(None)):
        expected = least[suspects] + np.outer(share[rows], rise[suspects])
        misfit = np.abs(dense(exog[rows][:, suspects]) - expected).max(axis=0)
        suspects = suspects[misfit < 1e-7 * np.abs(rise[suspects])]
    if len(suspects):
        raise DataError(
            f"The covariate {names[suspects[0]]} is the {role} {name} under another name, in every "
            "sample row used. Remove it from the covariates if it is a copy. If it is a variable "
            "of its own, these data cannot tell the two apart."
        )
