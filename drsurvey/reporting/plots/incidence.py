"""The figure of the population's risk or survival over time, under each arm."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from drsurvey.postestimation.curves import DrawnCurves
from drsurvey.reporting.plots import figures
from drsurvey.reporting.plots.figures import literal
from drsurvey.study.study import Labels

_LINES = ("-", "--", "-.", ":")
_ROW = 11  # points from one row of the numbers at risk to the next


def draw_curves(
    curves: DrawnCurves, labels: Labels, alpha: float, at_risk: bool, ax: Any
) -> Figure:
    measure, n_arms = labels.measure, len(curves.bands)
    ax = figures.one_panel(ax, 6.0, 3.7 + at_risk * (n_arms + 1.5) * _ROW / 72)
    levels = labels.levels or (labels.treated_level, labels.control_level)
    if levels in (("1", "0"), ("True", "False")):
        levels = ("Treated", "Control")
    names = dict(zip(curves.bands, levels if labels.treatment else ["Population"], strict=True))
    step: Any = "post" if curves.has_every_step else None
    for k, (arm, (value, lower, upper)) in enumerate(curves.bands.items()):
        colour = figures.arm_style(k)[0]
        ax.fill_between(curves.times, lower, upper, step=step, color=colour, alpha=0.18, lw=0)
        ax.plot(
            curves.times,
            value,
            drawstyle="steps-post" if step else "default",
            color=colour,
            linestyle=_LINES[k % len(_LINES)],
            linewidth=1.4,
            label=literal(names[arm], 24),
        )
    horizon = curves.times[-1]
    ticks = np.array(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(0, horizon))
    ticks = ticks[(ticks >= 0) & (ticks <= horizon * (1 + 1e-9))]
    ax.set(xlim=(0, horizon), xticks=ticks, xlabel=literal(labels.outcome))
    ax.set_ylim((0, 1.01) if curves.is_survival else (0, min(ax.get_ylim()[1], 1.01)))
    ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    event = literal(measure.event, 30)
    quantity = f"Free of {event}" if curves.is_survival else f"Cumulative risk of {event}"
    ax.set_ylabel(f"{quantity}\n(pointwise {100 * (1 - alpha):g}% intervals)")
    if labels.treatment is not None:
        # Old releases of matplotlib leave out a label that begins with an underscore.
        legend = ax.legend(
            ax.lines[-n_arms:],
            ["arm"] * n_arms,
            title=literal(labels.treatment, 30),
            loc="lower left" if curves.is_survival else "upper left",
            frameon=False,
            fontsize=8,
            title_fontsize=8,
        )
        for text, line in zip(legend.texts, ax.lines[-n_arms:], strict=True):
            text.set_text(line.get_label())
    if at_risk:
        rows = {names[arm] if labels.treatment else "": t for arm, t in curves.followed.items()}
        _numbers_at_risk(ax, ticks, rows)
    return figures.figure_of(ax)


def _numbers_at_risk(ax: Axes, ticks: Any, followed: dict[Any, Any]) -> None:
    def write(text: str, x: float, row: int, shift: float = 0, **style: Any) -> None:
        ax.annotate(
            text,
            (x, 0),
            (shift, -38 - _ROW * row),
            xycoords=("data", "axes fraction"),
            textcoords="offset points",
            annotation_clip=False,
            fontsize=8,
            va="center",
            **style,
        )

    gap = 6 + 2.6 * max(len(f"{len(times):,}") for times in followed.values())
    write("Number at risk in the sample", 0, 0, -gap + 6, ha="left")
    for k, (name, times) in enumerate(followed.items()):
        write(literal(name, 16), 0, k + 1, -gap, ha="right", color=figures.arm_style(k)[0])
        for tick in ticks:
            count = len(times) - np.searchsorted(times, tick * (1 - 1e-12))
            write(f"{count:,}", tick, k + 1, ha="center")
