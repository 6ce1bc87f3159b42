"""Rubin's rules, and estimates that may come from one fit or from several imputations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from drsurvey._typing import Floats
from drsurvey.estimation.inference.estimates import Estimates, contrasted
from drsurvey.postestimation.intervals import estimate_frame


@dataclass(frozen=True)
class Rubin:
    """Estimates and their covariances, a row for each imputation."""

    values: Floats
    covs: Floats
    complete_df: float

    @property
    def between(self) -> Floats:
        """What the imputations' disagreement adds to the covariance of their mean."""
        m, spread = len(self.values), self.values - self.values.mean(axis=0)
        return (1 + 1 / m) * spread.T @ spread / (m - 1)

    @property
    def cov(self) -> Floats:
        return self.covs.mean(axis=0) + self.between

    @property
    def missing_share(self) -> Floats:
        return self.between.diagonal() / self.cov.diagonal()

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's degrees of freedom, which never exceed those of complete data."""
        share, complete = self.missing_share, self.complete_df
        observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
        return 1 / (share**2 / (len(self.values) - 1) + 1 / observed)

    @property
    def fmi(self) -> Floats:
        return self.missing_share + (1 - self.missing_share) * 2 / (self.df + 3)

    def of(self, contrasts: Floats) -> Rubin:
        """The same for linear combinations of the estimates."""
        covs = contrasts @ self.covs @ contrasts.T
        return Rubin(self.values @ contrasts.T, covs, self.complete_df)

    def frame(self, alpha: float, index: Any, use_t: bool) -> pd.DataFrame:
        estimate, std_err = self.values.mean(axis=0), np.sqrt(self.cov.diagonal())
        frame = estimate_frame(estimate, std_err, self.df, alpha, index, use_t=use_t)
        return frame.assign(df=self.df, fmi=self.fmi)


@dataclass(frozen=True)
class Answers:
    """One question's estimates from one fit, or from each imputation's and then pooled."""

    each: Sequence[Estimates]

    def _rubin(self, complete_df: float = np.nan) -> Rubin:
        values, covs = zip(*((e.values, e.cov) for e in self.each), strict=True)
        return Rubin(np.array(values), np.array(covs), complete_df)

    @property
    def values(self) -> Floats:
        return np.mean([estimates.values for estimates in self.each], axis=0)

    @property
    def cov(self) -> Floats:
        return self.each[0].cov if len(self.each) == 1 else self._rubin().cov

    def of(self, contrasts: Floats) -> Answers:
        return Answers([contrasted(estimates, contrasts) for estimates in self.each])

    def _only(self) -> tuple[float, float, float, float]:
        """The only estimate, its error, its degrees of freedom and its missing information."""
        value, std_err = self.values[0], np.sqrt(self.cov[0, 0])
        if not std_err > 0:
            return value, std_err, np.inf, 0.0
        df = float(np.mean([estimates.df for estimates in self.each]))
        if len(self.each) == 1:
            return value, std_err, df, 0.0
        rubin = self._rubin(df)
        return value, std_err, rubin.df[0], rubin.fmi[0]

    def apart(self, contrasts: Floats | None = None) -> Floats:
        """Estimates, errors, degrees of freedom and missing information: an array of each."""
        contrasts = np.eye(len(self.values)) if contrasts is None else contrasts
        return np.array([self.of(row[None])._only() for row in contrasts]).reshape(-1, 4).T

    def frame(
        self, alpha: float, index: Any, use_t: bool, contrasts: Floats | None = None
    ) -> pd.DataFrame:
        estimate, std_err, df, fmi = self.apart(contrasts)
        frame = estimate_frame(estimate, std_err, df, alpha, index, use_t=use_t).assign(df=df)
        return frame if len(self.each) == 1 else frame.assign(fmi=fmi)

    def all_zero(self, contrasts: Floats, use_t: bool) -> dict[str, float]:
        """Wald's test of independent contrasts, as F on the least of their degrees of freedom."""
        if not len(contrasts):
            return {"statistic": np.nan, "df_num": 0, "df_denom": np.nan, "p_value": np.nan}
        values, std_err, df, _ = self.apart(contrasts)
        correlation = contrasts @ self.cov @ contrasts.T / np.outer(std_err, std_err)
        t, q = values / std_err, len(contrasts)
        statistic = float(t @ np.linalg.pinv(correlation, hermitian=True) @ t / q)
        return {
            "statistic": statistic,
            "df_num": q,
            "df_denom": df.min() if use_t else np.inf,
            "p_value": stats.f.sf(statistic, q, df.min())
            if use_t
            else stats.chi2.sf(q * statistic, q),
        }
