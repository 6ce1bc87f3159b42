"""The effect on other scales, and within subgroups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from drsurvey._typing import Bools
from drsurvey.analysis import Analysis
from drsurvey.estimation.problem import SURVEY, Weights
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import DataError, Note, OverlapWarning, check_option, warn
from drsurvey.inputs.lookup import subgroup_codes
from drsurvey.record import Record
from drsurvey.wald import estimate_frame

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


def on_scale(record: Record, scale: str, alpha: float) -> pd.DataFrame:
    if record.labels.treatment is None:
        raise DataError(
            "effect() does not apply with treatment=None, which estimates one mean. "
            "Use summary_frame()."
        )
    check_option("scale", scale, ("difference", "ratio", "odds_ratio"))
    estimates = record.inference.estimates
    values, cov, df = estimates.values, estimates.cov, estimates.df
    if scale == "difference":
        return estimate_frame(values[0], np.sqrt(cov[0, 0]), df, alpha, [scale])
    odds, means = scale == "odds_ratio", values[1:]
    if odds and not (record.binary_outcome or record.spec.family == "binomial"):
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, and {record.labels.outcome!r} is not one. "
            "Use effect('ratio') or effect('difference')."
        )
    if means.min() <= 0 or (odds and means.max() >= 1):
        raise DataError(
            f"effect({scale!r}) needs both means {'between 0 and 1' if odds else 'above 0'}, and "
            f"they are {means[0]:.4g} and {means[1]:.4g}. Use effect('difference')."
        )
    logs = logit(means) if odds else np.log(means)
    gradient = np.array([1, -1]) / (means * (1 - means) if odds else means)
    std_err = np.sqrt(gradient @ cov[1:, 1:] @ gradient)
    return from_logs(estimate_frame(logs[0] - logs[1], std_err, df, alpha, [scale]))


def from_logs(frame: pd.DataFrame) -> pd.DataFrame:
    """Estimates of logarithms as estimates of ratios, with delta-method standard errors."""
    frame = frame.assign(**{c: np.exp(frame[c]) for c in ("estimate", "ci_lower", "ci_upper")})
    return frame.assign(std_err=frame["std_err"] * frame["estimate"])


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
    analysis: Analysis, solution: Solution, by: Any, leverage: bool, alpha: float
) -> pd.DataFrame:
    levels, sample, survey, notes = subgroup_codes(analysis.study, by)
    problem, sandwich = analysis.problem, analysis.sandwich(solution, leverage)
    codes = problem.split(sample, survey)
    weights = problem.split(analysis.weights(solution), problem.weights[SURVEY])
    rows = {}
    doubts: dict[str, list[str]] = {_THIN: [], _MISWEIGHTED: []}
    for code, level in enumerate(levels):
        inside = {name: values == code for name, values in codes.items()}
        counts = {name: int(members.sum()) for name, members in inside.items()}
        if not counts[SURVEY]:
            continue
        if min(counts.values()) < _FEW_ROWS:
            doubts[_THIN].append(repr(level))
        elif _misweighted(analysis, weights, inside):
            doubts[_MISWEIGHTED].append(repr(level))
        found, n_survey = sandwich.estimates(inside), counts.pop(SURVEY)
        std_err = np.sqrt(found.cov[0, 0])
        rows[level] = (found.values[0], std_err, found.df, sum(counts.values()), n_survey)
    warn(notes)
    warn(Note(text.format(", ".join(of)), OverlapWarning) for text, of in doubts.items() if of)
    estimate, std_errs, df, nobs, nobs_survey = map(np.array, zip(*rows.values(), strict=True))
    index = pd.Index(list(rows), name=by if isinstance(by, str) else None)
    frame = estimate_frame(estimate, std_errs, df, alpha, index)
    return frame.assign(df=df, nobs=nobs, nobs_survey=nobs_survey)
