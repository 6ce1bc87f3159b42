"""The table that every estimate is reported in, and the level of a simultaneous band."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from drsurvey._typing import Floats
from drsurvey.checks import check_alpha


def estimate_frame(
    estimate: Any, std_err: Any, df: Any, alpha: float, index: Any = None, *, use_t: bool
) -> pd.DataFrame:
    """The columns that every table of estimates has, with t or else normal intervals."""
    reference, shape = (stats.t, [df]) if use_t else (stats.norm, [])
    estimate, std_err = np.atleast_1d(estimate), np.atleast_1d(std_err)
    margin = reference.isf(check_alpha(alpha) / 2, *shape) * std_err
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * reference.sf(np.abs(estimate / std_err), *shape)
    columns = {
        "estimate": estimate,
        "std_err": std_err,
        "ci_lower": estimate - margin,
        "ci_upper": estimate + margin,
        "p_value": p_value,
    }
    return pd.DataFrame(columns, index=index)


def from_logs(frame: pd.DataFrame) -> pd.DataFrame:
    """Estimates of logarithms as estimates of ratios, with delta-method standard errors."""
    frame = frame.assign(**{c: np.exp(frame[c]) for c in ("estimate", "ci_lower", "ci_upper")})
    return frame.assign(std_err=frame["std_err"] * frame["estimate"])


def pointwise_level(contrasts: Floats, cov: Floats, alpha: float) -> float:
    """The level for each interval at which all of them cover with a chance of 1 - alpha or more.

    It is the best of three bounds: Sidak's, Scheffe's, and Hotelling's for a tube around the path
    through the contrasts in their order, which is nearly exact for a smooth curve.
    """
    alpha, spread = check_alpha(alpha), contrasts @ cov
    std_err = np.sqrt(np.abs(np.einsum("ij,ij->i", spread, contrasts)))
    varies = std_err > 0
    if varies.sum() < 2:
        return alpha
    spread, unit = (rows[varies] / std_err[varies, None] for rows in (spread, contrasts))
    cosines = np.abs(np.einsum("ij,ij->i", spread[1:], unit[:-1]))
    length = np.arccos(np.minimum(cosines, 1)).sum()
    tube = optimize.brentq(
        lambda c: length / np.pi * np.exp(-c * c / 2) + 2 * stats.norm.sf(c) - alpha, 0, 40
    )
    scheffe = np.sqrt(stats.chi2.isf(alpha, np.count_nonzero(unit.any(axis=0))))
    return max(2 * stats.norm.sf(min(tube, scheffe)), 1 - (1 - alpha) ** (1 / len(unit)))
