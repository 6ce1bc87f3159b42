"""The effect as a difference, a ratio or an odds ratio."""

import itertools

import numpy as np
import pandas as pd
from scipy.special import logit

from drsurvey.checks import check_option
from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.postestimation.intervals import estimate_frame, from_logs


def on_scale(record: Record, scale: str, alpha: float, pairwise: bool = False) -> pd.DataFrame:
    if record.labels.treatment is None:
        raise DataError(
            "effect() does not apply with treatment=None, which estimates one mean. "
            "Use summary_frame()."
        )
    check_option("scale", scale, ("difference", "ratio", "odds_ratio"))
    estimates, arms = record.inference.estimates, record.labels.arms
    odds, means = scale == "odds_ratio", estimates.values[-len(arms) :]
    if odds and not (record.binary_outcome or record.spec.family == "binomial"):
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, and {record.labels.quantity!r} is not one. "
            "Use effect('ratio') or effect('difference')."
        )
    values, slopes = means, np.ones(len(arms))
    if scale != "difference":
        if means.min() <= 0 or (odds and means.max() >= 1):
            shown = ", ".join(f"{mean:.4g}" for mean in means[:-1])
            raise DataError(
                f"effect({scale!r}) needs {'both' if len(arms) == 2 else 'all'} means "
                f"{'between 0 and 1' if odds else 'above 0'}, and they are {shown} and "
                f"{means[-1]:.4g}. Use effect('difference')."
            )
        values, slopes = (
            (logit(means), 1 / (means * (1 - means))) if odds else (np.log(means), 1 / means)
        )
    last = len(arms) - 1
    pairs = [(k, last) for k in range(last)]
    names = [f"{scale}[{arm}]" for arm in arms[:-1]]
    if pairwise:
        pairs += [(k, m) for m, k in itertools.combinations(range(last), 2)]
        names = [f"{scale}[{arms[k]} vs {arms[m]}]" for k, m in pairs]
    contrasts = np.array([np.eye(len(arms))[k] - np.eye(len(arms))[m] for k, m in pairs])
    found = estimates.through(contrasts @ values, np.pad(contrasts * slopes, ((0, 0), (last, 0))))
    std_err, index = np.sqrt(found.cov.diagonal()), names if last > 1 else [scale]
    frame = estimate_frame(found.values, std_err, found.df, alpha, index, use_t=record.use_t)
    return frame if scale == "difference" else from_logs(frame)
