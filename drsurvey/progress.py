"""A one-line tqdm progress bar that shows the innermost of the nested stages of a call."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from drsurvey.checks import check_progress
from drsurvey.exceptions import Note, collecting_notes, warn

_DELAY, _REDRAW = 2.0, 0.2  # seconds


@dataclass(eq=False)
class Bar:
    """The state of one stage. Without a total, it shows a count of `unit` and the elapsed time."""

    label: str
    total: int | None = None
    unit: str = ""
    done: int = 0
    started: float = field(default_factory=time.monotonic)

    def update(self) -> None:
        self.done += 1

    def for_tqdm(self) -> dict[str, Any]:
        counted = f": {self.done} {self.unit}" if self.done else ""
        return {
            "prefix": self.label,
            "n": self.done,
            "total": self.total,
            "elapsed": time.monotonic() - self.started,
            "bar_format": None if self.total else f"{{desc}}{counted} [{{elapsed}}]",
        }


class _OpenBars(threading.local):
    def __init__(self) -> None:
        self.bars: list[Bar] = []


_OPEN = _OpenBars()


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _drawing(bars: list[Bar], delay: float) -> Iterator[None]:
    """Redraw the bar from a thread, so that the time advances during one long matrix product."""
    from tqdm import tqdm

    class Line(tqdm):
        monitor_interval = 0

        @property
        def format_dict(self) -> dict[str, Any]:
            return super().format_dict | (bars[-1].for_tqdm() if bars else {})

    def draw() -> None:
        if delay and ended.wait(delay):
            return
        with Line(leave=False) as line:
            while not ended.wait(_REDRAW):
                line.refresh()

    ended, thread = threading.Event(), threading.Thread(target=draw, daemon=True)
    notes: list[Note] = []
    try:
        with collecting_notes(notes):  # warnings are deferred until the bar is cleared
            thread.start()
            yield
    finally:
        ended.set()
        if thread.is_alive():
            thread.join()
        warn(notes)


@contextmanager
def progress_bar(
    progress: bool | None, label: str, total: int | None = None, unit: str = ""
) -> Iterator[Bar]:
    """Open a stage. With `progress=None` its bar shows in a terminal or notebook after 2 seconds.

    A nested stage replaces the outer one on the same line, and the outermost `progress` applies.
    """
    check_progress(progress)
    bar, bars = Bar(label, total, unit), _OPEN.bars
    with ExitStack() as stack:
        bars.append(bar)
        stack.callback(bars.remove, bar)
        if len(bars) == 1 and (_is_interactive() if progress is None else progress):
            stack.enter_context(_drawing(bars, 0 if progress else _DELAY))
        yield bar


@contextmanager
def no_bars() -> Iterator[None]:
    """Suppress the stages inside a parallel task, which would hide the count of finished tasks."""
    outer = _OPEN.bars
    try:
        _OPEN.bars = [Bar("")]
        yield
    finally:
        _OPEN.bars = outer
