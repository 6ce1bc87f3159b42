"""The box plots of a simulation study."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from drsurvey.simulation.cases import WRONG_MODELS, scenario
from drsurvey.simulation.replication import ESTIMATORS, Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LABELS = {"naive": "Naive", "oracle": "Oracle", "or": "OR", "ipw": "IPW", "proposed": "Proposed"}


def _title(case: str, settings: Settings) -> str:
    wrong = list(WRONG_MODELS[case])
    if settings.weighting not in (None, scenario(case, settings.outcome).weighting):
        wrong = [model for model in wrong if model == "outcome"] + ["weighting"]
    verdict = "wrong: " + ", ".join(wrong) if wrong else "all models right"
    return f"Case {case}\n{textwrap.fill(verdict, 40)}"


def _panel(ax: Axes, rows: pd.DataFrame) -> None:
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


def box_plots(cases: Sequence[tuple[str, pd.DataFrame]], settings: Settings) -> Figure:
    from drsurvey.reporting import figures

    n_rows = math.ceil(len(cases) / 4)
    n_columns = math.ceil(len(cases) / n_rows)
    figure, axes = figures.panels(len(cases), n_columns, 2.9, 2.8)
    for position, (ax, (case, rows)) in enumerate(zip(axes, cases, strict=True)):
        _panel(ax, rows)
        ax.set_title(_title(case, settings), fontsize=9)
        if position % n_columns == 0:
            ax.set_ylabel(f"Estimate, {settings.outcome} outcome", fontsize=9)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", frameon=False, fontsize=9
    )
    return figure
