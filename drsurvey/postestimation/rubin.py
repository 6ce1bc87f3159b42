"""Rubin's rules."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Floats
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
