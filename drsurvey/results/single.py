"""The results: they hold a fit and hand questions on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drsurvey.checks import check_flag, check_workers, read_seed
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import DataError, warn
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.fit_arguments import read_cov_kwds
from drsurvey.fitted.record import Record
from drsurvey.fitted.solved import Solved
from drsurvey.postestimation import comparison, prediction
from drsurvey.postestimation.scales import on_scale
from drsurvey.postestimation.trimming import trim
from drsurvey.progress import progress_bar
from drsurvey.reporting import summary
from drsurvey.reporting.tables import Summary
from drsurvey.results.drawn import DrawnResults
from drsurvey.results.files import read_fit, shareable, write_fit
from drsurvey.results.questions import QuestionedResults
from drsurvey.results.timed import TimedResults
from drsurvey.storage import archive

if TYPE_CHECKING:
    from drsurvey.model import DRSurveyModel


class DRSurveyResults(QuestionedResults, TimedResults, DrawnResults):
    """A fitted :class:`DRSurveyModel`.

    Attributes
    ----------
    params : Series
        ``ATE``, ``mean_treated`` and ``mean_control``; or ``mean`` without a treatment. With more
        than two arms, ``ATE[level]`` against the reference for each other level, and then
        ``mean[level]`` for all.
    coefs, selected : DataFrame
        For each design column and working model, the coefficient on the user's scale and whether
        the penalty chose it. The intercept and the terms in ``keep`` count as chosen.
    lam : tuple of float or None
        The penalties of the weighting and the outcome models. With ``sample_only`` there are
        four: selection, treatment, outcome and projection. None without a penalty. Passed back
        as ``lam``, they repeat the fit, with the default tuning's ridge if it had that.
    hazards : DataFrame or None
        For a time to an event, the Cox models' log hazard ratios: a column for each arm's
        censoring, and for each of its events by their status.
    converged : bool
        Always True, since a fit that does not converge raises :class:`ConvergenceError`.
    nobs, nobs_survey : int
        Rows used of the sample and of the survey, which has none for margins or survey=None.
    df_resid : float
        Satterthwaite's degrees of freedom for the effect, or the least of several effects'.
        They are used for all parameters.
    cov_type : str
    cov_kwds : dict
        The variance's settings and, for the bootstrap, ``n_failed``.
    """

    model: DRSurveyModel

    def __init__(self, model: DRSurveyModel, record: Record, solution: Solution | None) -> None:
        inference = record.inference
        estimates = inference.estimates
        super().__init__(model, estimates.values, estimates.cov, estimates.df, record.use_t)
        self._record, self._solution = record, solution
        self.coefs, self.selected = record.coefs.copy(), record.selected.copy()
        self.lam = tuple(block.lam for block in record.blocks) if record.options.penalty else None
        self.hazards = None if record.hazards is None else record.hazards.copy()
        self.converged = True
        self.nobs, self.nobs_survey = record.nobs, record.n_survey * record.has_survey_rows
        self.cov_type, self.cov_kwds = inference.cov_type, dict(inference.settings)
        if inference.n_failed is not None:
            self.cov_kwds["n_failed"] = inference.n_failed

    def _set_use_t(self, use_t: bool) -> None:
        self._use_t, self._record = use_t, replace(self._record, use_t=use_t)

    def _rows(self, purpose: str) -> tuple[Analysis, Solution]:
        analysis = self.model._rows(purpose)
        assert self._solution is not None
        return analysis, self._solution

    def _solved(self, purpose: str) -> list[Solved]:
        return [Solved(*self._rows(purpose), self._record)]

    def _brief(self) -> Summary:
        title = summary.estimand(self._record.labels, self._record.spec)
        return summary.brief(self.summary_frame(), title, self._record.all_notes, self.use_t)

    def summary(self, alpha: float = 0.05, models: bool = False) -> Summary:
        """The estimates, the data and settings behind them, the weights, and every note.

        Parameters
        ----------
        alpha : float
            Intervals are at level ``1 - alpha``.
        models : bool
            Add the working models' coefficients.

        Returns
        -------
        Summary
            It prints as text. As in statsmodels it has ``as_text()``, ``as_html()``,
            ``as_latex()`` (for the booktabs package), ``as_csv()`` and ``tables``.
        """
        models = check_flag("models", models)
        return summary.summarise(self._record, self.summary_frame(alpha), alpha, models)

    def balance(self) -> pd.DataFrame:
        """Each arm's standardised mean differences from the population.

        A difference is the arm's mean minus the population's, over the population's standard
        deviation. For sample-only columns the population is the sample weighted by one over the
        probability of selection.

        Returns
        -------
        DataFrame
            A row for each design column but the intercept. The columns are ``treated_before``,
            ``treated_after``, ``control_before`` and ``control_after`` weighting; without a
            treatment, ``sample_before`` and ``sample_after``. More than two arms go by their
            levels.
        """
        return self._record.diagnostics.balance.copy()

    def diagnostics(self) -> pd.DataFrame:
        """The weights, the overlap and the convergence, in a row for each arm.

        Returns
        -------
        DataFrame
            ``nobs``
                Rows used.
            ``ess``
                Kish's effective sample size of the weights.
            ``weight_ratio``
                The sum of the weights over that of the survey's weights.
            ``top1_share``, ``top5_share``
                The share of the weight in the heaviest row, and in the heaviest five.
            ``uncovered``
                The population's share that is less likely to be in the arm than any of its rows.
            ``max_smd_before``, ``max_smd_after``
                The largest absolute differences in :meth:`balance`.
            ``residual``
                How far the fit's equations are from holding, at most; the same for each arm.
        """
        return self._record.diagnostics.arms.copy()

    @property
    def weights(self) -> pd.Series:
        """How many of the population each sample row stands for, within its arm.

        With ``freq_weights`` that is the total over the row's people.
        """
        analysis, solution = self._rows("weights")
        weights, first = analysis.weights(solution), analysis.study.first_copies
        weights = weights if isinstance(first, slice) else np.add.reduceat(weights, first)
        return pd.Series(weights, index=analysis.study.index[first], name="weight")

    def predict(
        self, exog: Any = None, which: Any = None, *, progress: bool | None = None
    ) -> pd.Series | pd.DataFrame:
        """Predictions of the working models.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data, with the variables of the formulas. The default is the sample's rows used.
        which : {"effect", "treated", "control", "selection", "propensity", "mean"}
            The difference of the arms' expected outcomes (the default), either of them, the
            probability of being in the sample, or that of treatment within it. Without a
            treatment there are only "mean" (then the default) and "selection". With more than two
            arms, "effect", "mean" and "propensity" give a frame with a column for each, and a
            level gives its arm's expected outcome.
        progress : bool, optional
            As in :meth:`DRSurveyModel.fit`.
        """
        study = self._rows("predict() without new data")[0].study if exog is None else None
        with progress_bar(progress, "Predicting"):
            return prediction.predict(self._record, study, exog, which)

    def get_robustcov_results(
        self,
        cov_type: str = "sandwich",
        *,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **kwds: Any,
    ) -> DRSurveyResults:
        """The same fit with another variance.

        ``kwds`` are the ``cov_kwds`` of :meth:`DRSurveyModel.fit`: ``leverage`` or ``n_boot``.
        The bootstrap uses the fit's seed unless ``rng`` gives another.
        """
        settings = read_cov_kwds(cov_type, kwds)
        check_workers(n_jobs, progress)
        seed = self._record.options.seed if rng is None else read_seed(rng)
        analysis, solution = self._rows("get_robustcov_results()")
        with progress_bar(progress, "Variance"):
            inference = analysis.infer(
                solution, cov_type, settings, seed=seed, n_jobs=n_jobs, progress=progress
            )
        warn(inference.notes)
        return type(self)(self.model, replace(self._record, inference=inference), solution)

    def trimmed(
        self,
        threshold: float | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> DRSurveyResults:
        """A new fit, with the same settings, for the part of the population that all arms cover.

        Both frames lose the rows whose weights, summed over the arms, would exceed a threshold.
        The summary says what share of the population is left, and how it differs.

        Parameters
        ----------
        threshold : float, optional
            By default the one that leaves the least variance, after Crump, Hotz, Imbens and
            Mitnik (2009). If the new fit still warns of overlap, that cut is repeated on its
            weights until it settles. A number makes a single cut.
        n_jobs, progress
            As in :meth:`DRSurveyModel.fit`.
        """
        check_workers(n_jobs, progress)
        (whole, solution), inference = self._rows("trimmed()"), self._record.inference
        with progress_bar(progress, "Trimming"):
            analysis, options = trim(whole, solution, self._record.options, threshold)
        warn(note for note in analysis.study.notes if note not in whole.study.notes)
        model = self.model._of(analysis)
        with progress_bar(progress, "Standardising"):
            results = model._fit(options, inference.cov_type, inference.settings, n_jobs, progress)
        results.use_t = self.use_t
        return results

    def effect(
        self, scale: str = "difference", alpha: float = 0.05, *, pairwise: bool = False
    ) -> pd.DataFrame:
        """The effect as a ``"difference"``, a ``"ratio"`` or an ``"odds_ratio"`` of the means.

        A ratio's interval and its p-value, against 1, are made on the log scale. Its ``std_err``
        is on the ratio's own scale. Both ratios are marginal: they compare population means.
        With more than two arms there is a row for each against the reference or, if `pairwise`,
        for each pair. The p-values are not adjusted for their number.
        """
        return on_scale(self._record, scale, alpha, check_flag("pairwise", pairwise))

    def compare(
        self,
        survey_outcomes: bool = False,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The paper's estimators on the same data, a row for each.

        The last row is the main estimator: this fit if it is penalised, else the default one. The
        others have plain sandwich errors. One that fails has NaN, and its ``note`` says why.
        With more than two arms the rows repeat for each ``effect``.

        Parameters
        ----------
        survey_outcomes : bool
            Add the estimators from the survey alone, which must then hold treatment and outcome.
        alpha : float
            Intervals are at level ``1 - alpha``.
        n_jobs, progress
            As in :meth:`DRSurveyModel.fit`. Each row is a fit.
        """
        check_workers(n_jobs, progress)
        analysis, record = self._rows("compare()")[0], self._record
        with progress_bar(progress, "Comparing"):
            return comparison.compare(analysis, record, survey_outcomes, alpha, n_jobs, progress)

    def remove_data(self) -> None:
        """Drop the rows of data from these results, so that a pickle of them holds none.

        ``self.model`` becomes a model without rows. The model that was fitted keeps its own. The
        pickle also leaves out the formulas' large constants, and functions that refer to any.
        """
        self.model = self.model._assemble(self._record.labels, self._record.spec)
        self._record, self._solution = shareable(self._record), None

    def save(
        self, path: archive.File, remove_data: bool = True, *, progress: bool | None = None
    ) -> None:
        """Write the fit to a file that :func:`load` reads, in this and every later release.

        Parameters
        ----------
        path : str, path or binary file
            An existing file is replaced only once the new one is whole.
        remove_data : bool
            False also writes the rows used, of the variables used, so that weights, other
            variances and every plot work after loading. These results keep their rows either way.
        progress : bool, optional
            As in :meth:`DRSurveyModel.fit`.

        Warns
        -----
        DataWarning
            If the file has no rows, but the coefficients of a level that a few people have.
        """
        remove_data = check_flag("remove_data", remove_data)
        rows = None if remove_data else self._rows("save(remove_data=False)")
        with progress_bar(progress, "Saving"):
            write_fit(path, self._record, rows)

    @classmethod
    def load(
        cls,
        path: archive.File,
        namespace: Mapping[str, Any] | None = None,
        *,
        progress: bool | None = None,
    ) -> DRSurveyResults:
        """Read a fit that :meth:`save` wrote. The same as :func:`drsurvey.load`."""
        from drsurvey.model import DRSurveyModel

        if namespace is not None and not isinstance(namespace, Mapping):
            raise DataError("namespace must be a dict from names to functions, such as globals().")
        with progress_bar(progress, "Loading"):
            record, rows = read_fit(path, namespace)
        if rows is None:
            return cls(DRSurveyModel._assemble(record.labels, record.spec), record, None)
        return cls(DRSurveyModel._of(rows[0]), record, rows[1])


def load(
    path: archive.File, namespace: Mapping[str, Any] | None = None, *, progress: bool | None = None
) -> DRSurveyResults:
    """Read a fit that :meth:`DRSurveyResults.save` wrote.

    Loading runs no code from the file. A formula is code, however, and ``predict`` on new data
    runs it, as does ``compare(survey_outcomes=True)``: call those only on files that you trust.

    Parameters
    ----------
    path : str, path or binary file
    namespace : dict, optional
        Your own functions, modules and large constants that the formulas use, by name. patsy's
        functions and ``np`` are known.
    progress : bool, optional
        As in :meth:`DRSurveyModel.fit`.

    Raises
    ------
    DataError
        If the file is cut short, damaged, of another kind, or from a newer release.

    Examples
    --------
    >>> import io
    >>> import drsurvey as drs
    >>> sample, survey = drs.datasets.make_example()
    >>> design = drs.SurveyDesign(survey, weights="weight", strata="stratum", psu="psu")
    >>> results = drs.DRSurveyModel.from_formula(
    ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=design
    ... ).fit()
    >>> file = io.BytesIO()
    >>> results.save(file)
    >>> drs.load(file).params.equals(results.params)
    True
    """
    return DRSurveyResults.load(path, namespace, progress=progress)
