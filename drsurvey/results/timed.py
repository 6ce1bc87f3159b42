"""What a fit of a time to an event says about the times before its horizon."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from drsurvey.checks import check_flag, check_workers
from drsurvey.fitted.record import Record
from drsurvey.fitted.solved import Solved
from drsurvey.postestimation import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TimedResults:
    _record: Record

    def _solved(self, purpose: str) -> list[Solved]:
        raise NotImplementedError

    def curve(
        self,
        times: Any = None,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """For a time to an event, the fit's estimates at earlier horizons.

        Each time has the fit's hazards and penalties, and coefficients of its own. Errors come
        from the sandwich whatever the fit's ``cov_type``, and intervals are pointwise.

        Parameters
        ----------
        times : float or array_like, optional
            From 0 to the horizon. By default ten, evenly spaced.
        alpha : float
            Intervals are at level ``1 - alpha``.
        n_jobs, progress
            As in :meth:`DRSurveyModel.fit`. Each time is a fit.

        Returns
        -------
        DataFrame
            A row for each time. For each parameter, such as ``ATE``, a column of that name, and
            ``ATE_std_err``, ``ATE_ci_lower`` and ``ATE_ci_upper``.
        """
        curves.require_times(self._record, "curve()")
        check_workers(n_jobs, progress)
        return curves.over_time(self._solved("curve()"), times, alpha, n_jobs, progress)[0]

    def plot_curve(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        *,
        survival: bool | None = None,
        at_risk: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Figure:
        """Draw the population's risk over time under each arm, with pointwise bands.

        The curves are those of :meth:`curve`, made monotone and kept between 0 and 1.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float
            Bands are at level ``1 - alpha``.
        survival : bool, optional
            Draw the share that is free of the event. The default for ``measure="rmst"``.
        at_risk : bool
            Write the sample's numbers at risk under the axis.
        n_jobs, progress
            As in :meth:`DRSurveyModel.fit`.
        """
        from drsurvey.reporting.plots import incidence

        record, at_risk = self._record, check_flag("at_risk", at_risk)
        curves.require_times(record, "plot_curve()")
        check_workers(n_jobs, progress)
        [fit] = self._solved("plot_curve()")
        found = curves.curves_to_draw(fit, survival, alpha, n_jobs, progress)
        return incidence.draw_curves(found, record.labels, alpha, at_risk, ax)
