"""Estimates and their intervals, one above the other."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.reporting.formatting import p_phrase, rounded
from drsurvey.reporting.plots import figures
from drsurvey.reporting.plots.figures import BLUE, GREY, PALE, literal
from drsurvey.reporting.plots.modifiers import axis_title

_SOURCES = {"survey": "Survey alone", "sample": "Sample alone", "combined": "Combined"}
_ESTIMATORS = {
    "difference": "Difference of means",
    "or": "Outcome regression",
    "ipw": "Inverse probability weighting",
    "dr": "Doubly robust",
}
_NEEDED = ["data", "estimator", "penalized", "estimate", "std_err", "ci_lower", "ci_upper"]
_OF_PLACEBO = ["sample", "adjusted", "survey", "std_err", "ci_lower", "ci_upper", "survey_sd"]


class _Line(NamedTuple):
    """A heading, or an estimate with its limits."""

    name: str
    figures: str = ""
    drawn: Sequence[float] = ()
    heading: bool = False
    main: bool = False


def _estimate_line(name: str, row: Any, unit: float, main: bool = False) -> _Line:
    drawn = row["estimate"], row["ci_lower"], row["ci_upper"]
    if not np.isfinite(drawn[0]):
        return _Line(name, "could not be estimated")
    return _Line(name, "{} ({}, {})".format(*(rounded(v, unit) for v in drawn)), drawn, main=main)


def _forest(lines: Sequence[_Line], ax: Any, zero: bool = True) -> Axes:
    ax = figures.one_panel(ax, 6.9, 0.7 + 0.23 * max(len(lines), 3))
    mains = [line for line in lines if line.main]
    for y, line in enumerate(lines):
        if not line.drawn:
            continue
        (estimate, lower, upper), main = line.drawn, line.main
        colour = BLUE if main else "black"
        ax.plot([lower, upper], [y, y], color=colour, linewidth=1 + main)
        ax.plot(estimate, y, "D" if main else "o", color=colour, markersize=4 + 2 * main)
        if main and len(mains) == 1:
            ax.axvline(estimate, color=GREY, linestyle=":", linewidth=0.8, zorder=0)
    if zero:
        ax.axvline(0, color=GREY, linewidth=0.7, zorder=0)
    ax.set_yticks(range(len(lines)), [line.name for line in lines], fontsize=8)
    ax.set_ylim(len(lines) - 0.4, -0.6)
    for y, line in enumerate(lines):
        if line.heading:
            ax.get_yticklabels()[y].set_fontweight("bold")
        if line.heading and y:
            ax.axhline(y - 0.5, color=PALE, linewidth=0.6)
    right = ax.secondary_yaxis("right")
    right.set_yticks(range(len(lines)), [line.figures for line in lines], fontsize=8)
    right.spines["right"].set_visible(False)
    ax.spines["left"].set_visible(False)
    for side in (ax, right):
        side.tick_params(axis="y", length=0)
    ax.locator_params(axis="x", nbins=6)
    return ax


def _has_columns(table: Any, columns: Sequence[str]) -> bool:
    return (
        isinstance(table, pd.DataFrame) and not table.empty and set(columns) <= set(table.columns)
    )


def plot_compare(record: Record, table: Any, ax: Any) -> Figure:
    """With more than two arms, a panel for each effect."""
    if not _has_columns(table, _NEEDED):
        raise DataError(
            "table must be a frame from compare(), with at least one row. For the survey's own "
            "estimators, pass results.compare(survey_outcomes=True)."
        )
    if "effect" not in table:
        return _compare_panel(record, table, ax)
    effects = table.groupby("effect", sort=False, observed=True)
    if ax is not None and effects.ngroups > 1:
        raise DataError(
            "One ax can hold one effect. Leave ax out, or pass the rows of one, as in "
            f"table[table['effect'] == {table['effect'].iloc[0]!r}]."
        )
    height = 1.3 + 0.23 * effects.size().max()
    axes = [ax] if ax is not None else figures.panels(effects.ngroups, 1, 6.9, height)[1]
    for panel, (name, rows) in zip(axes, effects, strict=True):
        figure = _compare_panel(record, rows, panel)
        panel.set_title(literal(f"{name}, against {record.labels.control_level}"), fontsize=9)
    return figure


def _compare_panel(record: Record, table: pd.DataFrame, ax: Any) -> Figure:
    lines, unit = [], table["std_err"].min()
    for source, rows in table.groupby("data", sort=False, observed=True):
        lines.append(_Line(_SOURCES.get(source, literal(source)), heading=True))
        for row in rows.to_dict("records"):
            kind, penalised = row["estimator"], bool(row["penalized"])
            name = _ESTIMATORS.get(kind, literal(kind)) + ", penalised" * penalised
            main = (kind, penalised) == ("dr", True)
            lines.append(_estimate_line(name, row, unit, main))
    ax = _forest(lines, ax)
    ax.set_xlabel(axis_title(record, None, 50))
    return figures.figure_of(ax)


def plot_subgroups(
    record: Record, overall: pd.DataFrame, tables: Sequence[pd.DataFrame], ax: Any
) -> Figure:
    lines, unit, several = [], overall["std_err"].min(), len(overall) > 1
    for effect, whole in overall.iterrows():
        name = literal(f"{effect}, overall" if several else "Overall")
        lines.append(_estimate_line(name, whole, unit, main=True)._replace(heading=True))
        for table in tables:
            rows = table.xs(effect, level=-1) if several else table
            test = f"equal: {p_phrase(rows['p_equal'].iloc[0])}" * (len(rows) > 1)
            lines.append(_Line(literal(rows.index.name or "Subgroups"), test, heading=True))
            lines += [_estimate_line(literal(level), row, unit) for level, row in rows.iterrows()]
    ax = _forest(lines, ax, zero=record.labels.treatment is not None)
    ax.set_xlabel(axis_title(record, None, 50))
    return figures.figure_of(ax)


def plot_placebo(table: pd.DataFrame, ax: Any) -> Figure:
    if not _has_columns(table, _OF_PLACEBO):
        raise DataError(
            "plot_placebo() takes the names of variables, or a frame from placebo() with at least "
            "one row."
        )
    lines, before = [], []
    for name, row in table.iterrows():
        spread = row["survey_sd"] or 1.0
        drawn = row["adjusted"] - row["survey"], row["ci_lower"], row["ci_upper"]
        means = (rounded(row[key], row["std_err"]) for key in ("adjusted", "survey"))
        lines.append(
            _Line(literal(name), "{} against {}".format(*means), [v / spread for v in drawn])
        )
        before.append((row["sample"] - row["survey"]) / spread)
    ax = _forest(lines, figures.one_panel(ax, 6.9, 1.1 + 0.28 * max(len(lines), 2)))
    ax.plot(before, range(len(lines)), "x", color=figures.ORANGE, markersize=5, label="Unadjusted")
    ax.plot([], [], "-o", color="black", linewidth=1, markersize=4, label="Adjusted")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=8)
    ax.set_xlabel("Sample's mean less the survey's, in standard deviations")
    return figures.figure_of(ax)
