"""The results of a simulation study: its performance measures and box plots."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from drsurvey.checks import check_count
from drsurvey.reporting import figures
from drsurvey.simulation.cases import MISSPECIFIED, Draw, read_case, scenario, true_ate
from drsurvey.simulation.replication import ESTIMATORS, MEASURES, Row, Settings

_COLUMNS = (
    *("case", "replication", "n_sample", "n_survey", "true_ate", *ESTIMATORS),
    *("std_err", "ci_lower", "ci_upper", "n_warnings", "errors"),
)
_MODELS = (
    *("selection", "treatment", "weight_treated", "weight_control"),
    *("outcome_treated", "outcome_control"),
)
_LABELS = {"naive": "Naive", "oracle": "Oracle", "or": "OR", "ipw": "IPW", "proposed": "Proposed"}


def _box_plots(ax: figures.Axes, rows: pd.DataFrame) -> None:
    boxes = ax.boxplot(
        [rows[name].dropna().to_numpy() for name in ESTIMATORS],
        widths=0.6,
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"marker": ".", "markersize": 3, "markeredgecolor": "0.35"},
    )["boxes"]
    labels = []
    for box, name in zip(boxes, ESTIMATORS, strict=True):
        box.set_facecolor("0.65" if name == "proposed" else "white")
        failed = rows[name].isna().sum()
        labels.append(_LABELS[name] + (f"\n{failed} failed" if failed else ""))
    ax.set_xticks(range(1, len(labels) + 1), labels)
    truth = rows["true_ate"].iloc[0]
    ax.axhline(truth, color="black", linestyle="--", linewidth=0.9, label="True effect")


class SimulationResults:
    """The results of :func:`run`. Cases are labelled by the strings ``"1"`` to ``"S4"``.

    Attributes
    ----------
    outcome : {"continuous", "binary"}
        The type of outcome.
    replications : DataFrame
        One row for each replication, with the sample sizes, ``true_ate`` and the five estimates.
        An estimate whose fit failed is NaN, and ``errors`` gives the reason. ``std_err``,
        ``ci_lower``, ``ci_upper``, ``n_warnings`` and the measures of :meth:`selection` refer to
        the proposed estimator.

    References
    ----------
    Du, J., Shi, X., Zeng, D. and Mukherjee, B. Doubly robust causal inference through penalized
    bias-reduced estimation: combining non-probability samples with designed surveys.

    Examples
    --------
    >>> import drsurvey as drs
    >>> study = drs.simulation.run(1, "continuous", reps=1)
    >>> study.replications[["case", "replication", "true_ate"]]
      case  replication  true_ate
    0    1            0       1.0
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
        """Compute the bias and precision of each estimator.

        Returns
        -------
        DataFrame
            Indexed by case and estimator. ``bias``, its Monte Carlo standard error
            ``bias_mc_error``, the empirical standard deviation ``sd`` and ``rmse`` are computed
            from the fits that succeeded. ``n_failed`` counts the others.

        Examples
        --------
        >>> import drsurvey as drs
        >>> study = drs.simulation.run(1, "continuous", reps=1)
        >>> list(study.accuracy().loc["1"].index)
        ['naive', 'oracle', 'or', 'ipw', 'proposed']
        """
        tables = {}
        for case, rows in self._cases():
            error = rows[list(ESTIMATORS)].sub(rows["true_ate"], axis=0)
            tables[case] = pd.DataFrame(
                {
                    "bias": error.mean(),
                    "bias_mc_error": error.sem(),
                    "sd": error.std(),
                    "rmse": np.sqrt((error**2).mean()),
                    "n_failed": error.isna().sum(),
                }
            )
        return pd.concat(tables, names=["case", "estimator"])

    def coverage(self) -> pd.DataFrame:
        """Compute the coverage of the proposed estimator's 95% confidence interval.

        Returns
        -------
        DataFrame
            Indexed by case. ``coverage`` counts a failed fit as not covering, and ``mc_error`` is
            its Monte Carlo standard error. ``std_err`` is the mean estimated standard error.
            ``reps``, ``n_failed`` and ``n_warned`` count all fits, those that failed and those
            that gave a warning.

        Examples
        --------
        >>> import drsurvey as drs
        >>> study = drs.simulation.run(1, "continuous", reps=1)
        >>> list(study.coverage().columns)
        ['coverage', 'mc_error', 'std_err', 'reps', 'n_failed', 'n_warned']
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
        """Compute the variable selection performance of the proposed estimator.

        As in the paper, the intercept counts as one of the non-null coefficients.

        Returns
        -------
        DataFrame
            Indexed by case and working model, with means over the fits that succeeded.
            ``sensitivity`` is the proportion of non-null coefficients selected, and
            ``specificity`` the proportion of null coefficients not selected. ``mse_nonnull`` and
            ``mse_null`` are the mean squared errors of those coefficients, and are NaN where the
            true model is not linear.

        Examples
        --------
        >>> import drsurvey as drs
        >>> study = drs.simulation.run(1, "continuous", reps=1)
        >>> float(study.selection().loc[("1", "selection"), "sensitivity"])
        1.0
        """
        table = [
            (case, model, *(rows[f"{measure}_{model}"].mean() for measure in MEASURES))
            for case, rows in self._cases()
            for model in self._models
            if rows[f"sensitivity_{model}"].notna().any()
        ]
        frame = pd.DataFrame(table, columns=["case", "model", *MEASURES])
        return frame.set_index(["case", "model"])

    def plot(self) -> figures.Figure:
        """Draw box plots of the five estimators against the true effect.

        Returns
        -------
        matplotlib.figure.Figure
            One panel for each case, titled with its misspecified working models.

        Examples
        --------
        >>> import drsurvey as drs
        >>> study = drs.simulation.run(1, "continuous", reps=1)
        >>> len(study.plot().axes)
        1
        """
        cases = self._cases()
        n_columns = math.ceil(len(cases) / math.ceil(len(cases) / 4))
        figure, axes = figures.panels(len(cases), n_columns, 2.9, 2.8)
        for ax, (case, rows) in zip(axes, cases, strict=True):
            _box_plots(ax, rows)
            ax.set_title(self._title(case), fontsize=9)
        for ax in axes[::n_columns]:
            ax.set_ylabel(f"Estimate, {self.outcome} outcome", fontsize=9)
        handles, labels = ax.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", frameon=False, fontsize=9)
        return figure

    def _title(self, case: str) -> str:
        models = list(MISSPECIFIED[case])
        if self._settings.weighting not in (None, scenario(case, self.outcome).weighting):
            models = [model for model in models if model == "outcome"] + ["weighting"]
        text = "misspecified: " + ", ".join(models) if models else "all models correct"
        return f"Case {case}\n{textwrap.fill(text, 40)}"

    def draw(self, case: int | str, replication: int) -> Draw:
        """Regenerate the data of one replication, to inspect its fit.

        Parameters
        ----------
        case : {1, ..., 8, "S1", ..., "S4"}
            The simulation scenario.
        replication : int
            The replication's number, counted from 0.

        Returns
        -------
        Draw
            The non-probability sample and the reference survey of that replication.

        Examples
        --------
        >>> import drsurvey as drs
        >>> study = drs.simulation.run(1, "continuous", reps=1)
        >>> len(study.draw(1, 0).sample) == int(study.replications.loc[0, "n_sample"])
        True
        """
        return self._settings.draw(read_case(case), check_count("replication", replication, 0))
