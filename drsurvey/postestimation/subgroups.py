"""The effect within subgroups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.estimation.equations.problem import SURVEY, Weights
from drsurvey.estimation.tuning.solution import Solution
from drsurvey.exceptions import Note, OverlapWarning, warn
from drsurvey.fitted.analysis import Analysis
from drsurvey.postestimation.intervals import estimate_frame
from drsurvey.study.lookup import subgroup_codes

_FEW_ROWS = 10
_MISMATCH = 0.25
_THIN = (
    f"Subgroups {{}} have fewer than {_FEW_ROWS} sample rows in an arm, or survey rows. Their "
    "estimates and intervals are unreliable. Merge levels."
)
_MISWEIGHTED = (
    "The weighted sample and the survey disagree on the size of subgroups {}, whose estimates may "
    "therefore be biased. Check that both frames code the column alike, add it to the formula, "
    "and name it in keep=."
)
_EMPTY = (
    "Subgroups {} have no weight in some of the survey's replicates, so their standard errors may "
    "be too small. Merge levels."
)


def _misweighted(analysis: Analysis, weights: Weights, inside: Mapping[str, Bools]) -> bool:
    """Whether an arm's weights put the subgroup's size far, and beyond chance, from the survey's.

    The residual correction is then too strong or too weak in the same proportion.
    """
    size = weights[SURVEY] @ inside[SURVEY]
    share = size / weights[SURVEY].sum()
    survey_variance = analysis.sampling.cov(inside[SURVEY] - share)[0, 0]
    for arm in analysis.problem.arms:
        noise = np.sqrt(survey_variance + np.square(weights[arm] * (inside[arm] - share)).sum())
        if abs(weights[arm] @ inside[arm] - size) > max(_MISMATCH * size, 4 * noise):
            return True
    return False


def in_subgroups(
    analysis: Analysis, solution: Solution, by: Any, leverage: bool, alpha: float, use_t: bool
) -> pd.DataFrame:
    levels, sample, survey, notes = subgroup_codes(analysis.study, by)
    problem, sandwich = analysis.problem, analysis.sandwich(solution, leverage)
    codes = problem.split(sample, survey)
    weights = problem.split(analysis.weights(solution), problem.weights[SURVEY])
    rows = {}
    doubts: dict[str, list[str]] = {_THIN: [], _MISWEIGHTED: [], _EMPTY: []}
    for code, level in enumerate(levels):
        inside = {name: values == code for name, values in codes.items()}
        counts = {name: int(members.sum()) for name, members in inside.items()}
        if not counts[SURVEY]:
            continue
        if min(counts.values()) < _FEW_ROWS:
            doubts[_THIN].append(repr(level))
        elif _misweighted(analysis, weights, inside):
            doubts[_MISWEIGHTED].append(repr(level))
        if analysis.sampling.n_empty(inside[SURVEY]):
            doubts[_EMPTY].append(repr(level))
        found, n_survey = sandwich.estimates(inside), counts.pop(SURVEY)
        rows[level] = (*found.first, sum(counts.values()), n_survey)
    warn(notes)
    warn(Note(text.format(", ".join(of)), OverlapWarning) for text, of in doubts.items() if of)
    estimate, std_errs, df, nobs, nobs_survey = map(np.array, zip(*rows.values(), strict=True))
    index = pd.Index(list(rows), name=by if isinstance(by, str) else None)
    frame = estimate_frame(estimate, std_errs, df, alpha, index, use_t=use_t)
    return frame.assign(df=df, nobs=nobs, nobs_survey=nobs_survey)
