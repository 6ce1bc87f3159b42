"""One arm's follow-up, as positions among its distinct times up to the horizon."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Floats, Ints

CENSORED, COMPLETE = 0, -1


@dataclass(frozen=True)
class Timeline:
    """Follow-up, truncated at a horizon.

    Attributes
    ----------
    times : ndarray
        The distinct times of events up to the horizon, and of censoring before it.
    position : ndarray
        The position of each row's time among them; one past the last for a `COMPLETE` row.
    event_type : ndarray
        Each row's status: its event's cause, `CENSORED`, or `COMPLETE` if it is event-free and
        under follow-up at the horizon.
    """

    times: Floats
    position: Ints
    event_type: Ints

    @classmethod
    def until(cls, horizon: float, time: Floats, status: Ints) -> Timeline:
        ends = np.where(status == CENSORED, time < horizon, time <= horizon)
        times = np.unique(time[ends])
        position = np.where(ends, np.searchsorted(times, time), len(times))
        return cls(times, position, np.where(ends, status, COMPLETE))

    @property
    def event_types(self) -> list[int]:
        """The statuses that occur before the horizon. Each has a hazard."""
        return [code for code in np.unique(self.event_type).tolist() if code != COMPLETE]

    def steps(self, code: int) -> Ints:
        """At how many times each row is at risk of a status. Events precede tied censoring."""
        own = self.event_type == CENSORED if code == CENSORED else self.event_type != COMPLETE
        return self.position + own
