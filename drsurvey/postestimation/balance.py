"""Plots of covariate balance (a Love plot), of overlap, and of the covariates' distributions."""

from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.checks import check_count
from drsurvey.data.levels import encode
from drsurvey.data.messages import listing
from drsurvey.exceptions import DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.diagnostics import WHOLE, overlaps
from drsurvey.fitted.solved import Solved
from drsurvey.reporting import figures
from drsurvey.reporting.figures import BLUE, GREY, ORANGE, PALE, Axes, Figure, as_label
from drsurvey.study.study import Labels
from drsurvey.study.variables import covariate_values

_GOOD_BALANCE = 0.1  # the customary limit for a standardised difference
_MAX_PANELS = 24
_MAX_LEVELS = 12
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "Sample": {"color": BLUE, "linestyle": "-"},
    "Survey, unweighted": {"color": ORANGE, "linestyle": "--"},
    "Population (weighted survey)": {"color": GREY, "linestyle": "-", "linewidth": 0.8},
}
_BAR_STYLES: list[dict[str, Any]] = [
    {"facecolor": BLUE, "edgecolor": BLUE},
    {"facecolor": "white", "edgecolor": ORANGE, "hatch": "//////"},
    {"facecolor": PALE, "edgecolor": GREY},
]


def plot_balance(balance: pd.DataFrame, labels: Labels, ax: Any, max_terms: int) -> Figure:
    """Draw a table of standardised mean differences, laid out as `balance()` returns it."""
    arms = labels.estimand.arms
    if balance.empty:
        raise DataError("plot_balance() does not apply to a model without covariates.")
    # Rank both ways, so that the largest differences before and after weighting are both shown.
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
                label=f"{_arm_title(labels, arm)}, {when}",
            )
    ax.set_yticks(rows, [as_label(name) for name in shown.index], fontsize=8)
    ax.set_yticks(rows[1:] - 0.5, minor=True)
    ax.grid(axis="y", which="minor", color=PALE, linewidth=0.4)
    ax.tick_params(axis="y", which="both", length=0)
    ax.set_ylim(-0.6, len(shown) - 0.4)
    cut = f"\n({len(shown)} largest of {len(balance):,} columns)" * (len(shown) < len(balance))
    ax.set_xlabel(f"Standardised mean difference from the population{cut}")
    across = min(max(len(arms), 2), 3)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=across, **figures.LEGEND)
    return figures.figure_of(ax)


def _arm_title(labels: Labels, arm: str) -> str:
    # The prefix matters: a legend omits a label that begins with an underscore.
    return f"Arm {as_label(arm, 20)}" if labels.estimand.is_multi_arm else arm.capitalize()


def plot_overlap(fit: Solved) -> Figure:
    by_arm = overlaps(fit.analysis, fit.solution)
    figure, axes = figures.panels(len(by_arm), 3, 6.9 / min(max(len(by_arm), 2), 3), 2.8)
    labels, spec = fit.record.labels, fit.record.spec
    for ax, (name, overlap) in zip(axes, by_arm.items(), strict=True):
        in_arm, population = -np.log10(overlap.own), -np.log10(overlap.population)
        # A long thin tail would squeeze the histogram, so it is put into the outermost bins.
        low, high = figures.central_range(population, overlap.mass, 0.005)
        edges = np.linspace(min(low, in_arm.min()) - 0.02, max(high, in_arm.max()) + 0.02, 31)
        series: list[tuple[str, Floats, Floats, dict[str, Any]]] = [
            ("Population", population, overlap.mass, {"fill": True, "color": PALE}),
            (
                "Unweighted",
                in_arm,
                overlap.counts,
                {"color": ORANGE, "linestyle": "--", "linewidth": 1.2},
            ),
            ("Weighted", in_arm, overlap.weights, {"color": BLUE, "linewidth": 1.2}),
        ]
        for label, values, weights, style in series:
            counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=weights)[0]
            ax.stairs(counts / counts.sum(), 10**edges, label=label, **style)
        title, event = "Sample", "in the sample"
        if name != WHOLE and labels.estimand.treatment is not None:
            title = _arm_title(labels, name) + " arm" * (not labels.estimand.is_multi_arm)
            event = "in the sample and " * labels.target.has_selection + (
                "this arm" if labels.estimand.is_multi_arm else name
            )
        ax.set_title(title, fontsize=9)
        ax.set_xlabel(f"P({event})" + ",\nup to a factor" * (spec.selection_link == "log"))
        figures.log_x(ax)
        figures.percent_axis(ax.yaxis, 5)
    axes[0].set_ylabel("Share")
    figures.shared_legend(figure, axes)
    return figure


