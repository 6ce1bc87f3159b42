"""The effect on other scales, and within subgroups."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from drsurvey.analysis import Analysis
from drsurvey.estimation.problem import SURVEY
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import DataError, Note, OverlapWarning, check_option, warn
from drsurvey.inputs.lookup import subgroup_codes
from drsurvey.record import Record
from drsurvey.wald import estimate_frame

_FEW_ROWS = 10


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
    frame = estimate_frame(logs[0] - logs[1], std_err, df, alpha, [scale])
    exponentiated = ["estimate", "ci_lower", "ci_upper"]
    frame[exponentiated] = np.exp(frame[exponentiated])
    frame["std_err"] *= frame["estimate"]
    return frame


def in_subgroups(
    analysis: Analysis, solution: Solution, by: Any, leverage: bool, alpha: float
) -> pd.DataFrame:
    levels, sample, survey, notes = subgroup_codes(analysis.study, by)
    problem, sandwich = analysis.problem, analysis.sandwich(solution, leverage)
    codes = problem.split(sample, survey)
    rows, thin = {}, []
    for code, level in enumerate(levels):
        inside = {name: values == code for name, values in codes.items()}
        if not inside[SURVEY].any():
            continue
        counts = [int(inside[arm].sum()) for arm in problem.arms]
        if min(counts) < _FEW_ROWS:
            thin.append(repr(level))
        found = sandwich.estimates(inside)
        std_err = np.sqrt(found.cov[0, 0])
        rows[level] = (found.values[0], std_err, found.df, sum(counts), int(inside[SURVEY].sum()))
    if thin:
        text = (
            f"Subgroups {', '.join(thin)} have fewer than {_FEW_ROWS} sample rows in an arm. Their "
            "estimates rest on the outcome model and their intervals may be too short. "
            "Merge levels."
        )
        notes = (*notes, Note(text, OverlapWarning))
    warn(notes)
    estimate, std_errs, df, n_sample, n_survey = map(np.array, zip(*rows.values(), strict=True))
    index = pd.Index(list(rows), name=by if isinstance(by, str) else None)
    frame = estimate_frame(estimate, std_errs, df, alpha, index)
    return frame.assign(df=df, nobs=n_sample, nobs_survey=n_survey)
