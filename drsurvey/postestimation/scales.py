"""The effect as a difference, a ratio or an odds ratio of the arms' means."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import logit

from drsurvey.checks import check_option
from drsurvey.estimation.inference.estimates import Estimates
from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.postestimation.estimates import PooledEstimates, clip_limits

# For each scale, the transformation of the means in which it is a difference, and its derivative.
_TRANSFORMS = {
    "difference": lambda means: (means, np.ones(len(means))),
    "ratio": lambda means: (np.log(means), 1 / means),
    "odds_ratio": lambda means: (logit(means), 1 / (means * (1 - means))),
}


def _check_scale(record: Record, scale: str) -> None:
    if record.labels.estimand.treatment is None:
        raise DataError(
            "effect() does not apply with treatment=None, which estimates one mean. "
            "Use summary_frame()."
        )
    check_option("scale", scale, _TRANSFORMS)
    if scale == "odds_ratio" and not (record.binary_outcome or record.spec.family == "binomial"):
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, and {record.labels.outcome.quantity!r} is not "
            "one. Use effect('ratio') or effect('difference')."
        )


def _contrast_means(
    estimates: Estimates, n_arms: int, scale: str, pairs: Sequence[tuple[int, int]]
) -> Estimates:
    """Compare pairs of arms by the delta method. The last `n_arms` estimates are their means.

    Ratios are returned as logarithms, which is the scale for their intervals and for pooling.
    """
    means, odds = estimates.values[-n_arms:], scale == "odds_ratio"
    if scale != "difference" and (means.min() <= 0 or (odds and means.max() >= 1)):
        shown = ", ".join(f"{mean:.4g}" for mean in means[:-1])
        raise DataError(
            f"effect({scale!r}) needs {'both' if n_arms == 2 else 'all'} means "
            f"{'between 0 and 1' if odds else 'above 0'}, and they are {shown} and "
            f"{means[-1]:.4g}. Use effect('difference')."
        )
    values, slopes = _TRANSFORMS[scale](means)
    contrasts = np.array([np.eye(n_arms)[k] - np.eye(n_arms)[m] for k, m in pairs])
    jacobian = (contrasts * slopes) @ np.eye(len(estimates.values))[-n_arms:]
    return estimates.delta_method(contrasts @ values, jacobian)


def effects_on_scale(
    records: Sequence[Record], scale: str, alpha: float, pairwise: bool = False
) -> pd.DataFrame:
    """The table of `effect()`, for one fit or pooled over several."""
    for record in records:
        _check_scale(record, scale)
    arms = records[0].labels.estimand.arms
    last = len(arms) - 1
    pairs = [(k, last) for k in range(last)]
    names = [f"{scale}[{arm}]" for arm in arms[:-1]]
    if pairwise:
        pairs += [(k, m) for m, k in itertools.combinations(range(last), 2)]
        names = [f"{scale}[{arms[k]} vs {arms[m]}]" for k, m in pairs]
    each = [_contrast_means(r.inference.estimates, len(arms), scale, pairs) for r in records]
    frame = PooledEstimates(each).frame(alpha, names if last > 1 else [scale], records[0].use_t)
    frame = frame if len(records) > 1 else frame.drop(columns="df")
    if scale == "difference":
        return clip_limits(frame, records[0].ranges[0])
    # From log ratios to ratios, with delta-method standard errors.
    frame = frame.assign(**{c: np.exp(frame[c]) for c in ("estimate", "ci_lower", "ci_upper")})
    return frame.assign(std_err=frame["std_err"] * frame["estimate"])