def plot_covariates(analysis: Analysis, variables: Any) -> Figure:
    reason = "it compares the sample with a target population. Use plot_balance()."
    analysis.study.target.require_selection("plot_covariates()", reason)
    values: dict[str, Any] = covariate_values(analysis.study)
    names = list(values)[:_MAX_PANELS] if variables is None else list(np.ravel(variables))
    if not values:
        raise DataError("plot_covariates() does not apply to a model without shared covariates.")
    if not names or not all(name in values for name in names):
        raise DataError(
            f"variables must name covariates of the model that both data sets have, from "
            f"{listing(values, 12)}, not {variables!r}."
        )
    across = 2 if len(names) == 4 else 3 if len(names) <= 12 else 4
    figure, axes = figures.panels(len(names), across, 6.9 / max(across, min(len(names), 3)), 1.8)
    study = analysis.study
    for ax, name in zip(axes, names, strict=True):
        sample, survey = values[name]
        weights = [
            analysis.problem.join(analysis.counts),
            study.target.counts,
            study.target.weights,
        ]
        if not isinstance(sample, np.ndarray):
            _draw_proportions(ax, list(sample.categories), [sample.codes, survey.codes], weights)
        elif len(pd.unique(both := np.concatenate([sample, survey]))) > 6:
            _draw_densities(ax, [sample, survey, survey], weights)
        else:
            coded = encode(both)
            _draw_proportions(ax, coded.levels, np.split(coded.codes, [len(sample)]), weights)
        ax.set_title(as_label(name, 26, 2), fontsize=9)
    if len(names) < len(values) and variables is None:
        note = f"The first {len(names)} of {len(values):,} covariates; variables= chooses others."
        figure.supxlabel(note, fontsize=8)
    figures.shared_legend(figure, axes)
    return figure


def _draw_densities(ax: Axes, parts: list[Floats], weights: list[Floats]) -> None:
    """Gaussian kernel densities on a grid, with one bandwidth, reflected at the range's ends."""
    from scipy.ndimage import gaussian_filter1d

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
    for (label, style), part, weight in zip(_LINE_STYLES.items(), parts, weights, strict=True):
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


def _draw_proportions(ax: Axes, levels: list[Any], codes: list[Any], weights: list[Floats]) -> None:
    """Bars of each level's share. A code of -1 is a missing value, and rare levels are merged."""
    names = [as_label(f"{v:g}" if isinstance(v, float) else v, 14, 2) for v in levels]
    shares = np.array(
        [
            np.bincount(part.astype(int) + 1, weight, len(levels) + 1) / weight.sum()
            for part, weight in zip([*codes, codes[1]], weights, strict=True)
        ]
    )
    names, shares = [*names, "(missing)"], np.roll(shares, -1, axis=1)
    shown = np.flatnonzero(shares.any(axis=0))
    if len(shown) > _MAX_LEVELS:
        shown = np.sort(np.argsort(-shares.max(axis=0))[: _MAX_LEVELS - 1])
        names.append("(others)")
        shares = np.column_stack([shares, 1 - shares[:, shown].sum(axis=1)])
        shown = np.append(shown, -1)
    rows = np.arange(len(shown))
    for k, (label, style) in enumerate(zip(_LINE_STYLES, _BAR_STYLES, strict=True)):
        ax.barh(rows + 0.27 * (k - 1), shares[k, shown], 0.25, label=label, linewidth=0.5, **style)
    ax.set_yticks(rows, [names[k] for k in shown], fontsize=8 if len(shown) < 6 else 6)
    ax.tick_params(axis="y", length=0)
    ax.invert_yaxis()
    figures.percent_axis(ax.xaxis, 4)
