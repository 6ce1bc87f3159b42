"""Predictions of the working models, from the coefficients on the user's scale."""

from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.checks import check_option
from drsurvey.estimation.equations.links import LINKS
from drsurvey.exceptions import DataError, DataWarning, Note, warn
from drsurvey.fitted.record import Record
from drsurvey.study.joined import Study

_OF_ARMS = ("effect", "treated", "control", "propensity")


def predict(record: Record, study: Study | None, exog: Any, which: str | None) -> pd.Series:
    """For the study's own rows if it is given, else for `exog`."""
    if record.labels.treatment is None:
        if which in _OF_ARMS:
            raise DataError(
                f"which={which!r} does not apply with treatment=None. Use 'mean' or 'selection'."
            )
        which = "mean" if which is None else which
        check_option("which", which, ("mean", "selection"))
    else:
        which = "effect" if which is None else which
        check_option("which", which, (*_OF_ARMS, "selection"))
    if study is None:
        matrix, index = record.recipe.build(exog, shared_only=which == "selection")
    else:
        matrix, index = study.exog, study.index

    def fitted(model: str) -> Floats:
        coef = record.coefs[model].to_numpy()[: matrix.shape[1]]
        return LINKS[record.links[model]].mean(matrix @ coef, 0)[0]

    values: Floats
    with np.errstate(invalid="ignore"):
        if which == "effect":
            values = fitted("outcome_treated") - fitted("outcome_control")
        elif which in ("treated", "control", "mean"):
            values = fitted("outcome" if which == "mean" else f"outcome_{which}")
        elif record.spec.weighting == "joint":
            treated = fitted("weight_treated")
            either = treated + fitted("weight_control")
            values = either if which == "selection" else treated / either
        elif which == "selection":
            values = fitted("selection")
        else:
            values = fitted("treatment" if "treatment" in record.links else "treatment_treated")
    if lost := int((np.isnan(values) & np.isfinite(matrix.sum(axis=1))).sum()):
        text = (
            f"{lost:,} predictions are NaN, because the inverse link has no mean for those rows. "
            "Fit with the log link, which always has one."
        )
        warn([Note(text, DataWarning)])
    return pd.Series(values, index=index, name=which)
