"""The figures of one fit's weights, penalties and comparators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from drsurvey.checks import check_workers
from drsurvey.estimation.solution import Solution
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DrawnResults:
    _record: Record

    def _rows(self, purpose: str) -> tuple[Analysis, Solution]:
        raise NotImplementedError

    def compare(self, *, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
        raise NotImplementedError

    def plot_balance(self, ax: Axes | None = None, max_terms: int = 60) -> Figure:
        """Draw :meth:`balance`, on `ax` if given. A band marks differences within 0.1.

        Of more than `max_terms` columns, it shows the least balanced before and after weighting.
        """
        from drsurvey.reporting.plots import weighting

        return weighting.plot_balance(self._record, ax, max_terms)

    def plot_overlap(self, *, progress: bool | None = None) -> Figure:
        """Draw the fitted probability of being in each arm, for its rows and for the population.

        Where the population has mass and the arm has no rows, the estimate is an extrapolation.
        """
        from drsurvey.reporting.plots import weighting

        with progress_bar(progress, "Drawing"):
            return weighting.plot_overlap(*self._rows("plot_overlap()"))

    def plot_covariates(
        self, variables: str | Sequence[str] | None = None, *, progress: bool | None = None
    ) -> Figure:
        """Draw the covariates' distributions in the sample, the survey and the population.

        `variables` names columns of both frames that the model uses; by default, the first 24.
        """
        from drsurvey.reporting.plots import covariates

        with progress_bar(progress, "Drawing"):
            return covariates.plot_covariates(self._rows("plot_covariates()")[0], variables)

    def plot_path(self) -> Figure:
        """Draw the cross-validated loss along each penalty's path, and the penalty chosen."""
        from drsurvey.reporting.plots import losses

        return losses.plot_path(self._record)

    def plot_compare(
        self,
        table: pd.DataFrame | None = None,
        ax: Axes | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Figure:
        """Draw a forest plot of :meth:`compare`, on `ax` if given.

        `table` is a frame that :meth:`compare` returned, or some of its rows. By default it is
        computed, with `n_jobs` and `progress`.
        """
        from drsurvey.reporting.plots import forest

        check_workers(n_jobs, progress)
        table = self.compare(n_jobs=n_jobs, progress=progress) if table is None else table
        return forest.plot_compare(self._record, table, ax)
