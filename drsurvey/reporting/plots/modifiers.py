"""The effect along one covariate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from drsurvey.data.levels import as_level
from drsurvey.fitted.record import Record
from drsurvey.reporting.plots import figures
from drsurvey.reporting.plots.figures import BLUE, GREY, literal
from drsurvey.reporting.verdicts import quantity


def axis_title(record: Record, effect: str | None, limit: int) -> str:
    text = quantity(record, effect)
    return literal(text[0].upper() + text[1:], limit, 3)


def plot_modifier(
    record: Record,
    values: pd.Series,
    are_levels: bool,
    curves: Mapping[str, pd.DataFrame],
    overall: pd.Series,
    alpha: float,
    ax: Any,
) -> Figure:
    axes, level = figures.effect_panels(len(curves), ax, 5.6, 3.7), f"{100 * (1 - alpha):g}%"
    x = np.arange(len(values)) if are_levels else values.to_numpy()
    for panel, (effect, curve) in zip(axes, curves.items(), strict=True):
        for name, kind, shade in (("simultaneous", "band", 0.16), ("pointwise", "ci", 0.3)):
            limits = x, curve[f"{kind}_lower"].to_numpy(), curve[f"{kind}_upper"].to_numpy()
            style: dict[str, Any] = {"color": BLUE, "alpha": shade, "label": f"{level} {name}"}
            if are_levels:
                panel.vlines(*limits, linewidth=7, **style)
            else:
                panel.fill_between(*limits, linewidth=0, **style)
        panel.plot(x, curve["estimate"], "o" if are_levels else "-", color=BLUE, label="Estimate")
        panel.axhline(overall[effect], color="black", linestyle=":", linewidth=1, label="Average")
        if record.labels.treatment is not None:
            panel.axhline(0, color=GREY, linewidth=0.7, zorder=0)
        if are_levels:
            names = [literal(v if isinstance(v, str) else as_level(v), 14, 2) for v in values]
            panel.set_xticks(x, names, rotation=90 * (len(x) > 6))
        panel.set_xlim(x[0] - 0.5 * are_levels, x[-1] + 0.5 * are_levels)
        panel.set_xlabel(literal(values.name))
        panel.set_ylabel(axis_title(record, effect, 40))
    figure = figures.figure_of(axes[0])
    if ax is None:
        figures.shared_legend(figure, axes)
    else:
        ax.legend(frameon=False, fontsize=8)
    return figure
