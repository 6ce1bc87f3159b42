"""What is averaged over the population, and the follow-up behind a censored outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Measure:
    """The names and settings that say how the outcome is read. They hold no rows."""

    kind: str = "mean"  # or "risk" or "rmst" of a time, or "rate" of a count
    status: str | None = None
    horizon: float = np.inf
    cause: int | None = None  # of a risk
    competing: bool = False  # whether the status has codes other than 0 and 1
    exposure: str | None = None
    frequency: str | None = None
    n_unobserved: int = 0  # rows that are kept in the sample, though their outcome is missing

    @property
    def is_censored(self) -> bool:
        return self.kind in ("risk", "rmst")

    @property
    def event(self) -> str:
        named = self.competing and self.cause is not None
        return f"{self.status} = {self.cause}" if named else str(self.status)

    def describe(self, outcome: str) -> str:
        """The quantity in words, which differ between any two quantities."""
        if self.kind == "rate":
            return f"{outcome} per unit of {self.exposure}"
        if self.kind == "risk":
            return f"the risk of {self.event} by {outcome} = {self.horizon:.12g}"
        if self.kind == "rmst":
            return f"the time free of {self.status} up to {outcome} = {self.horizon:.12g}"
        return outcome


@dataclass(frozen=True)
class FollowUp:
    time: Floats
    status: Ints  # 0 is censored, and any other code is an event's cause

    def take(self, rows: Ints | Bools) -> FollowUp:
        return FollowUp(self.time[rows], self.status[rows])

    def events(self, horizon: float, cause: int | None) -> Bools:
        """The rows that have had `cause`, or any event if it is None, by the horizon."""
        counts = self.status > 0 if cause is None else self.status == cause
        return counts & (self.time <= horizon)

    def crude(self, measure: Measure) -> Floats:
        """The outcome as it would be if no row were censored."""
        if measure.kind == "rmst":
            return np.minimum(self.time, measure.horizon)
        return self.events(measure.horizon, measure.cause).astype(float)
