"""Independent tasks through joblib, with a progress bar."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Any:
    """A tqdm bar. With `progress=None` it appears in a terminal or notebook, after two seconds."""
    from tqdm import tqdm

    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = interactive if progress is None else progress
    return tqdm(desc=label, total=total, disable=not shown, delay=0 if progress else 2, leave=False)


def run(
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Iterable[Item],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> Iterator[tuple[Item, Result]]:
    """Yield each item with `function(shared, item)`, in no particular order."""
    from joblib import Parallel, delayed

    items = list(items)
    tasks = (delayed(function)(shared, item) for item in items)
    with progress_bar(progress, label, len(items)) as bar:
        for pair in zip(items, Parallel(n_jobs, return_as="generator")(tasks), strict=True):
            bar.update()
            yield pair
