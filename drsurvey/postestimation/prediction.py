"""Predictions of the working models, from the coefficients on the user's scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.checks import check_option, is_number
from drsurvey.data.levels import as_level
from drsurvey.data.messages import listing
from drsurvey.estimation.equations.links import LINKS
from drsurvey.exceptions import DataError, DataWarning, Note, warn
from drsurvey.fitted.record import Record
from drsurvey.study.study import Labels, Study

_OF_ARMS = ("effect", "treated", "control", "propensity")


def _read_which(labels: Labels, which: Any) -> str:
    if labels.treatment is None:
        if which in _OF_ARMS:
            raise DataError(
                f"which={which!r} does not apply with treatment=None. Use 'mean' or 'selection'."
            )
        allowed: tuple[str, ...] = ("mean", "selection")
    elif labels.levels:
        allowed = ("effect", "mean", "propensity", "selection", *labels.levels)
        which = str(as_level(which)) if is_number(which) else which
    else:
        allowed = (*_OF_ARMS, "selection")
    check_option("which", allowed[0] if which is None else which, allowed)
    return allowed[0] if which is None else which


def _of_several(record: Record, fitted: Callable[[str], Floats], which: str) -> Floats:
    """Rows by arms, or by effects. The arms' propensities are scaled to sum to 1."""
    kind = "weight" if record.spec.weighting == "joint" else "treatment"
    kind = kind if which in ("propensity", "selection") else "outcome"
    values = np.column_stack([fitted(f"{kind}_{arm}") for arm in record.labels.levels])
    if which == "selection":
        return values.sum(axis=1)
    if which == "propensity":
        return values / values.sum(axis=1, keepdims=True)
    return values[:, :-1] - values[:, -1:] if which == "effect" else values


def _doubt_trimmed(record: Record) -> list[Note]:
    """A fit does not keep the weights that it was cut by, so it cannot place new rows."""
    recipe = record.recipe
    if record.labels.kept_share is None:
        return []
    used = {name for column in recipe.columns for name, _ in column.pieces}
    lost = [name for name in recipe.factors if name not in used]
    text = (
        "This fit is trimmed, and its predictions do not hold for people like those who were cut "
        "away. New rows are not checked for that."
    )
    if lost:
        text += f" The cut left no column for {listing(lost)}, so their values are ignored."
    text += " Predict for such people from the untrimmed fit; predict() gives the rows that stayed."
    return [Note(text, DataWarning)]


def predict(record: Record, study: Study | None, exog: Any, which: Any) -> pd.Series | pd.DataFrame:
    """For the study's own rows if it is given, else for `exog`."""
    labels, which = record.labels, _read_which(record.labels, which)
    if which == "selection" and record.spec.target == "sample":
        raise DataError(
            "which='selection' does not apply with survey=None, which has no model of selection. "
            "Use 'propensity'."
        )
    rate = labels.measure.kind == "rate"
    if rate and (
        which == "propensity" or (which == "selection" and record.spec.treatment_link != "log")
    ):
        raise DataError(
            f"which={which!r} does not apply with a rate, whose weighting models describe "
            "person-time and give no probability. See results.weights."
        )
    if study is None:
        matrix, index = record.recipe.build(exog, shared_only=which == "selection")
        warn(_doubt_trimmed(record))
    else:
        matrix = study.shared_exog if which == "selection" else study.exog
        matrix, index = matrix[study.first_copies], study.index[study.first_copies]

    def fitted(model: str) -> Floats:
        coef = record.coefs[model].to_numpy()[: matrix.shape[1]]
        return LINKS[record.links[model]].mean(matrix @ coef, 0)[0]

    values: Floats
    with np.errstate(invalid="ignore"):
        if which == "selection" and "selection" in record.links:
            values = fitted("selection")
        elif labels.levels and which in ("effect", "mean", "propensity", "selection"):
            values = _of_several(record, fitted, which)
        elif which == "effect":
            values = fitted("outcome_treated") - fitted("outcome_control")
        elif which in ("treated", "control", "mean", *labels.levels):
            values = fitted("outcome" if which == "mean" else f"outcome_{which}")
        elif record.spec.weighting == "joint":
            treated = fitted("weight_treated")
            either = treated + fitted("weight_control")
            values = either if which == "selection" else treated / either
        elif labels.measure.n_unobserved:
            treated = fitted("treatment_treated")
            values = treated / (treated + fitted("treatment_control"))
        else:
            values = fitted("treatment" if "treatment" in record.links else "treatment_treated")
    undefined = np.isnan(values if values.ndim == 1 else values.sum(axis=1))
    if lost := int((undefined & np.isfinite(matrix.sum(axis=1))).sum()):
        text = (
            f"{lost:,} predictions are NaN, because the inverse link has no mean for those rows. "
            "Fit with the log link, which always has one."
        )
        warn([Note(text, DataWarning)])
    if values.ndim == 2:
        return pd.DataFrame(values, index=index, columns=list(labels.levels[: values.shape[1]]))
    return pd.Series(values, index=index, name=which)
