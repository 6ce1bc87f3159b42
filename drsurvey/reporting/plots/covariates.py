"""The covariates' distributions in the sample, the survey and the population."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy.ndimage import gaussian_filter1d

from drsurvey._typing import Floats
from drsurvey.data.levels import encode
from drsurvey.data.messages import listing
from drsurvey.exceptions import DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.reporting.plots import figures
from drsurvey.reporting.plots.figures import BLUE, GREY, ORANGE, PALE, literal
from drsurvey.study.lookup.raw_values import covariate_values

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
    figure, axes = figures.panels(len(names), across, 6.9 / max(across, min(len(names), 3)), 1.8)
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
    figures.shared_legend(figure, axes)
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
