"""The levels of a study whose coefficients could tell about one person."""

from collections.abc import Mapping, Sequence

import numpy as np

from drsurvey._typing import Ints
from drsurvey.formulas.factors import Evaluated
from drsurvey.formulas.parsing import Term, distinct
from drsurvey.frames.keys import FEW_ROWS
from drsurvey.frames.levels import Coded, encode
from drsurvey.frames.wording import show


def rare_levels(
    terms: Sequence[Term],
    factors: Mapping[str, Evaluated],
    arms: Mapping[str, Ints],
    groups: Ints | None,
) -> tuple[str, ...]:
    """Name the levels and cells that under five people have, or just one person of an arm."""
    discrete = {name: coded for name, f in factors.items() if (coded := _sample_levels(f))}
    crossed = [tuple(name for name in term if name in discrete) for term in terms]
    found = []
    for names in filter(None, distinct([(name,) for name in discrete] + crossed)):
        cells = np.zeros(len(discrete[names[0]].codes), dtype=np.int64)
        for name in names:
            cells = cells * len(discrete[name].levels) + discrete[name].codes
        rare = {cell for cell, n in _people(cells, groups, slice(None)) if n < FEW_ROWS}
        rare |= {
            cell for rows in arms.values() for cell, n in _people(cells, groups, rows) if n == 1
        }
        for row in (int(np.argmax(cells == cell)) for cell in sorted(rare)):
            levels = (discrete[name].levels[discrete[name].codes[row]] for name in names)
            found.append(
                " and ".join(f"{n} = {show(x)}" for n, x in zip(names, levels, strict=True))
            )
    return tuple(found)


def _people(cells: Ints, groups: Ints | None, rows: Ints | slice) -> list[tuple[int, int]]:
    """Each cell that these rows have, with its number of rows, or else of groups."""
    cells = cells[rows]
    if groups is not None:
        width = int(groups.max()) + 1
        cells = np.unique(cells * width + groups[rows]) // width
    return list(zip(*(part.tolist() for part in np.unique(cells, return_counts=True)), strict=True))


def _sample_levels(evaluated: Evaluated) -> Coded | None:
    """A factor's levels on the sample. A number with two values is as good as a label."""
    if evaluated.factor.levels is not None:
        return Coded(evaluated.part(0), evaluated.factor.levels)
    if evaluated.is_varied(0):
        return None
    coded = encode(evaluated.part(0))
    if len(coded.levels) != 2:
        return None
    return coded if coded.levels == [0, 1] else Coded(coded.codes, ["lower", "higher"])
