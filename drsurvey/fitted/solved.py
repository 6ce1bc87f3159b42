"""A fit with its rows, as later questions need it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drsurvey.estimation.inference.estimates import Estimates, contrasted
from drsurvey.estimation.inference.moments import MomentSandwich
from drsurvey.estimation.solution import Solution
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record


@dataclass(frozen=True)
class Solved:
    analysis: Analysis
    solution: Solution
    record: Record

    @property
    def effect_names(self) -> list[str]:
        """The parameters that lead a fit: its effects, or its only mean."""
        return self.record.labels.effects or self.record.labels.params

    @property
    def leverage(self) -> bool:
        return self.record.inference.settings.get("leverage", True)

    @cached_property
    def sandwich(self) -> MomentSandwich:
        analysis = self.analysis
        parts = analysis.problem, analysis.sampling, analysis.estimator
        return MomentSandwich(*parts, self.solution, self.leverage)

    def effects_among(self, estimates: Estimates) -> Estimates:
        return contrasted(estimates, np.eye(len(self.effect_names), len(estimates.values)))
