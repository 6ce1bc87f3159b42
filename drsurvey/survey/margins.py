"""Margins: a population that is known only by a published table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from drsurvey.checks import is_number
from drsurvey.data.messages import listing, show
from drsurvey.exceptions import DataError

# A number for each level, or for each combination of levels.
Cells = dict[tuple[Any, ...], float]
Entries = dict[str, float | Cells]  # by variable or term: its mean, or a number for each level
# The name of the index behind each position in a cell, and then of the values. Any may be None.
Axes = tuple[Any, ...]

_ROUNDING = 0.011  # three shares of 0.33 pass
_LEAST_COUNT = 200  # a smaller total is likelier to be percentages that lack a level
_EXAMPLE = """{"age": 47.2, "sex": {"female": 0.51, "male": 0.49}}"""


class Margins:
    """A population known only by a published table. Pass it as a model's ``survey``.

    The figures are taken as exact, and the outcome models are linear.

    Parameters
    ----------
    margins : dict
        Each key is a variable, a term or a design column, and its value one of these:

        - a number, its mean: ``"age": 47.2`` or ``"I(age**2)": 2520``;
        - each level's share, percentage or count: ``"sex": {"female": 0.51, "male": 0.49}``;
        - the same for each cell: ``"sex:smoker": {("female", "no"): 0.44, ...}``;
        - a number's mean within each level: ``"age:sex": {"female": 48.1, "male": 46.3}``.

        A Series serves as a dict, so ``frame["sex"].value_counts()`` does, and so does a
        DataFrame from ``pd.crosstab``. Their indexes are matched to the variables by name.

    Examples
    --------
    >>> import drsurvey as drs
    >>> sample, _ = drs.datasets.make_example()
    >>> table = drs.Margins({"age": 47.2, "sex": {"female": 0.51, "male": 0.49}})
    >>> model = drs.DRSurveyModel.from_formula(
    ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=table
    ... )
    >>> list(model.fit().params.index)
    ['ATE', 'mean_treated', 'mean_control']
    """

    def __init__(self, margins: Mapping[str, Any] | pd.Series) -> None:
        if not isinstance(margins, Mapping | pd.Series) or not len(margins):
            raise DataError(
                f"Margins takes a dict of means and shares, such as {_EXAMPLE}. For data with a "
                "row for each person, use SurveyDesign(frame, weights), or "
                "SurveyDesign.census(frame) if they are the whole population."
            )
        self.entries: Entries = {}
        self.axes: dict[str, Axes] = {}
        for key, value in margins.items():
            if not isinstance(key, str) or key in self.entries:
                raise DataError(
                    f"Each key of Margins must be another variable or term, and {key!r} is not. "
                    "Write an interaction as 'age:sex'."
                )
            self.entries[key] = entry = _read_entry(key, value)
            self.axes[key] = (
                *_read_axes(value),
                value.name if isinstance(value, pd.Series) else None,
            )
            # Only the formula can tell an interaction's shares from its means.
            if isinstance(entry, dict) and ":" not in key:
                as_shares(key, entry)

    def __repr__(self) -> str:
        lines = ["Margins"]
        for key, entry in self.entries.items():
            cells = entry.items() if isinstance(entry, dict) else [((), entry)]
            shown = (f"{':'.join(map(str, cell))} {value:,.10g}".strip() for cell, value in cells)
            lines.append(f"  {key}: {', '.join(shown)}")
        return "\n".join(lines)


def _read_entry(key: str, value: Any) -> float | Cells:
    if is_number(value):
        return float(value)
    cells: Cells = {}
    if isinstance(value, pd.DataFrame) and value.index.is_unique:
        # unstack() leaves NaN in the empty cells.
        rows = ((level, row.dropna()) for level, row in value.iterrows())
        table = {level: row for level, row in rows if len(row)}
        value = value.iloc[:, 0] if _is_one_column(value) else table
    if isinstance(value, Mapping | pd.Series):
        for level, inner in value.items():
            cell = level if isinstance(level, tuple) else (level,)
            found = _read_entry(key, inner)
            nested = found if isinstance(found, dict) else {(): found}
            cells |= {cell + rest: number for rest, number in nested.items()}
        if cells and len(cells) >= len(value) and len(set(map(len, cells))) == 1:
            return cells
    raise DataError(
        f"The margin of {key} has {show(value):.60}. It needs a finite number, or a dict with one "
        f"for each level, as in {_EXAMPLE}."
    )


def _is_one_column(frame: pd.DataFrame) -> bool:
    """Whether a DataFrame is a Series in another form, rather than a cross table."""
    return frame.shape[1] == 1 and list(frame.columns.names) == [None]


def _read_axes(value: Any) -> Axes:
    """The names of the indexes of an entry that `_read_entry` has accepted."""
    if is_number(value):
        return ()
    if isinstance(value, pd.DataFrame):
        return (*value.index.names, *(() if _is_one_column(value) else value.columns.names))
    level, inner = next(iter(value.items()))
    depth = len(level) if isinstance(level, tuple) else 1
    names = value.index.names if isinstance(value, pd.Series) else ()
    return (*(names if len(names) == depth else [None] * depth), *_read_axes(inner))


def as_shares(key: str, cells: Cells) -> tuple[Cells, float | None]:
    """Shares that sum to 1, and the population's size if they were given as counts."""
    if negative := [":".join(map(str, cell)) for cell, value in cells.items() if value < 0]:
        raise DataError(f"The margin of {key} is negative for {listing(negative)}. Correct it.")
    total = sum(cells.values())
    is_share = any(abs(total / whole - 1) <= _ROUNDING for whole in (1, 100))
    if not is_share and total < _LEAST_COUNT:
        raise DataError(
            f"The shares of {key} sum to {total:.4g}, not to 1 or 100. Give every level, and check "
            "the figures. If they are counts, divide them by their total."
        )
    return {cell: value / total for cell, value in cells.items()}, None if is_share else total
