"""Standard errors, intervals and tests for labelled parameters, on statsmodels' machinery."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.base.model import LikelihoodModelResults, Model

from drsurvey._typing import Floats
from drsurvey.exceptions import DataError
from drsurvey.postestimation.intervals import estimate_frame


class WaldResults(LikelihoodModelResults):
    """Results that consist of estimates, their covariance and degrees of freedom."""

    def __init__(self, model: Model, values: Floats, cov: Floats, df: float) -> None:
        names = list(model.data.param_names)
        super().__init__(model, pd.Series(values, index=names, copy=True), np.array(cov))
        self.df_resid, self.use_t = df, True

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a tidy table, with intervals at level ``1 - alpha``."""
        return estimate_frame(self.params, self.bse, self.df_resid, alpha, self.params.index)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return pd.Series(np.sqrt(np.diag(self.normalized_cov_params)), index=self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates divided by their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero."""
        return self.summary_frame()["p_value"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, with the limits in columns 0 and 1."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance of the estimates; with arguments, as in statsmodels."""
        if args or kwargs:
            return self._unlabelled().cov_params(*args, **kwargs)
        names = self.params.index
        return pd.DataFrame(self.normalized_cov_params, index=names, columns=names, copy=True)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, such as ``"ATE = 2"``."""
        return self._unlabelled().t_test(self._constraint(r_matrix), cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, such as ``"mean_treated = 130, mean_control = 125"``."""
        return self._unlabelled().wald_test(
            self._constraint(r_matrix), cov_p, invcov, use_f, df_constraints, scalar
        )

    def _constraint(self, hypothesis: Any) -> tuple[Floats, Floats]:
        try:
            constraint = DesignInfo(list(self.params.index)).linear_constraint(hypothesis)
        except (PatsyError, ValueError) as error:
            names = ", ".join(self.params.index)
            raise DataError(
                f"The hypothesis is not a linear constraint on {names}: {error}"
            ) from None
        return constraint.coefs, constraint.constants

    def _unlabelled(self) -> LikelihoodModelResults:
        # statsmodels' tests index the parameters by position.
        plain = LikelihoodModelResults(
            self.model, self.params.to_numpy(), self.normalized_cov_params, use_t=True
        )
        plain.df_resid = self.df_resid
        return plain

    @property
    def llf(self) -> float:
        """NaN: estimating equations have no likelihood."""
        return np.nan

    def wald_test_terms(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: the parameters are means, not the coefficients of terms."""
        raise NotImplementedError("The parameters are not terms of a formula: use wald_test().")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: the parameters are means, not the coefficients of terms."""
        raise NotImplementedError("The parameters are not terms of a formula: use t_test().")
