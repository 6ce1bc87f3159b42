"""Finding the columns that say nothing new, whatever their units."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from drsurvey._typing import Bools, Floats
from drsurvey.exceptions import DataError, Note
from drsurvey.frames.keys import FEW_ROWS
from drsurvey.frames.wording import listing

# The share of a column's variance that earlier columns must leave unexplained. It is far above
# the rounding error of a correlation matrix, and below anything that a solver could use.
_TOLERANCE = 1e-10
_ROUNDING = 1e-13  # of a column's values, relative to their size
_LARGEST_ENTRY = 1e140  # whose squares can still be summed
_CHUNK = 1 << 21  # cells of the matrix that are copied at a time
_BLOCK = 64
_ORDER_MATTERS = (
    " A penalised fit depends on which are dropped, and so on the order of the terms. Writing the "
    "formula without the redundancy settles it."
)


def independent_columns(
    exog: Floats, survey_exog: Floats, names: Sequence[str]
) -> tuple[list[int], list[Note]]:
    """Return the columns to keep, earlier ones first, and notes on the others.

    A column that is redundant in the sample must be so in the survey too. Otherwise no weights
    can make the sample match the survey on it.
    """
    n_shared = survey_exog.shape[1]
    low, high = exog.min(axis=0), exog.max(axis=0)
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
                "the population has no counterpart in the sample. Check its coding, remove the "
                "term or merge its levels, or narrow the population with subset=."
            )
    mean, span = exog.mean(axis=0), np.where(varies, high - low, np.inf)
    if varies.sum() + 1 >= len(exog):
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
            is_rare = any(0 < np.count_nonzero(exog[:, j]) < FEW_ROWS for j in dropped)
            text = f"{start}: {listing(names[j] for j in dropped)}.{end}"
            notes.append(Note(text, public=f"{start}.{end}" if is_rare else None))
    return [0, *np.flatnonzero(kept).tolist()], notes


def _independent(
    exog: Floats, survey_exog: Floats, mean: Floats, span: Floats, names: Sequence[str]
) -> tuple[Bools, bool]:
    """Mark the columns to keep, and say whether any other needs several of them to make it."""
    gram = np.zeros((len(mean), len(mean)))
    step = max(_CHUNK // len(mean), 1024)
    for start in range(0, len(exog), step):
        chunk = exog[start : start + step] - mean
        chunk /= span
        gram += chunk.T @ chunk
    variance = gram.diagonal().copy()
    factor = _cholesky_skipping(gram)
    kept = factor.diagonal() > 0
    n_shared = survey_exog.shape[1]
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
                "survey: the population has combinations of values that the sample lacks. Remove "
                "the term or merge its levels, or narrow the population with subset=."
            )
    # The penalty sees standardised columns, so one in other units is the same column to it.
    rest, size = ~kept & (variance > 0), np.sqrt(variance)
    correlation = gram[np.ix_(rest, kept)] / size[rest, None] / size[kept]
    return kept, bool((1 - (correlation**2).max(axis=1, initial=0) > _TOLERANCE).any())


def _cholesky_skipping(gram: Floats) -> Floats:
    """Factor a Gram matrix in order, leaving a column of zeros for each dependent variable."""
    factor = np.zeros_like(gram)
    for start in range(0, len(gram), _BLOCK):
        stop = min(start + _BLOCK, len(gram))
        panel = gram[start:, start:stop] - factor[start:, :start] @ factor[start:stop, :start].T
        for j in range(start, stop):
            rest = panel[j - start :, j - start] - factor[j:, start:j] @ factor[j, start:j]
            if rest[0] > _TOLERANCE * gram[j, j]:
                factor[j:, j] = rest / np.sqrt(rest[0])
    return factor


def _duplicates(exog: Floats, survey_exog: Floats, mean: Floats, span: Floats) -> Bools:
    """Mark the columns that are an earlier one in other units, in both frames."""
    scaled = (exog - mean) / span
    # Equal columns have equal projections on any direction, so only neighbours need comparing.
    marks = np.abs(np.cos(np.arange(len(exog)) ** 2.0) @ scaled)
    duplicate = np.zeros(len(mean), dtype=bool)
    for j in np.flatnonzero(np.isfinite(span)):
        near = np.flatnonzero((np.abs(marks[:j] - marks[j]) < 1e-6) & ~duplicate[:j])
        for k in near:
            pair = scaled[:, [k, j]]
            if j < survey_exog.shape[1]:
                pair = np.vstack([pair, (survey_exog[:, [k, j]] - mean[[k, j]]) / span[[k, j]]])
            duplicate[j] |= min(np.abs(pair @ [1, sign]).max() for sign in (1, -1)) < 1e-9
    return duplicate
