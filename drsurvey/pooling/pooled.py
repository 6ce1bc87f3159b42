"""The results of several imputations, by Rubin's rules."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
from drsurvey.checks import check_flag, check_workers
from drsurvey.exceptions import DataError, Note, warn
from drsurvey.fitted.record import Record
from drsurvey.fitted.solved import Solved
from drsurvey.pooling.alike import SETTINGS, doubt_pooling, refuse_unlike
from drsurvey.postestimation import curves
from drsurvey.postestimation.intervals import from_logs
from drsurvey.postestimation.rubin import Rubin
from drsurvey.postestimation.scales import on_scale
from drsurvey.progress import progress_bar
from drsurvey.reporting import summary
from drsurvey.reporting.formatting import measured
from drsurvey.reporting.tables import Summary, TextTable
from drsurvey.results import DRSurveyResults
from drsurvey.results.questions import QuestionedResults


class PooledResults(QuestionedResults):
    """Fits to imputed data sets, combined by :func:`pool`.

    It has the ``params``, ``bse``, ``pvalues``, ``conf_int()``, ``cov_params()`` and tests of a
    single fit. Each parameter, and each hypothesis of ``t_test``, has its own degrees of freedom.
    ``wald_test`` takes the least of its hypotheses'.

    Subgroups, projections, placebos and sensitivity bounds are pooled by Rubin's rules too, as
    long as every fit has its rows. A pickle of pooled results holds none.

    Attributes
    ----------
    df, fmi : Series
        For each parameter, Barnard and Rubin's degrees of freedom and the fraction of missing
        information.
    df_resid : float
        The first parameter's degrees of freedom.
    n_imputations : int
    use_t : bool
        False for normal intervals and tests. It starts as False if it is so in every fit.
    """

    def __init__(self, fits: list[DRSurveyResults], notes: list[Note]) -> None:
        records = [fit._record for fit in fits]
        estimates = [record.inference.estimates for record in records]
        rubin = Rubin(
            np.array([e.values for e in estimates]),
            np.array([e.cov for e in estimates]),
            float(np.mean([e.df for e in estimates])),
        )
        model = fits[0].model._assemble(records[0].labels, records[0].spec)
        use_t = any(fit.use_t for fit in fits)
        super().__init__(model, rubin.values.mean(axis=0), rubin.cov, float(rubin.df[0]), use_t)
        self._rubin = rubin
        self._fits = [DRSurveyResults(model, record, None) for record in records]
        self._given: list[DRSurveyResults] = fits
        self._notes = notes + _notes_of_fits(records)
        self.df = pd.Series(rubin.df, index=self.params.index)
        self.fmi = pd.Series(rubin.fmi, index=self.params.index)
        self.n_imputations, self.nobs = len(fits), min(fit.nobs for fit in fits)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_given": self._fits}

    def _solved(self, purpose: str) -> list[Solved]:
        if any(fit._solution is None for fit in self._given):
            raise DataError(
                f"{purpose} needs the rows of data of every fit, and these pooled results lack "
                "them. Pool fits that have their rows, or that were saved with remove_data=False."
            )
        return [solved for fit in self._given for solved in fit._solved(purpose)]

    @property
    def _records(self) -> list[Record]:
        return [fit._record for fit in self._fits]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a tidy table, with the columns ``df`` and ``fmi`` too."""
        return self._rubin.frame(alpha, self.params.index, self.use_t)

    def effect(
        self, scale: str = "difference", alpha: float = 0.05, *, pairwise: bool = False
    ) -> pd.DataFrame:
        """The effect as a ``"difference"``, a ``"ratio"`` or an ``"odds_ratio"`` of the means.

        Ratios are pooled on the log scale. Their ``std_err`` is on their own scale. With more than
        two arms there is a row for each against the reference or, if `pairwise`, for each pair.
        """
        pairwise = check_flag("pairwise", pairwise)
        each = [on_scale(record, scale, alpha, pairwise) for record in self._records]
        values, std_err = (np.array([one[key] for one in each]) for key in ("estimate", "std_err"))
        if scale != "difference":
            values, std_err = np.log(values), std_err / values
        variances = np.array([np.diag(np.square(row)) for row in std_err])
        rubin = Rubin(values, variances, self._rubin.complete_df)
        frame = rubin.frame(alpha, each[0].index, self.use_t)
        return frame if scale == "difference" else from_logs(frame)

    def predict(
        self, exog: Any = None, which: Any = None, *, progress: bool | None = None
    ) -> pd.Series | pd.DataFrame:
        """The mean of the fits' predictions for new data; see :meth:`DRSurveyResults.predict`."""
        if exog is None:
            raise DataError(
                "Pooled results hold no rows to predict for: each fit had its own. Pass the "
                "data, as in pooled.predict(new_data)."
            )
        with progress_bar(progress, "Predicting"):
            each = [fit.predict(exog, which) for fit in self._fits]
        return each[0] * 0 + np.mean(each, axis=0)

    def curve(
        self,
        times: Any = None,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The fits' :meth:`~DRSurveyResults.curve`, pooled at each time. It needs their rows."""
        fits = self._solved("curve()")
        curves.require_times(fits[0].record, "curve()")
        check_workers(n_jobs, progress)
        each = curves.over_time(fits, times, alpha, n_jobs, progress)
        return curves.pool_curves(each, self._rubin.complete_df, alpha, self.use_t)

    def plot_curve(self, *args: Any, **kwargs: Any) -> None:
        """Not available: draw the columns of :meth:`curve`."""
        raise DataError(
            "plot_curve() does not apply to pooled fits. Draw the columns of pooled.curve(times)."
        )

    def _df_of(self, contrasts: Floats) -> Any:
        return self._rubin.of(contrasts).df

    def _title(self) -> str:
        first = self._records[0]
        return (
            f"{summary.estimand(first.labels, first.spec)}, over {self.n_imputations} imputations"
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The pooled estimates, what the missing data cost each, and the fits' notes."""
        frame, rubin, first = self.summary_frame(alpha), self._rubin, self._records[0]
        unit = frame["std_err"].min()
        within = np.sqrt(rubin.covs.mean(axis=0).diagonal())
        between = rubin.values.std(axis=0, ddof=1)
        rows = [
            [name, measured(w, unit), measured(b, unit), f"{df:,.1f}", f"{fmi:.3f}"]
            for name, w, b, df, fmi in zip(
                frame.index, within, between, rubin.df, rubin.fmi, strict=True
            )
        ]
        header = ["", "std err within", "std dev between", "df", "missing information"]
        facts = summary.model_facts(first.labels, first.spec)
        for name, describe in SETTINGS.items():
            facts.append((name, "; ".join(dict.fromkeys(map(describe, self._records)))))
        tables = [
            summary.estimates_table(frame, alpha, self._title(), self.use_t),
            TextTable(rows, header, "Rubin's rules"),
            TextTable([*facts, ("Design", first.design)], title="Model, data and fits"),
        ]
        return Summary(tables, summary.note_texts(summary.assumptions(first.labels) + self._notes))

    def _brief(self) -> Summary:
        return summary.brief(self.summary_frame(), self._title(), self._notes, self.use_t)

    def remove_data(self) -> None:
        """Drop what :meth:`DRSurveyResults.remove_data` would. The fits given keep their rows."""
        self._given = self._fits
        for fit in self._fits:
            fit.remove_data()
        self._notes = doubt_pooling(self._records) + _notes_of_fits(self._records)

    def save(self, *args: Any, **kwargs: Any) -> None:
        """Not available: save the fits, and pool them again after loading."""
        raise DataError("Pooled results are not saved. Save each fit, and pool the loaded fits.")

    @classmethod
    def load(cls, *args: Any, **kwargs: Any) -> PooledResults:
        """Not available: load the fits, and pool them."""
        raise DataError(
            "Pooled results are not kept in files. Save each fit, and use "
            "drs.pool([drs.load(path) for path in paths])."
        )


def pool(fits: Iterable[DRSurveyResults]) -> PooledResults:
    """Combine fits of one model to several imputations of the data, by Rubin's rules.

    Parameters
    ----------
    fits : iterable of DRSurveyResults
        Two or more. They may be loaded from files, and need rows only for the questions that do.

    Returns
    -------
    PooledResults
        With ``params``, ``bse``, ``conf_int()``, ``df``, ``fmi``, ``summary()``,
        ``summary_frame()``, ``effect()`` and ``predict()``.

    Raises
    ------
    DataError
        If the fits differ in their outcome, measure, horizon, cause, arms, terms,
        working models or target.

    Examples
    --------
    >>> import drsurvey as drs
    >>> sample, survey = drs.datasets.make_example()
    >>> design = drs.SurveyDesign(survey, weights="weight", strata="stratum", psu="psu")
    >>> fits = []
    >>> for seed in range(3):
    ...     completed = sample.copy()
    ...     completed.loc[:99, "hdl"] = sample["hdl"].sample(100, random_state=seed).to_numpy()
    ...     model = drs.DRSurveyModel.from_formula(
    ...         "sbp ~ age + hdl", completed, treatment="severe_obesity", survey=design
    ...     )
    ...     fits.append(model.fit())
    >>> drs.pool(fits).n_imputations
    3
    """
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    for fit in fits:
        if not isinstance(fit, DRSurveyResults):
            raise DataError(
                f"pool() takes a list of the results of fit(), and was given {type(fit).__name__}."
            )
    if len(fits) < 2:
        raise DataError(
            f"pool() needs at least two fits, one to each imputed data set, and has {len(fits)}."
        )
    refuse_unlike(fits)
    notes = doubt_pooling([fit._record for fit in fits])
    warn(notes)
    return PooledResults(fits, notes)


def _notes_of_fits(records: list[Record]) -> list[Note]:
    """The first of each set of notes that differ only in their figures, and how many had one."""
    alike: dict[str, dict[int, Note]] = defaultdict(dict)
    for position, record in enumerate(records):
        for note in record.all_notes:
            alike[re.sub(r"(?<![\w\[])[-+]?\d[\d.,]*", "", note.text)].setdefault(position, note)
    notes = []
    for found in alike.values():
        note = next(iter(found.values()))
        notes.append(Note(f"{note.text} (In {len(found)} of {len(records)} fits.)", note.category))
    return notes
