"""The effect as a difference, a ratio or an odds ratio."""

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
    if scale == "difference":
        return estimate_frame(*estimates.first, alpha, [scale], use_t=record.use_t)
    odds, means = scale == "odds_ratio", estimates.values[1:]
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
    gradient = np.append(0, [1, -1] / (means * (1 - means) if odds else means))
    log_ratio = estimates.through(logs[:1] - logs[1], gradient[None])
    return from_logs(estimate_frame(*log_ratio.first, alpha, [scale], use_t=record.use_t))
