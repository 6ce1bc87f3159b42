"""The plot of the cross-validation loss along each path of penalties."""

from typing import Any

import numpy as np

from drsurvey.estimation.solution import LamPath
from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.reporting import figures
from drsurvey.reporting.figures import BLUE, GREY, ORANGE, Axes, Figure


def plot_path(record: Record) -> Figure:
    tuned = [(block, block.path) for block in record.blocks if block.path is not None]
    if not tuned:
        raise DataError(
            "plot_path() does not apply: no penalty of this fit was cross-validated. Fit with a "
            "penalty and lam='cv', and leave some terms out of keep."
        )
    figure, axes = figures.panels(len(tuned), 2, 3.45, 2.9)
    for ax, (block, path) in zip(axes, tuned, strict=True):
        _draw_path(ax, path, block.lam, record.options.ridge)
        ax.set_title(f"{block.title.capitalize()} model{'s' * (len(block.models) > 1)}", fontsize=9)
    figures.shared_legend(figure, axes)
    return figure


def _draw_path(ax: Axes, path: LamPath, chosen: float, is_loo: bool) -> None:
    solved = np.isfinite(path.loss)
    lam, loss, loss_se = path.lam[solved], path.loss[solved], path.loss_se[solved]
    ylabel = "Loss minus the null model's" if is_loo else "Held-out loss"
    ax.set(xlabel="Penalty (lam)", ylabel=ylabel)
    style: dict[str, Any] = {"color": BLUE, "markersize": 3, "linewidth": 0.8}
    if is_loo:
        ax.plot(lam, loss, "o-", label="Leave-one-out loss, in units of variance", **style)
    elif solved.any():
        label = "Mean over folds ± standard error"
        ax.errorbar(lam, loss, loss_se, fmt="o-", ecolor=GREY, label=label, **style)
        if loss.max() > 10 * loss.min() > 0:
            ax.set_yscale("log")
            ax.tick_params(axis="y", which="minor", labelleft=False)
            ax.set_ylim(bottom=max((loss - loss_se).min(), loss.min() / 3) / 1.2)
    if not solved.all():
        failed = path.lam[~solved]
        where: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "label": "No solution"}
        ax.plot(failed, np.full(len(failed), 0.95), "x", color=ORANGE, **where)
    ax.axvline(chosen, color="black", linestyle="--", linewidth=0.8, label="Chosen")
    figures.log_x(ax)
    top, every = ax.secondary_xaxis("top"), slice(None, None, len(lam) // 8 + 1)
    top.set_xticks(lam[every], [f"{n:.0f}" for n in path.n_selected[solved][every]], fontsize=8)
    top.minorticks_off()
    top.set_xlabel("Nonzero coefficients", fontsize=8)
