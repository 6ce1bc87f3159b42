"""Estimates and their intervals, one above the other."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.reporting.plots import canvas
from drsurvey.reporting.plots.canvas import BLUE, GREY, PALE, literal
from drsurvey.reporting.summary import measured

_SOURCES = {"survey": "Survey alone", "sample": "Sample alone", "combined": "Combined"}
_ESTIMATORS = {
    "difference": "Difference of means",
    "or": "Outcome regression",
    "ipw": "Inverse probability weighting",
    "dr": "Doubly robust",
}
_NEEDED = ["data", "estimator", "penalized", "estimate", "std_err", "ci_lower", "ci_upper"]


def plot_compare(record: Record, table: Any, ax: Any) -> Figure:
    if not isinstance(table, pd.DataFrame) or table.empty or not set(_NEEDED) <= set(table.columns):
        raise DataError(
            "table must be a frame from compare(), with at least one row. For the survey's own "
            "estimators, pass results.compare(survey_outcomes=True)."
        )
    sources = table.groupby("data", sort=False, observed=True)
    ax = canvas.one_panel(ax, 6.9, 0.7 + 0.23 * (len(table) + sources.ngroups))
    names: list[str] = []
    figures, headings, unit = [], [], table["std_err"].min()
    for source, rows in sources:
        headings.append(len(names))
        names.append(_SOURCES.get(source, literal(source)))
        figures.append("")
        for row in rows.itertuples():
            name = _ESTIMATORS.get(row.estimator, literal(row.estimator))
            y, main = len(names), (source, row.estimator, row.penalized) == ("combined", "dr", True)
            names.append(name + ", penalised" * bool(row.penalized))
            if not np.isfinite(row.estimate):
                figures.append("could not be estimated")
                continue
            colour = BLUE if main else "black"
            ax.plot([row.ci_lower, row.ci_upper], [y, y], color=colour, linewidth=1 + main)
            ax.plot(row.estimate, y, "D" if main else "o", color=colour, markersize=4 + 2 * main)
            if main:
                ax.axvline(row.estimate, color=GREY, linestyle=":", linewidth=0.8, zorder=0)
            shown = (_short(v, unit) for v in (row.estimate, row.ci_lower, row.ci_upper))
            figures.append("{} ({}, {})".format(*shown))
    ax.axvline(0, color=GREY, linewidth=0.7, zorder=0)
    ax.set_yticks(range(len(names)), names, fontsize=8)
    ax.set_ylim(len(names) - 0.4, -0.6)
    for y in headings:
        ax.get_yticklabels()[y].set_fontweight("bold")
        if y:
            ax.axhline(y - 0.5, color=PALE, linewidth=0.6)
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(names)), figures, fontsize=8)
    right.spines["right"].set_visible(False)
    ax.spines["left"].set_visible(False)
    for side in (ax, right):
        side.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=6)
    labels = record.labels
    ax.set_xlabel(literal(f"Effect of {labels.treatment} on {labels.outcome}", 50, 2))
    return canvas.figure_of(ax)


def _short(value: float, std_err: float) -> str:
    """Beside a drawn interval, fewer digits than the summary's are enough."""
    return f"{value:.2f}" if 0.1 <= std_err < 10 else measured(value, 10 * std_err)
