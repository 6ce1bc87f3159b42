"""The levels of a study whose coefficients could tell about one person."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from drsurvey._typing import Ints
from drsurvey.data.formulas.factors import Evaluated
from drsurvey.data.formulas.parsing import Term, distinct
from drsurvey.data.formulas.sparse_design import nonzeros_of
from drsurvey.data.keys import FEW_ROWS
from drsurvey.data.levels import Coded, cross, encode
from drsurvey.data.messages import show


def rare_levels(
    terms: Sequence[Term],
    factors: Mapping[str, Evaluated],
    arms: Mapping[str, Ints],
    groups: Ints | None,
) -> tuple[str, ...]:
    """Name the rare levels, and the rare cells of interactions."""
    marks = _Marks(arms, groups, {name for term in terms if len(term) > 1 for name in term})
    settled = {name: own for name, f in factors.items() if (own := marks.rare(f)) is not None}
    discrete = {
        name: coded
        for name, evaluated in factors.items()
        if name not in settled and (coded := _sample_levels(evaluated))
    }
    crossed = [tuple(name for name in term if name in discrete) for term in terms]
    found = []
    for names in filter(None, distinct([(name,) for name in factors] + crossed)):
        if names[0] not in discrete:
            found += settled.get(names[0], [])
            continue
        cells = cross([discrete[name] for name in names])
        for row in (int(np.argmax(cells == cell)) for cell in rare_cells(cells, arms, groups)):
            levels = (discrete[name].levels[discrete[name].codes[row]] for name in names)
            found.append(
                " and ".join(f"{n} = {show(x)}" for n, x in zip(names, levels, strict=True))
            )
    return tuple(found)


def rare_cells(cells: Ints, arms: Mapping[str, Ints], groups: Ints | None) -> list[int]:
    """Those that under five people have, or just one person of an arm."""
    rare = {cell for cell, n in _people(cells, groups, slice(None)) if n < FEW_ROWS}
    rare |= {cell for rows in arms.values() for cell, n in _people(cells, groups, rows) if n == 1}
    return sorted(rare)


class _Marks:
    """Counts people from the stored rows of a sparse column, without a pass over the others."""

    def __init__(self, arms: Mapping[str, Ints], groups: Ints | None, crossed: set[str]) -> None:
        self._arms, self._groups, self._crossed = arms, groups, crossed

    def _heads(self, rows: Ints) -> int:
        return len(rows if self._groups is None else np.unique(self._groups[rows]))

    @cached_property
    def _smallest_arm(self) -> int:
        return min(map(self._heads, self._arms.values()))

    def rare(self, evaluated: Evaluated) -> list[str] | None:
        """The factor's rare level, if any. None if its stored rows do not settle it."""
        name, stored = evaluated.factor.name, nonzeros_of(evaluated.factor, evaluated.tables[0])
        if stored is None or name in self._crossed:
            return None
        (rows, values), heads = stored, self._heads(stored[0])
        if not 0 < heads <= self._smallest_arm - FEW_ROWS:  # zero may then be the rare level
            return None
        if (values != values[0]).any():
            return []
        by_arm = (
            self._heads(rows[arm.take(np.searchsorted(arm, rows), mode="clip") == rows])
            for arm in self._arms.values()
        )
        level = 1 if values[0] == 1 else "higher" if values[0] > 0 else "lower"
        return [f"{name} = {show(level)}"] if heads < FEW_ROWS or 1 in by_arm else []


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
