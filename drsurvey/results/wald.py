"""Standard errors, intervals and tests for labelled parameters, on statsmodels' machinery."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.base.model import LikelihoodModelResults, Model

from drsurvey._typing import Floats
from drsurvey.checks import check_flag, is_number
from drsurvey.exceptions import DataError
from drsurvey.postestimation.intervals import estimate_frame
from drsurvey.reporting.tables import Printed


def _one_of(**given: Any) -> None:
    if all(value is not None for value in given.values()):
        ignored, used = given
        raise DataError(f"{ignored} has no effect when {used} is given. Leave one of them out.")


class WaldResults(Printed, LikelihoodModelResults):
    """Results that consist of estimates, their covariance and degrees of freedom."""

    def __init__(self, model: Model, values: Floats, cov: Floats, df: float, use_t: bool) -> None:
        names = list(model.data.param_names)
        super().__init__(model, pd.Series(values, index=names, copy=True), np.array(cov))
        self.df_resid, self._use_t = df, use_t

    def initialize(self, model: Model, params: pd.Series) -> None:
        # statsmodels' own takes any keyword, and drops it.
        super().initialize(model, params)

    @property
    def use_t(self) -> bool:
        """True for t intervals and tests. Set it to False for normal ones, in every table.

        Those are too narrow when the degrees of freedom are few. ``f_test`` stays an F test.
        """
        return self._use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        as_flag = bool(value) if isinstance(value, int) and value in (0, 1) else value
        self._set_use_t(check_flag("use_t", as_flag))

    def _set_use_t(self, use_t: bool) -> None:
        self._use_t = use_t

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a tidy table, with intervals at level ``1 - alpha``."""
        params = self.params
        return estimate_frame(
            params, self.bse, self.df_resid, alpha, params.index, use_t=self.use_t
        )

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

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates; with arguments, as in statsmodels."""
        if all(given is None for given in (r_matrix, column, scale, cov_p, other)):
            names = self.params.index
            return pd.DataFrame(self.normalized_cov_params, index=names, columns=names, copy=True)
        _one_of(scale=scale, cov_p=cov_p)
        if column is not None and np.isin(np.array(column, object), self.params.index).all():
            column = pd.Series(range(len(self.params)), self.params.index)[column]
        return self._unlabelled().cov_params(
            self._in_order(r_matrix), column, scale, self._cov(cov_p), self._in_order(other)
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time, such as ``"ATE = 2"``."""
        constraint = self._constraint(r_matrix)
        plain = self._unlabelled(np.squeeze(self._df_of(constraint[0]))[()])
        return plain.t_test(constraint, cov_p=self._cov(cov_p), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly, such as ``"mean_treated = 130, mean_control = 125"``.

        By default it tests that all effects are zero.
        """
        if r_matrix is None:
            if len(self.params) == 1:
                raise DataError(
                    "With treatment=None there is no effect to test. Give a hypothesis, as in "
                    "wald_test('mean = 120')."
                )
            r_matrix = np.eye(len(self.params) // 2, len(self.params))
        _one_of(cov_p=cov_p, invcov=invcov)
        if df_constraints is not None and not (is_number(df_constraints) and df_constraints > 0):
            raise DataError(f"df_constraints must be a positive number, not {df_constraints!r}.")
        constraint = self._constraint(r_matrix)
        plain = self._unlabelled(np.min(self._df_of(constraint[0])))
        return plain.wald_test(constraint, self._cov(cov_p), invcov, use_f, df_constraints, scalar)

    def _df_of(self, contrasts: Floats) -> Any:
        """The degrees of freedom of linear combinations: one number, or one for each."""
        return self.df_resid

    def _in_order(self, values: Any) -> Any:
        """Columns labelled with the parameters' names go by name, where statsmodels counts."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            return values
        labels, names = values.axes[-1], list(self.params.index)
        if not labels.isin(names).any():
            return values.to_numpy()
        if len(labels) != len(names) or set(labels) != set(names):
            raise DataError(
                f"The labels {list(labels)} are not the parameters' names. Give each of "
                f"{', '.join(names)} once."
            )
        return values[names].to_numpy()

    def _cov(self, cov_p: Any) -> Floats | None:
        if isinstance(cov_p, pd.DataFrame):
            return self._in_order(pd.DataFrame(self._in_order(cov_p).T, columns=cov_p.index)).T
        return cov_p

    def _constraint(self, hypothesis: Any) -> tuple[Floats, Floats]:
        if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
            hypothesis = self._in_order(hypothesis[0]), hypothesis[1]
        hypothesis = self._in_order(hypothesis)
        try:
            constraint = DesignInfo(list(self.params.index)).linear_constraint(hypothesis)
        except (PatsyError, ValueError) as error:
            names = ", ".join(self.params.index)
            raise DataError(
                f"The hypothesis is not a linear constraint on {names}: {error}"
            ) from None
        return constraint.coefs, constraint.constants

    def _unlabelled(self, df: Any = None) -> LikelihoodModelResults:
        # statsmodels' tests index the parameters by position.
        plain = LikelihoodModelResults(
            self.model, self.params.to_numpy(), self.normalized_cov_params, use_t=self.use_t
        )
        plain.df_resid = df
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
