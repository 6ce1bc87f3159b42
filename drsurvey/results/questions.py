"""What a reviewer asks of a fit: how far it can be trusted, and for whom it holds."""

from typing import Any

import pandas as pd

from drsurvey.estimation.tuning.solution import Solution
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.postestimation.subgroups import in_subgroups
from drsurvey.results.wald import WaldResults


class QuestionedResults(WaldResults):
    _record: Record

    def _rows(self, purpose: str) -> tuple[Analysis, Solution]:
        raise NotImplementedError

    def subgroups(self, by: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The population effect, or mean, within each level of a column of both frames.

        Each estimate has its own residual correction, and so is doubly robust itself. Variances
        come from the sandwich whatever the fit's ``cov_type``, each with its own ``df``.
        """
        analysis, solution = self._rows("subgroups()")
        leverage = self._record.inference.settings.get("leverage", True)
        return in_subgroups(analysis, solution, by, leverage, alpha, self.use_t)
