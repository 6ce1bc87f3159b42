"""Expanding terms into the columns of the design matrix, and computing that matrix."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import PatsyError
from patsy.contrasts import Treatment, code_contrast_matrix

from drsurvey._typing import Floats, Matrix
from drsurvey.data.formulas.factors import Evaluated, Factor
from drsurvey.data.formulas.limits import check_size
from drsurvey.data.formulas.parsing import Term
from drsurvey.data.messages import listing
from drsurvey.exceptions import DataError

# A column of a numeric factor, the indicator of one level, or a contrast's value at each level.
Piece = int | list[float]


@dataclass(frozen=True)
class Column:
    """One column of the design matrix: a product of one piece from each of its term's factors."""

    name: str
    term: str
    pieces: tuple[tuple[str, Piece], ...]  # by the factor's name; none for the intercept
    shared: bool


def expand(
    shared: Sequence[Term],
    sample_only: Sequence[Term],
    factors: Mapping[str, Evaluated],
    n_rows: int,
    n_sparse: int = 0,
) -> list[Column]:
    """List the columns of the terms, under patsy's names, if the matrix is within the limits."""
    earlier: set[frozenset[str]] = {frozenset()}
    options: dict[tuple[str, bool], list[tuple[str, Piece]]] = {}
    plans = []
    for i, term in enumerate([*shared, *sample_only]):
        # A factor needs all its levels unless the rest of the term is already in the model.
        keys = [(name, frozenset(term) - {name} not in earlier) for name in term]
        for name, full in keys:
            if (name, full) not in options:
                options[name, full] = _pieces(factors[name], full)
        plans.append((term, [options[key] for key in keys], i < len(shared)))
        earlier.add(frozenset(term))
    check_size(n_rows, 1 + sum(math.prod(map(len, choices)) for _, choices, _ in plans), n_sparse)
    columns = [Column("Intercept", "Intercept", (), True)]
    for term, choices, is_shared in plans:
        for backwards in itertools.product(*reversed(choices)):  # the first factor runs fastest
            names, pieces = zip(*reversed(backwards), strict=True)
            by_factor = tuple(zip(term, pieces, strict=True))
            columns.append(Column(":".join(names), ":".join(term), by_factor, is_shared))
    return columns


def _pieces(evaluated: Evaluated, full: bool) -> list[tuple[str, Piece]]:
    name, levels, width = evaluated.factor.name, evaluated.factor.levels, evaluated.factor.width
    if levels is None:
        return [(name, 0)] if width == 1 else [(f"{name}[{k}]", k) for k in range(width)]
    if len(levels) == 1:  # a column of ones, so that it is reported with the other constants
        return [(f"{name}[{levels[0]}]", 0)]
    try:
        contrast = code_contrast_matrix(full, levels, evaluated.contrast, default=Treatment)
        if len(contrast.matrix) != len(levels) or not np.isfinite(contrast.matrix).all():
            raise ValueError("it needs one row of numbers for each level")
    except (PatsyError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise DataError(
            f"The contrast of {name} does not fit its levels, {listing(levels, 12)}: {error}. "
            "Write it for the levels that occur in the rows used."
        ) from None
    pieces: list[tuple[str, Piece]] = []
    for suffix, values in zip(contrast.column_suffixes, contrast.matrix.T, strict=True):
        is_indicator = np.count_nonzero(values) == 1 and values.sum() == 1
        piece = int(values.argmax()) if is_indicator else values.astype(float).tolist()
        pieces.append((name + suffix, piece))
    return pieces


def fill(
    columns: Sequence[Column],
    factors: Mapping[str, Factor],
    values_of: Callable[[str], Any],
    n_rows: int,
) -> Floats:
    """Compute the columns one at a time, straight into a Fortran-ordered matrix."""
    matrix = np.empty((n_rows, len(columns)), order="F")
    for column, out in zip(columns, matrix.T, strict=True):
        if not column.pieces:
            out[:] = 1.0
        for i, (name, piece) in enumerate(column.pieces):
            values = values_of(name)
            if factors[name].levels is None:
                values = values if values.ndim == 1 else values[:, piece]
            else:
                values = values == piece if isinstance(piece, int) else np.array(piece)[values]
            if i == 0:
                out[:] = values
            else:
                with np.errstate(over="ignore", invalid="ignore"):  # refused with the rank check
                    out *= values
    return matrix


def keep_columns(matrix: Matrix, kept: Sequence[int]) -> Matrix:
    """Close the gaps that dropped columns leave, in place, to spare a copy of the matrix."""
    if not isinstance(matrix, np.ndarray):
        return matrix if len(kept) == matrix.shape[1] else matrix[:, kept]
    for new, old in enumerate(kept):
        if new != old:
            matrix[:, new] = matrix[:, old]
    narrowed = matrix[:, : len(kept)]
    return narrowed.copy(order="F") if 2 * len(kept) < matrix.shape[1] else narrowed
