"""Structural violations of positivity: covariate values that no row of an arm has."""

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.estimation.equations.matrices import Columns
from drsurvey.estimation.equations.problem import SURVEY
from drsurvey.fitted.analysis import Analysis

# A violation counts if the arm should have this many such rows, or if it is this population share.
_EXPECTED_ROWS, _LARGE_SHARE = 5, 0.05
_WIDEST_TERM = 100  # wider ones are looked at a column at a time
_FIRST_ROWS = 5000  # these nearly always suffice to rule out a violation


def _constant_directions(x: Columns, columns: Ints, seen: Bools) -> Floats:
    """The combinations of a term's columns that do not vary in an arm.

    That finds a reference level too, which has no column.
    """
    first = x.take(columns, np.flatnonzero(seen[:_FIRST_ROWS]))
    cov = np.atleast_2d(np.cov(first, bias=True)) if first.size else np.zeros((1, 1))
    if len(seen) > _FIRST_ROWS and np.linalg.eigvalsh(cov)[0] < 1e-6:
        mean, cov = x.totals(seen / seen.sum())[columns], np.zeros((len(columns),) * 2)
        for rows, slab in x.slabs(columns):
            centred = slab[:, seen[rows]] - mean[:, None]
            cov += centred @ centred.T / seen.sum()
    spreads, directions = np.linalg.eigh(cov)
    return directions[:, spreads < 1e-12].T


def unrepresented_shares(analysis: Analysis, arm: str, weights: Floats) -> dict[str, float]:
    """By term, the share of the population with a value that none of the arm's rows has."""
    problem, terms = analysis.problem, analysis.study.labels.terms
    x, seen = problem.segments[arm].x, weights > 0
    least, found = min(_LARGE_SHARE, _EXPECTED_ROWS / problem.segments[arm].count(seen)), {}
    row = x.take(x.every, np.flatnonzero(seen)[:1])
    is_constant = np.ptp(x.extremes(None if seen.all() else seen), axis=0) < 1e-9
    starts = [j for j in range(1, len(terms)) if j == 1 or terms[j] != terms[j - 1]]
    for start, stop in zip(starts, [*starts[1:], len(terms)], strict=False):
        columns = np.arange(start, stop)
        if 1 < len(columns) <= _WIDEST_TERM:
            constant = _constant_directions(x, columns, seen)
        else:
            columns = columns[is_constant[columns]]
            constant = np.eye(len(columns))
        if not len(constant):
            continue
        # Where the target lacks the term or has no rows, the sample takes its place.
        surveyed = start < problem.n_shared and analysis.study.target.has_rows
        parts = [SURVEY] if surveyed else problem.arms
        outside = sum(
            problem.weights[part][rows]
            @ (np.abs(constant @ (slab - row[columns])) > 1e-4).any(axis=0)
            for part in parts
            for rows, slab in problem.segments[part].x.slabs(columns)
        )
        share = outside / sum(problem.weights[part].sum() for part in parts)
        if share >= least:
            found[terms[start]] = float(share)
    return dict(sorted(found.items(), key=lambda item: -item[1]))
