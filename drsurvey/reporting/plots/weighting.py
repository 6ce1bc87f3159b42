"""Figures of what the weights achieve: balance and overlap."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from drsurvey._typing import Floats
from drsurvey.checks import check_count
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.diagnostics import WHOLE, overlaps
from drsurvey.fitted.record import Record
from drsurvey.reporting.plots import figures
from drsurvey.reporting.plots.figures import BLUE, GREY, ORANGE, PALE, literal
from drsurvey.study.study import Labels

_GOOD_BALANCE = 0.1  # the customary limit for a standardised difference


def plot_balance(record: Record, ax: Any, max_terms: int) -> Figure:
    balance, arms = record.diagnostics.balance, list(record.arm_sizes)
    if balance.empty:
        raise DataError("plot_balance() does not apply to a model without covariates.")
    # The worst after weighting must not be cut for the sake of the worst before it.
    before, after = (balance.iloc[:, first::2].abs().max(axis=1) for first in (0, 1))
    ranks = np.minimum(before.rank(ascending=False), after.rank(ascending=False) - 0.5)
    chosen = ranks.nsmallest(check_count("max_terms", max_terms, 1)).index
    shown = balance.loc[before[chosen].sort_values().index]
    pitch = 0.3 if len(shown) <= 15 else 0.2 if len(shown) <= 30 else 0.15
    pitch *= max(len(arms) / 2.5, 1)
    ax = figures.one_panel(ax, 6.8, 1.1 + pitch * max(len(shown), 4))
    rows = np.arange(len(shown))
    ax.axvspan(-_GOOD_BALANCE, _GOOD_BALANCE, color="0.92", linewidth=0, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.7, zorder=1)
    for k, arm in enumerate(arms):
        (colour, marker), y = figures.arm_style(k), rows + 0.68 * (0.5 - (k + 0.5) / len(arms))
        ax.hlines(y, shown[f"{arm}_before"], shown[f"{arm}_after"], colour, linewidth=0.5)
        for when, face in (("before", "white"), ("after", colour)):
            ax.plot(
                shown[f"{arm}_{when}"].to_numpy(),
                y,
                marker,
                color=colour,
                markerfacecolor=face,
                markersize=5 if len(shown) <= 15 else 3.6,
                markeredgewidth=0.8,
                label=f"{_arm_title(record.labels, arm)}, {when}",
            )
    ax.set_yticks(rows, [literal(name) for name in shown.index], fontsize=8)
    ax.set_yticks(rows[1:] - 0.5, minor=True)
    ax.grid(axis="y", which="minor", color=PALE, linewidth=0.4)
    ax.tick_params(axis="y", which="both", length=0)
    ax.set_ylim(-0.6, len(shown) - 0.4)
    cut = f"\n({len(shown)} largest of {len(balance):,} columns)" * (len(shown) < len(balance))
    ax.set_xlabel(f"Standardised difference from the population{cut}")
    across = min(max(len(arms), 2), 3)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=across, frameon=False, fontsize=8)
    return figures.figure_of(ax)


def _arm_title(labels: Labels, arm: str) -> str:
    # A legend passes over a label that begins with an underscore.
    return f"Arm {literal(arm, 20)}" if labels.levels else arm.capitalize()


def plot_overlap(analysis: Analysis, solution: Solution) -> Figure:
    found = overlaps(analysis, solution)
    figure, axes = figures.panels(len(found), 3, 6.9 / min(max(len(found), 2), 3), 2.8)
    labels, spec = analysis.study.labels, analysis.spec
    for ax, (name, overlap) in zip(axes, found.items(), strict=True):
        own, everyone = -np.log10(overlap.own), -np.log10(overlap.population)
        # A long thin tail would squeeze the rest, so the outermost bins take it in.
        low, high = _quantiles(everyone, overlap.mass, [0.005, 0.995])
        edges = np.linspace(min(low, own.min()) - 0.02, max(high, own.max()) + 0.02, 31)
        series: list[tuple[str, Floats, Floats | None, dict[str, Any]]] = [
            ("Population", everyone, overlap.mass, {"fill": True, "color": PALE}),
            ("Unweighted", own, None, {"color": ORANGE, "linestyle": "--", "linewidth": 1.2}),
            ("Weighted", own, overlap.weights, {"color": BLUE, "linewidth": 1.2}),
        ]
        for label, values, weights, style in series:
            counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=weights)[0]
            ax.stairs(counts / counts.sum(), 10**edges, label=label, **style)
        title, event = "Sample", "in the sample"
        if name != WHOLE and labels.treatment is not None:
            title = _arm_title(labels, name) + " arm" * (not labels.levels)
            event = "in the sample and " * (spec.target != "sample") + (
                "this arm" if labels.levels else name
            )
        ax.set_title(title, fontsize=9)
        ax.set_xlabel(f"P({event})" + ",\nup to a factor" * (spec.selection_link == "log"))
        figures.log_x(ax)
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes[0].set_ylabel("Share")
    figures.shared_legend(figure, axes)
    return figure


def _quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]) / weights.sum(), levels)]
