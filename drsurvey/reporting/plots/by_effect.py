"""The comparison of estimators, with a panel for each effect."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.reporting.plots import canvas, forest


def plot_each(record: Record, table: Any, ax: Any) -> Figure:
    if not isinstance(table, pd.DataFrame) or table.empty or "effect" not in table:
        return forest.plot_compare(record, table, ax)
    effects = table.groupby("effect", sort=False, observed=True)
    if ax is not None and effects.ngroups > 1:
        raise DataError(
            "One ax can hold one effect. Leave ax out, or pass the rows of one, as in "
            f"table[table['effect'] == {table['effect'].iloc[0]!r}]."
        )
    height = 1.3 + 0.23 * effects.size().max()
    axes = [ax] if ax is not None else canvas.panels(effects.ngroups, 1, 6.9, height)[1]
    for panel, (name, rows) in zip(axes, effects, strict=True):
        figure = forest.plot_compare(record, rows, panel)
        panel.set_title(
            canvas.literal(f"{name}, against {record.labels.control_level}"), fontsize=9
        )
    return figure
