"""The effect as a difference, a ratio or an odds ratio."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import logit

from drsurvey.checks import check_option
from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.postestimation.intervals import estimate_frame, from_logs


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
