"""What the figures share: their making, their styles, and the user's text in labels."""

import math
import textwrap
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from drsurvey.exceptions import DataError

# Series differ in lightness and in line or marker too, so that they survive greyscale.
BLUE, ORANGE, GREY, PALE = "#08519c", "#e08214", "0.45", "0.87"
_COLOURS = (BLUE, ORANGE, "#1b9e77", "#984ea3", "black", "#e7298a", "#56b4e9")
_MARKERS = "os^Dv"


def arm_style(position: int) -> tuple[str, str]:
    """The colour and the marker of an arm, by its position. No two of 35 are alike."""
    return _COLOURS[position % len(_COLOURS)], _MARKERS[position % len(_MARKERS)]


def _close(figure: Figure, **_: Any) -> None:
    from IPython.core.getipython import get_ipython

    # Under matplotlib 3.7 the shell cannot yet draw a value in the cell that loads the backend.
    shell: Any = get_ipython()
    if shell and any(Figure in kind for kind in shell.display_formatter.formatters.values()):
        pyplot.close(figure)


def _shown_once(figure: Any) -> Figure:
    """A notebook shows a cell's value, and then each figure that is still open.

    It asks a value for this method when it shows it, which is the moment to close the figure.
    """
    if "inline" in matplotlib.get_backend():
        figure._repr_mimebundle_ = partial(_close, figure)
    return figure


def _new_figure(width: float, height: float) -> Figure:
    return _shown_once(pyplot.figure(figsize=(width, height), layout="constrained"))


def _tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    ax.xaxis.label.set_fontsize(9)
    ax.yaxis.label.set_fontsize(9)
    return ax


def one_panel(ax: Any, width: float, height: float) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return _tidy(_new_figure(width, height).add_subplot())
    if not isinstance(ax, Axes):
        raise DataError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def panels(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """A grid of `count` panels, each of the given size, with room for a legend."""
    across = min(across, count)
    down = math.ceil(count / across)
    figure = _new_figure(max(across * width, 5.4), down * height + 0.3)
    return figure, [_tidy(figure.add_subplot(down, across, k + 1)) for k in range(count)]


def effect_panels(count: int, ax: Any, width: float, height: float) -> list[Axes]:
    """A panel for each effect, or the user's axes for the only one."""
    if count == 1:
        return [one_panel(ax, width, height)]
    if ax is not None:
        raise DataError(f"One ax cannot hold {count} effects. Choose one of them with effect=.")
    return panels(count, 2, 0.85 * width, 0.9 * height)[1]


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also when the axes lie in a subfigure."""
    return _shown_once(ax.figure.figure)


def log_x(ax: Axes) -> None:
    """A logarithmic axis with a few plain labels, however short its range."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    decades = math.log10(high / low)
    if decades > 0.8:
        steps = (1,) if decades > 2.2 else (1, 3) if decades > 1.2 else (1, 2, 5)
        ax.xaxis.set_major_locator(LogLocator(subs=steps, numticks=6))
    else:
        ax.set_xticks(np.unique([float(f"{x:.2g}") for x in np.geomspace(low, high, 7)[1::2]]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.2g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def shared_legend(figure: Figure, axes: list[Axes]) -> None:
    """One legend above the panels. A series drawn both as lines and as bars shows both."""
    entries: dict[str, dict[type, Any]] = {}
    for ax in axes:
        for handle, name in zip(*ax.get_legend_handles_labels(), strict=True):
            entries.setdefault(name, {})[type(handle)] = handle
    handles: list[Any] = [tuple(kinds.values()) for kinds in entries.values()]
    figure.legend(
        handles,
        list(entries),
        handler_map={tuple: HandlerTuple(ndivide=None)},
        handlelength=2 * max(map(len, handles)),
        loc="outside upper center",
        ncols=len(entries),
        frameon=False,
        fontsize=8,
    )


def literal(text: Any, limit: int = 48, lines: int = 1) -> str:
    """The user's text as a label. A long one loses its middle, since its ends tell it apart."""
    text, most = " ".join(str(text).split()), limit * lines
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[1 - most // 2 :]}"
    return textwrap.fill(text, limit).replace("$", r"\$")
