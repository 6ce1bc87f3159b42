"""A forest plot: estimates with their confidence intervals, one above the other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drsurvey.reporting import figures
from drsurvey.reporting.figures import BLUE, GREY, PALE, Axes
from drsurvey.reporting.formatting import format_short

WIDTH, ROW_HEIGHT = 6.9, 0.23  # inches


class ForestRow(NamedTuple):
    """One row of a forest plot. A heading needs no interval."""

    label: str  # printed on the left
    text: str = ""  # printed on the right
    interval: Sequence[float] = ()  # the estimate, its lower limit and its upper
    heading: bool = False
    highlight: bool = False


def estimate_row(label: str, row: Any, std_err: float, highlight: bool = False) -> ForestRow:
    """The row for a row of a table of estimates. `std_err` sets the digits that are printed."""
    interval = row["estimate"], row["ci_lower"], row["ci_upper"]
    if not np.isfinite(interval[0]):
        return ForestRow(label, "could not be estimated")
    text = "{} ({}, {})".format(*(format_short(value, std_err) for value in interval))
    return ForestRow(label, text, interval, highlight=highlight)


def has_columns(table: Any, columns: Sequence[str]) -> bool:
    """Whether what the user passed is a DataFrame with at least one row, and these columns."""
    return isinstance(table, pd.DataFrame) and not table.empty and set(columns) <= set(table)


def forest_plot(rows: Sequence[ForestRow], xlabel: str, ax: Any, null: float | None = 0) -> Axes:
    """Draw the rows on `ax`, or in a new figure, with a vertical line at `null`."""
    ax = figures.one_panel(ax, WIDTH, 0.7 + ROW_HEIGHT * max(len(rows), 3))
    for y, row in enumerate(rows):
        if not row.interval:
            continue
        (estimate, lower, upper), bold = row.interval, row.highlight
        colour = BLUE if bold else "black"
        ax.plot([lower, upper], [y, y], color=colour, linewidth=1 + bold)
        ax.plot(estimate, y, "D" if bold else "o", color=colour, markersize=4 + 2 * bold)
        if bold and sum(other.highlight for other in rows) == 1:
            ax.axvline(estimate, color=GREY, linestyle=":", linewidth=0.8, zorder=0)
    if null is not None:
        ax.axvline(null, color=GREY, linewidth=0.7, zorder=0)
    ax.set_yticks(range(len(rows)), [row.label for row in rows], fontsize=8)
    for y, row in enumerate(rows):
        if row.heading:
            ax.get_yticklabels()[y].set_fontweight("bold")
        if row.heading and y:
            ax.axhline(y - 0.5, color=PALE, linewidth=0.6)
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel=xlabel)
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(rows)), [row.text for row in rows], fontsize=8)
    right.spines["right"].set_visible(False)
    ax.spines["left"].set_visible(False)
    for side in (ax, right):
        side.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=6)
    return ax
