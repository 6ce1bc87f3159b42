"""A fit with its rows, as post-estimation needs it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from drsurvey.estimation.inference.estimates import Estimates, apply_contrasts
from drsurvey.estimation.inference.sandwich import Sandwich
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record

_Rows = TypeVar("_Rows")


@dataclass(frozen=True)
class Solved:
    analysis: Analysis
    solution: Solution
    record: Record

    @property
    def effect_names(self) -> list[str]:
        """The parameters that lead a fit: its effects, or its only mean."""
        return self.record.labels.estimand.leading

    @property
    def leverage(self) -> bool:
        return self.record.inference.settings.get("leverage", True)

    @cached_property
    def sandwich(self) -> Sandwich:
        analysis = self.analysis
        parts = analysis.problem, analysis.sampling, analysis.estimator
        return Sandwich(*parts, self.solution, self.leverage)

    def effects_among(self, estimates: Estimates) -> Estimates:
        return apply_contrasts(estimates, np.eye(len(self.effect_names), len(estimates.values)))


def require_rows(rows: _Rows | None, purpose: str) -> _Rows:
    """Refuse a method that needs the rows of a fit from which they were removed."""
    if rows is None:
        raise DataError(
            f"{purpose} needs the rows of data, which were removed from this fit. Fit the model "
            "again, or save it with remove_data=False."
        )
    return rows
