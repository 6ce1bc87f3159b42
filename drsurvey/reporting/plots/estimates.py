"""Figures of how the estimate came about: the cross-validation path, and other estimators."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drsurvey.estimation.tuning import Path
from drsurvey.exceptions import DataError
from drsurvey.record import Record
from drsurvey.reporting.plots import canvas
from drsurvey.reporting.plots.canvas import BLUE, GREY, ORANGE, PALE, literal
from drsurvey.reporting.summary import measured

_SOURCES = {"survey": "Survey alone", "sample": "Sample alone", "combined": "Combined"}
_ESTIMATORS = {
    "difference": "Difference of means",
    "or": "Outcome regression",
    "ipw": "Inverse probability weighting",
    "dr": "Doubly robust",
}
_NEEDED = ["data", "estimator", "penalized", "estimate", "std_err", "ci_lower", "ci_upper"]


def plot_path(record: Record) -> Figure:
    tuned = [(block, block.path) for block in record.blocks if block.path is not None]
    if not tuned:
        raise DataError(
            "plot_path() does not apply: no penalty of this fit was cross-validated. Fit with a "
            "penalty and lam='cv', and leave some terms out of keep."
        )
    figure, axes = canvas.panels(len(tuned), 2, 3.45, 2.9)
    for ax, (block, path) in zip(axes, tuned, strict=True):
        _draw_path(ax, path, block.lam)
        ax.set_title(f"{block.title.capitalize()} model{'s' * (len(block.models) > 1)}", fontsize=9)
    canvas.shared_legend(figure, axes)
    return figure


def _draw_path(ax: Axes, path: Path, chosen: float) -> None:
    solved = np.isfinite(path.loss)
    lam, loss, spread = path.lam[solved], path.loss[solved], path.loss_se[solved]
    ax.set(xlabel="Penalty (lam)", ylabel="Held-out loss")
    if solved.any():
        label = "Mean over folds ± standard error"
        ax.errorbar(lam, loss, spread, fmt="o-", color=BLUE, ecolor=GREY, ms=3, lw=0.8, label=label)
        if loss.max() > 10 * loss.min() > 0:
            ax.set_yscale("log")
            ax.tick_params(axis="y", which="minor", labelleft=False)
            ax.set_ylim(bottom=max((loss - spread).min(), loss.min() / 3) / 1.2)
    if not solved.all():
        failed = path.lam[~solved]
        where: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "label": "No solution"}
        ax.plot(failed, np.full(len(failed), 0.95), "x", color=ORANGE, **where)
    ax.axvline(chosen, color="black", linestyle="--", linewidth=0.8, label="Chosen")
    canvas.log_x(ax)
    top, every = ax.secondary_xaxis("top"), slice(None, None, len(lam) // 8 + 1)
    top.set_xticks(lam[every], [f"{n:.0f}" for n in path.n_selected[solved][every]], fontsize=8)
    top.minorticks_off()
    top.set_xlabel("Nonzero coefficients", fontsize=8)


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
