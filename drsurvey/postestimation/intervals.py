"""The table that every estimate is reported in."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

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
