"""The tables of a simulation study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from drsurvey.checks import check_count
from drsurvey.simulation.boxplots import box_plots
from drsurvey.simulation.cases import read_case, true_ate
from drsurvey.simulation.draws import Draw
from drsurvey.simulation.replication import ESTIMATORS, MEASURES, Row, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = (
    *("case", "replication", "n_sample", "n_survey", "true_ate", *ESTIMATORS),
    *("std_err", "ci_lower", "ci_upper", "n_warnings", "errors"),
)
_MODELS = (
    *("selection", "treatment", "weight_treated", "weight_control"),
    *("outcome_treated", "outcome_control"),
)


class SimulationResults:
    """What :func:`run` found. Cases are labelled by the strings ``"1"`` to ``"S4"``.

    Attributes
    ----------
    outcome : str
    replications : DataFrame
        A row for each replication: the sizes of the data, ``true_ate`` and the five estimates.
        An estimate whose fit failed is NaN, and ``errors`` says why. ``std_err``, ``ci_lower``,
        ``ci_upper``, ``n_warnings`` and the measures of :meth:`selection` are the proposed fit's.
    """

    def __init__(self, rows: Sequence[Row], settings: Settings) -> None:
        self._settings, self.outcome = settings, settings.outcome
        frame = pd.DataFrame(rows)
        frame["true_ate"] = [true_ate(case, self.outcome) for case in frame["case"]]
        self._models = [model for model in _MODELS if f"sensitivity_{model}" in frame]
        measures = [f"{measure}_{model}" for model in self._models for measure in MEASURES]
        self.replications = frame.reindex(columns=[*_COLUMNS, *measures])

    def __repr__(self) -> str:
        table = self.accuracy().xs("proposed", level="estimator")[["bias", "rmse"]]
        text = table.join(self.coverage()).round(3).to_string()
        return f"Simulation with a {self.outcome} outcome: the proposed estimator\n{text}"

    def _cases(self) -> list[tuple[str, pd.DataFrame]]:
        return list(self.replications.groupby("case", sort=False))

    def accuracy(self) -> pd.DataFrame:
        """For each case and estimator: ``bias``, its Monte Carlo error, ``sd`` and ``rmse``.

        They are taken over the fits that succeeded; ``n_failed`` counts the others.
        """
        tables = {}
        for case, rows in self._cases():
            error = rows[list(ESTIMATORS)].sub(rows["true_ate"], axis=0)
            tables[case] = pd.DataFrame(
                {
                    "bias": error.mean(),
                    "bias_mc_error": error.std() / np.sqrt(error.count()),
                    "sd": error.std(),
                    "rmse": np.sqrt((error**2).mean()),
                    "n_failed": error.isna().sum(),
                }
            )
        return pd.concat(tables, names=["case", "estimator"])

    def coverage(self) -> pd.DataFrame:
        """For each case, how often the proposed 95% interval holds the true effect.

        A failed fit counts as a miss. ``mc_error`` is the coverage's standard error, ``std_err``
        the mean of the fits' standard errors, and ``n_warned`` the number of fits that warned.
        """
        table = {}
        for case, rows in self._cases():
            share = rows["true_ate"].between(rows["ci_lower"], rows["ci_upper"]).mean()
            table[case] = {
                "coverage": share,
                "mc_error": np.sqrt(share * (1 - share) / len(rows)),
                "std_err": rows["std_err"].mean(),
                "reps": len(rows),
                "n_failed": rows["proposed"].isna().sum(),
                "n_warned": (rows["n_warnings"] > 0).sum(),
            }
        return pd.DataFrame.from_dict(table, orient="index").rename_axis("case")

    def selection(self) -> pd.DataFrame:
        """For each case and working model, how well the proposed fit found the true predictors.

        ``sensitivity`` is the share of the non-null coefficients that it selected, and
        ``specificity`` the share of the null ones that it left out. ``mse_nonnull`` and
        ``mse_null`` are squared errors, averaged over those coefficients, and NaN where the true
        model is not linear. As in the paper, the intercept is one of the non-null coefficients.
        All are means over the fits that succeeded.
        """
        table = [
            (case, model, *(rows[f"{measure}_{model}"].mean() for measure in MEASURES))
            for case, rows in self._cases()
            for model in self._models
            if rows[f"sensitivity_{model}"].notna().any()
        ]
        frame = pd.DataFrame(table, columns=["case", "model", *MEASURES])
        return frame.set_index(["case", "model"])

    def plot(self) -> Figure:
        """Box plots of the five estimators, a panel for each case, with the true effect."""
        return box_plots(self._cases(), self._settings)

    def draw(self, case: int | str, replication: int) -> Draw:
        """The data of one replication, for a closer look at its fit."""
        return self._settings.draw(read_case(case), check_count("replication", replication, 0))
