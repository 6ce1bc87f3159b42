"""Contours of a bound over the strengths of hidden causes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.postestimation.trust.sensitivity import Exposed, HiddenCauses
from drsurvey.reporting.formatting import percent, rounded
from drsurvey.reporting.plots import figures
from drsurvey.reporting.plots.figures import BLUE, GREY, ORANGE, literal
from drsurvey.reporting.verdicts import quantity

_MARKERS = "s^vP<>X*ph"


def plot_contours(
    record: Record,
    scenario: HiddenCauses,
    effects: Mapping[str, Exposed],
    benchmarks: Mapping[str, pd.DataFrame],
    alpha: float | None,
    ax: Any,
) -> Figure:
    if not scenario.rho:
        raise DataError("With rho=0 there is no bias, and so no contour. Give rho above 0.")
    axes = figures.effect_panels(len(effects), ax, 5.4, 4.8)
    for panel, (name, effect) in zip(axes, effects.items(), strict=True):
        has_null = record.labels.treatment is not None or scenario.null != 0
        _draw_contours(panel, scenario, effect, benchmarks[name], alpha, has_null)
        side = "Lower" if effect.side_facing(scenario.null) < 0 else "Upper"
        kind = "bound" if alpha is None else f"{100 * (1 - alpha):g}% limit"
        panel.set_title(
            literal(f"{side} {kind} of the {quantity(record, name)}", 56, 2), fontsize=9
        )
    return figures.figure_of(axes[0])


def _draw_contours(
    ax: Axes,
    scenario: HiddenCauses,
    effect: Exposed,
    benchmarks: pd.DataFrame,
    alpha: float | None,
    has_null: bool,
) -> None:
    null, side = scenario.null, effect.side_facing(scenario.null)

    def height(cf_d: Any, cf_y: Any) -> Any:
        return effect.limit(side, scenario.strength(cf_y, cf_d), alpha)

    robust = scenario.equal_shares(effect.strength_to_reach(null, alpha)) * has_null
    unbounded, benchmarks = (benchmarks[(benchmarks["cf_d"] < 1) == ok] for ok in (False, True))
    marks = [("As assumed", scenario.cf_d, scenario.cf_y)]
    marks += [(f"As {name}", row["cf_d"], row["cf_y"]) for name, row in benchmarks.iterrows()]
    tops = np.minimum(
        1.35 * np.max([mark[1:] for mark in marks] + [(max(robust, 0.01),) * 2], 0), 1
    )
    # Closer near the axes, where the bound changes fastest.
    x, y = np.meshgrid(*(np.linspace(0, 1, 150) ** 2 * min(top, 0.99) for top in tops))
    z = height(x, y)
    ends = np.sort([z[0, 0], height(*0.8 * np.minimum(tops, 0.99))])
    levels = np.array(MaxNLocator(8).tick_values(*ends))
    levels = levels[~np.isclose(levels, null, atol=1e-3 * np.diff(levels)[0]) | (robust == 0)]
    lines = ax.contour(x, y, z, levels, colors=GREY, linewidths=0.7, linestyles="solid")
    ax.clabel(lines, fontsize=7, fmt="%g")
    if robust:
        ax.contour(x, y, z, [null], colors=ORANGE, linewidths=2, linestyles="solid")
        label = f"Reaches {null:g} (robustness value {percent(robust)})"
        ax.plot([robust], [robust], "-D", color=ORANGE, linewidth=2, markersize=5, label=label)
    for k, (name, cf_d, cf_y) in enumerate(marks):
        label = f"{literal(name, 36)}: {rounded(height(cf_d, cf_y), effect.std_err(0.0))}"
        marker, colour = (_MARKERS[(k - 1) % len(_MARKERS)], "black") if k else ("o", BLUE)
        ax.plot([cf_d], [cf_y], marker, color=colour, markersize=5, label=label, clip_on=False)
    for name in unbounded.index:
        ax.plot([], [], " ", label=f"{literal(f'As {name}', 36)}: unbounded")
    ax.set(xlim=(0, tops[0]), ylim=(0, tops[1]))
    ax.set_xlabel("Share of the weights' mean square (cf_d)")
    ax.set_ylabel("Share of the outcome's residual variance (cf_y)")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=int(tops.min() < 0.06)))
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.15),
        ncols=1 + (len(marks) + len(unbounded) > 2),
        frameon=False,
        fontsize=8,
    )
