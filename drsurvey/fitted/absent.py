"""Kinds of people that an arm wholly lacks, whom no weight can balance and no model predict."""

import numpy as np

from drsurvey._typing import Bools, Floats
from drsurvey.estimation.equations.problem import SURVEY
from drsurvey.fitted.analysis import Analysis

# A part counts if the arm should have so many rows of it, or if it is this share of the population.
_EXPECTED_ROWS, _LARGE_SHARE = 5, 0.05
_WIDEST_TERM = 100  # wider ones are looked at a column at a time


def _outside(own: Floats, population: Floats) -> Bools:
    """The rows that differ from the arm's in a direction in which the arm's do not vary.

    That finds a reference level too, which has no column.
    """
    if len(own) > _WIDEST_TERM:
        flat = np.ptp(own, axis=1) < 1e-9
        return (np.abs(population[flat] - own[flat, :1]) > 1e-6).any(axis=0)
    spreads, directions = np.linalg.eigh(np.atleast_2d(np.cov(own, bias=True)))
    flat = directions[:, spreads < 1e-12].T
    return (np.abs(flat @ population - flat @ own[:, :1]) > 1e-4).any(axis=0)


def absent_shares(analysis: Analysis, arm: str, weights: Floats) -> dict[str, float]:
    """By term, the share of the population with a value that none of the arm's rows has."""
    problem, terms = analysis.problem, analysis.study.labels.terms
    rows = slice(None) if weights.all() else weights > 0
    least, found = min(_LARGE_SHARE, _EXPECTED_ROWS / np.count_nonzero(weights)), {}
    starts = [j for j in range(1, len(terms)) if j == 1 or terms[j] != terms[j - 1]]
    for start, stop in zip(starts, [*starts[1:], len(terms)], strict=False):
        own = problem.segments[arm].x[start:stop, rows]
        if stop - start == 1 and np.ptp(own) > 1e-9:
            continue
        # The sample stands for the population where that has no rows.
        surveyed = start < problem.n_shared and analysis.spec.target != "margins"
        parts = [SURVEY] if surveyed else problem.arms
        outside = np.concatenate([_outside(own, problem.segments[p].x[start:stop]) for p in parts])
        share = np.average(outside, weights=np.concatenate([problem.weights[p] for p in parts]))
        if share >= least:
            found[terms[start]] = float(share)
    return dict(sorted(found.items(), key=lambda item: -item[1]))
