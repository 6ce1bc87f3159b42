"""Paragraphs and tables of the page that paper.py writes."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence


def paragraph(text: str) -> str:
    return textwrap.fill(
        " ".join(text.split()), 100, break_on_hyphens=False, break_long_words=False
    )


def bullets(*items: str) -> str:
    return "\n".join("- " + paragraph(item).replace("\n", "\n  ") for item in items)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], n_text: int = 1) -> str:
    """A table whose first `n_text` columns are words, and the others numbers."""
    rule = ["---"] * n_text + ["--:"] * (len(header) - n_text)
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, rule, *rows))
