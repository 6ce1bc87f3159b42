"""Figures of what the weights achieve: balance, overlap, and the covariates' distributions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.ndimage import gaussian_filter1d

from drsurvey._typing import Floats
from drsurvey.checks import check_count
from drsurvey.estimation.tuning.solution import Solution
from drsurvey.exceptions import DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.diagnostics import WHOLE, overlaps
from drsurvey.fitted.record import Record
from drsurvey.frames.levels import encode
from drsurvey.frames.wording import listing
from drsurvey.reporting.plots import canvas
from drsurvey.reporting.plots.canvas import BLUE, GREY, ORANGE, PALE, literal
from drsurvey.study.joined import Labels
from drsurvey.study.lookup import covariate_values

_GOOD_BALANCE = 0.1  # the customary limit for a standardised difference
_MOST_PANELS = 24
_MOST_LEVELS = 12
_CURVES: dict[str, dict[str, Any]] = {
    "Sample": {"color": BLUE, "linestyle": "-"},
    "Survey, unweighted": {"color": ORANGE, "linestyle": "--"},
    "Population (weighted survey)": {"color": GREY, "linestyle": "-", "linewidth": 0.8},
}
_BARS: list[dict[str, Any]] = [
    {"facecolor": BLUE, "edgecolor": BLUE},
    {"facecolor": "white", "edgecolor": ORANGE, "hatch": "//////"},
    {"facecolor": PALE, "edgecolor": GREY},
]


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
    ax = canvas.one_panel(ax, 6.8, 1.1 + pitch * max(len(shown), 4))
    rows = np.arange(len(shown))
    ax.axvspan(-_GOOD_BALANCE, _GOOD_BALANCE, color="0.92", linewidth=0, zorder=0)
    ax.axvline(0, color=GREY, linewidth=0.7, zorder=1)
    for k, arm in enumerate(arms):
        (colour, marker), y = canvas.arm_style(k), rows + 0.68 * (0.5 - (k + 0.5) / len(arms))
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
    return canvas.figure_of(ax)


def _arm_title(labels: Labels, arm: str) -> str:
    # A legend passes over a label that begins with an underscore.
    return f"Arm {literal(arm, 20)}" if labels.levels else arm.capitalize()


def plot_overlap(analysis: Analysis, solution: Solution) -> Figure:
    found = overlaps(analysis, solution)
    figure, axes = canvas.panels(len(found), 3, 6.9 / min(max(len(found), 2), 3), 2.8)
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
        canvas.log_x(ax)
        ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes[0].set_ylabel("Share")
    canvas.shared_legend(figure, axes)
    return figure


def _quantiles(values: Floats, weights: Floats, levels: list[float]) -> Floats:
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]) / weights.sum(), levels)]


def plot_covariates(analysis: Analysis, variables: Any) -> Figure:
    if analysis.spec.target == "sample":
        raise DataError(
            "plot_covariates() does not apply with survey=None: it sets the sample beside a "
            "population. Use plot_balance()."
        )
    values = covariate_values(analysis.study)
    names = list(values)[:_MOST_PANELS] if variables is None else list(np.ravel(variables))
    if not values:
        raise DataError("plot_covariates() does not apply to a model without shared covariates.")
    if not names or not all(name in values for name in names):
        raise DataError(
            f"variables must name covariates of the model that both frames have, from "
            f"{listing(values, 12)}, not {variables!r}."
        )
    across = 2 if len(names) == 4 else 3 if len(names) <= 12 else 4
    figure, axes = canvas.panels(len(names), across, 6.9 / max(across, min(len(names), 3)), 1.8)
    d = analysis.sampling.weights
    for ax, name in zip(axes, names, strict=True):
        sample, survey = values[name]
        weights = [np.ones(len(sample)), np.ones(len(survey)), d]
        if isinstance(sample, np.ndarray) and isinstance(survey, np.ndarray):
            both = np.concatenate([sample, survey])
            if len(pd.unique(both)) > 6:
                _densities(ax, [sample, survey, survey], weights)
            else:
                coded = encode(both)
                _shares(ax, coded.levels, np.split(coded.codes, [len(sample)]), weights)
        else:
            labels: Any = sample, survey
            _shares(ax, list(labels[0].categories), [part.codes for part in labels], weights)
        ax.set_title(literal(name, 26, 2), fontsize=9)
    if len(names) < len(values) and variables is None:
        note = f"The first {len(names)} of {len(values):,} covariates; variables= chooses others."
        figure.supxlabel(note, fontsize=8)
    canvas.shared_legend(figure, axes)
    return figure


def _densities(ax: Axes, parts: list[Floats], weights: list[Floats]) -> None:
    """Gaussian kernel densities on a grid, with one bandwidth, reflected at the range's ends."""
    known = np.concatenate([part[np.isfinite(part)] for part in parts[:2]])
    ends = np.array([np.nanquantile(part, [0.002, 0.998]) for part in parts[:2]])
    low, high = ends.min(), ends.max()
    low, high = (low, high) if low < high else (known.min(), known.max())
    edges = np.linspace(low, high, 257)
    spread = min(known.std(), np.ptp(np.quantile(known, [0.25, 0.75])) / 1.34) or known.std()
    # Silverman's rule, widened so that whole numbers do not show as ripples.
    bandwidth = 0.9 * spread * min(map(len, parts)) ** -0.2
    bandwidth = max(bandwidth, 0.7 * np.median(np.diff(np.unique(known))))
    step = edges[1] - edges[0]
    for (label, style), part, weight in zip(_CURVES.items(), parts, weights, strict=True):
        inside = np.isfinite(part)
        shares = np.histogram(part[inside], edges, weights=weight[inside] / weight[inside].sum())[0]
        density = gaussian_filter1d(shares / step, np.clip(bandwidth / step, 1, 64), mode="reflect")
        x = edges[:-1] + step / 2
        ax.plot(x, density, label=label, **{"linewidth": 1.3, **style})
    ax.fill_between(x, density, color=PALE, linewidth=0)
    ax.set_ylim(bottom=0)
    ax.set_yticks([])
    ax.set_ylabel("Density", fontsize=8)
    ax.locator_params(axis="x", nbins=4)


def _shares(ax: Axes, levels: list[Any], codes: list[Any], weights: list[Floats]) -> None:
    names = [literal(f"{v:g}" if isinstance(v, float) else v, 14, 2) for v in levels]
    shares = np.array(
        [
            np.bincount(part.astype(int) + 1, weight, len(levels) + 1) / weight.sum()
            for part, weight in zip([*codes, codes[1]], weights, strict=True)
        ]
    )
    names, shares = [*names, "(missing)"], np.roll(shares, -1, axis=1)
    shown = np.flatnonzero(shares.any(axis=0))
    if len(shown) > _MOST_LEVELS:
        shown = np.sort(np.argsort(-shares.max(axis=0))[: _MOST_LEVELS - 1])
        names.append("(others)")
        shares = np.column_stack([shares, 1 - shares[:, shown].sum(axis=1)])
        shown = np.append(shown, -1)
    rows = np.arange(len(shown))
    for k, (label, style) in enumerate(zip(_CURVES, _BARS, strict=True)):
        ax.barh(rows + 0.27 * (k - 1), shares[k, shown], 0.25, label=label, linewidth=0.5, **style)
    ax.set_yticks(rows, [names[k] for k in shown], fontsize=8 if len(shown) < 6 else 6)
    ax.tick_params(axis="y", length=0)
    ax.invert_yaxis()
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.locator_params(axis="x", nbins=3)
