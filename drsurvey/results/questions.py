"""What a reviewer asks of a fit: how far it can be trusted, and for whom it holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from drsurvey.checks import check_alpha, check_workers
from drsurvey.exceptions import DataError, warn
from drsurvey.fitted.solved import Solved
from drsurvey.postestimation.projection import effect_along, project
from drsurvey.postestimation.subgroups import Subgroups
from drsurvey.postestimation.trust.placebo import placebo_table
from drsurvey.postestimation.trust.sensitivity import HiddenCauses, expose
from drsurvey.postestimation.trust.yardsticks import measure_benchmarks
from drsurvey.progress import progress_bar
from drsurvey.results.bounded import SensitivityResults, chosen_effects
from drsurvey.results.projected import ProjectionResults
from drsurvey.results.wald import WaldResults
from drsurvey.study.study import refuse_margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OWN_MARGINS = "Fit each subgroup to margins of its own, or use survey=None."


def _callers_names() -> Mapping[str, Any]:
    """The names in the scope that called the method which calls this."""
    return EvalEnvironment.capture(2).namespace


class QuestionedResults(WaldResults):
    """The questions that one fit and pooled fits answer alike. All of them need the rows."""

    def effect(self, scale: str = "difference", alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def _solved(self, purpose: str) -> list[Solved]:
        """The fit, or each imputation's."""
        raise NotImplementedError

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: str | Sequence[str] | Mapping[str, Any] | None = None,
        null: float = 0.0,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> SensitivityResults:
        """Bound the bias from hidden causes of treatment and of selection into the sample.

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the hidden causes explain.
        cf_d : float
            Their share of the mean square of the weights that would allow for them.
        rho : float
            The correlation between what they add to the outcome and to the weights. 1 is the
            worst case.
        benchmark : str, list of str or dict, optional
            Variables or terms of the model whose own strength is to be measured, by fitting
            without them. Several are taken one by one, and then together. A dict names sets, as
            in ``{"labs": ["hdl", "iron"]}``.
        null : float
            The value that the robustness values are about.
        alpha : float
            Confidence limits are one-sided, each at level ``1 - alpha``.
        n_jobs, progress
            For the benchmarks' fits, as in :meth:`DRSurveyModel.fit`.

        Returns
        -------
        SensitivityResults
        """
        scenario, alpha = HiddenCauses(cf_y, cf_d, rho, null), check_alpha(alpha)
        check_workers(n_jobs, progress)
        fits = self._solved("sensitivity()")
        with progress_bar(progress, "Sensitivity"):
            benchmarks = measure_benchmarks(fits, benchmark, n_jobs, progress)
            effects, ratios = expose(fits, self.use_t), self._ratios(fits, alpha)
        return SensitivityResults(fits[0].record, scenario, effects, benchmarks, ratios, alpha)

    def _ratios(self, fits: Sequence[Solved], alpha: float) -> pd.DataFrame | None:
        """The ratios of the means, if the outcome is of a kind that has E-values."""
        record, n_effects = fits[0].record, len(fits[0].effect_names)
        means = np.array([fit.record.inference.estimates.values[n_effects:] for fit in fits])
        is_rate = record.labels.measure.kind == "rate"
        has_ratio = record.binary_outcome or is_rate or record.spec.family != "gaussian"
        return self.effect("ratio", alpha) if has_ratio and means.size and means.min() > 0 else None

    def plot_sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        *,
        benchmark: str | Sequence[str] | Mapping[str, Any] | None = None,
        null: float = 0.0,
        alpha: float = 0.05,
        limit: bool = False,
        effect: str | None = None,
        ax: Axes | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Figure:
        """Draw contours of the bound that faces `null`, with the benchmarks among them.

        The arguments are those of :meth:`sensitivity` and of its result's ``plot``.
        """
        self._solved("plot_sensitivity()")
        found = self.sensitivity(
            cf_y,
            cf_d,
            rho,
            benchmark=benchmark,
            null=null,
            alpha=alpha,
            n_jobs=n_jobs,
            progress=progress,
        )
        return found.plot(ax, limit=limit, effect=effect)

    def placebo(
        self,
        variables: str | Sequence[str] | Mapping[str, Any],
        alpha: float = 0.05,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate from the sample some means that the survey knows, and test the difference.

        A difference beyond chance shows that the terms do not explain who is in the sample, or
        that the frames measure the variable differently.

        Parameters
        ----------
        variables : str, list of str or dict
            Columns of both frames, or expressions such as ``"I(bmi >= 30)"``, that the model's
            columns do not span. A dict gives each name a pair of arrays, the sample's and the
            survey's.
        alpha : float
            Intervals are at level ``1 - alpha``.
        n_jobs, progress
            As in :meth:`DRSurveyModel.fit`. Each row is a fit.

        Returns
        -------
        DataFrame
            A row for each variable, or each level. ``sample`` is the plain mean, ``adjusted`` the
            doubly robust one and ``survey`` the survey's own. ``std_err``, the interval,
            ``p_value`` and ``df`` are those of ``difference``, adjusted less survey. ``survey_sd``
            is the population's standard deviation.
        """
        check_workers(n_jobs, progress)
        fits, caller = self._solved("placebo()"), _callers_names()
        return placebo_table(fits, variables, caller, alpha, self.use_t, n_jobs, progress)

    def plot_placebo(
        self,
        variables: Any,
        ax: Axes | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Figure:
        """Draw each placebo's difference from the survey, before and after adjustment.

        `variables` are those of :meth:`placebo`, or the frame that it returned.
        """
        from drsurvey.reporting.plots import forest

        check_workers(n_jobs, progress)
        if not isinstance(variables, pd.DataFrame):
            fits, caller = self._solved("plot_placebo()"), _callers_names()
            variables = placebo_table(fits, variables, caller, 0.05, self.use_t, n_jobs, progress)
        return forest.plot_placebo(variables, ax)

    def projection(self, formula: str, *, progress: bool | None = None) -> ProjectionResults:
        """The population's best linear summary of the individual effect, in some terms.

        It is the least-squares fit of the effect, were that known for everyone, and is doubly
        robust. Without a treatment it summarises the outcome. Variances come from the sandwich.

        Parameters
        ----------
        formula : str
            ``"~ terms"``, in variables of both frames. ``"~ 1"`` gives the average effect, and
            ``"~ 0 + sex"`` that of each subgroup.
        progress : bool, optional
            As in :meth:`DRSurveyModel.fit`.

        Returns
        -------
        ProjectionResults
        """
        fits = self._solved("projection()")
        refuse_margins(fits[0].analysis.study, "projection()", _OWN_MARGINS)
        with progress_bar(progress, "Projecting"):
            found = project(fits, formula, _callers_names())
        warn(found.notes)
        return ProjectionResults(found, fits[0].record, self.use_t)

    def plot_effect(
        self,
        variable: str,
        df: int | None = None,
        alpha: float = 0.05,
        *,
        effect: str | None = None,
        ax: Axes | None = None,
        progress: bool | None = None,
    ) -> Figure:
        """Draw the effect along one column of both frames, with pointwise and simultaneous bands.

        Parameters
        ----------
        variable : str
            A number is drawn over the middle 95% of the population. Labels, and a number with
            at most six values, get an estimate for each.
        df : int, optional
            The curve is the :meth:`projection` on ``bs(variable, df=4)`` unless this says
            otherwise. 1 is a straight line.
        alpha : float
            Both bands are at level ``1 - alpha``.
        effect : str, optional
            One of several effects. By default each has a panel.
        ax : matplotlib Axes, optional
        progress : bool, optional
            As in :meth:`DRSurveyModel.fit`.
        """
        from drsurvey.reporting.plots import modifiers

        fits = self._solved("plot_effect()")
        refuse_margins(fits[0].analysis.study, "plot_effect()", _OWN_MARGINS)
        names = fits[0].effect_names
        shown = chosen_effects(names, effect)
        with progress_bar(progress, "Projecting"):
            found, grid, are_levels = effect_along(fits, variable, df)
        warn(found.notes)
        z = found.recipe.build(grid)[0]
        curves = {name: found.at(z, names.index(name), alpha, self.use_t) for name in shown}
        return modifiers.plot_modifier(
            fits[0].record, grid[variable], are_levels, curves, self.params, alpha, ax
        )

    def subgroups(
        self, by: Any, alpha: float = 0.05, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """The population effect, or mean, within each level of a column of both frames.

        Each estimate has its own residual correction, and so is doubly robust itself. Variances
        come from the sandwich whatever the fit's ``cov_type``, each with its own ``df``.
        ``p_equal`` is the p-value of :meth:`subgroup_test`. With several effects, the index is
        the level and then the effect.
        """
        return Subgroups(self._solved("subgroups()"), by, progress).frame(alpha, self.use_t)

    def subgroup_test(self, by: Any, *, progress: bool | None = None) -> pd.DataFrame:
        """Wald's test that the effect is the same in all of :meth:`subgroups`.

        Returns
        -------
        DataFrame
            The F ``statistic``, ``df_num``, ``df_denom`` and ``p_value``. Several effects have a
            row each, and a last one, ``"all"``, for the joint test.
        """
        found = Subgroups(self._solved("subgroup_test()"), by, progress)
        if len(found.levels) < 2:
            raise DataError(
                "There is only one subgroup, so none to compare. Choose another column."
            )
        return found.tests(self.use_t)

    def plot_subgroups(
        self, by: Any, alpha: float = 0.05, ax: Axes | None = None, *, progress: bool | None = None
    ) -> Figure:
        """Draw a forest plot of :meth:`subgroups`, for one column or for each of a list."""
        from drsurvey.reporting.plots import forest

        fits = self._solved("plot_subgroups()")
        is_list = isinstance(by, list | tuple) and by and all(isinstance(one, str) for one in by)
        with progress_bar(progress, "Subgroups"):
            found = [Subgroups(fits, one, progress) for one in (by if is_list else [by])]
        tables = [subgroups.frame(alpha, self.use_t) for subgroups in found]
        overall = self.summary_frame(alpha).loc[fits[0].effect_names]
        return forest.plot_subgroups(fits[0].record, overall, tables, ax)
