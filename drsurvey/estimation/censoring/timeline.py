"""One arm's follow-up, as positions among its distinct times up to the horizon."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Floats, Ints

CENSORED, COMPLETE = 0, -1


@dataclass(frozen=True)
class Timeline:
    times: Floats  # at which a row has an event by the horizon, or is censored before it
    position: Ints  # of each row's time among them; one past the last for a COMPLETE row
    ending: Ints  # the event's cause, CENSORED, or COMPLETE if event-free up to the horizon

    @classmethod
    def until(cls, horizon: float, time: Floats, status: Ints) -> Timeline:
        ends = np.where(status == CENSORED, time < horizon, time <= horizon)
        times = np.unique(time[ends])
        position = np.where(ends, np.searchsorted(times, time), len(times))
        return cls(times, position, np.where(ends, status, COMPLETE))

    @property
    def endings(self) -> list[int]:
        """The ways in which follow-up ends before the horizon. Each has a hazard."""
        return [code for code in np.unique(self.ending).tolist() if code != COMPLETE]

    def steps(self, code: int) -> Ints:
        """At how many of the times each row is at risk of one ending. Events win a tie."""
        own = self.ending == CENSORED if code == CENSORED else self.ending != COMPLETE
        return self.position + own
