"""Which of the design's columns a name means, however it is spaced or ordered."""

import re
from collections.abc import Iterable

import numpy as np

from drsurvey._typing import Bools
from drsurvey.data.messages import listing, suggestion
from drsurvey.exceptions import DataError
from drsurvey.study.study import Labels


def keep_mask(labels: Labels, keep: str | Iterable[str] | None) -> Bools:
    """Mark the design columns that `keep` names, by term or by column."""
    keep = () if keep is None else keep
    wanted = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    mask = np.zeros(len(labels.columns), dtype=bool)
    if not wanted:
        return mask
    keys = [(term_key(c), term_key(t)) for c, t in zip(labels.columns, labels.terms, strict=True)]
    for name in wanted:
        if not isinstance(name, str):
            raise DataError(f"keep takes the names of terms, not {name!r}. See model.exog_names.")
        key = term_key(name)
        found = np.array([key in pair for pair in keys])
        if not found.any():
            terms = list(dict.fromkeys(labels.terms[1:]))
            near = [term for term in terms if re.search(rf"\b{re.escape(name)}\b", term)]
            hint = f" It is part of {listing(near)}." if near else suggestion(name, terms)
            raise DataError(
                f"keep names {name!r}, which is not a term or a column of the model.{hint} "
                f"Give a list of terms from {listing(terms, 12) or 'the formula'}; a term that "
                "was dropped as redundant cannot be kept."
            )
        mask |= found
    return mask


def term_key(name: str) -> tuple[str, ...]:
    """A name's factors in a fixed order."""
    return tuple(sorted(term_parts(name)))


def term_parts(name: str) -> list[str]:
    """A name's factors, without spaces and with one kind of quotes."""
    parts, depth = [""], 0
    for character in "".join(name.split()).replace('"', "'"):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
