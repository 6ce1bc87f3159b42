"""The base of the result classes: Wald intervals and tests, computed by statsmodels."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from statsmodels.base.model import LikelihoodModelResults, Model

from drsurvey._typing import Floats
from drsurvey.checks import check_flag, is_number
from drsurvey.estimation.inference.estimates import Covariance, Estimates
from drsurvey.exceptions import DataError
from drsurvey.postestimation.estimates import PooledEstimates, clip_limits, estimate_frame
from drsurvey.reporting.tables import Printed

_NOT_TERMS = "The parameters are not terms of a formula"


def unavailable(message: str, error: type[Exception] = DataError) -> Any:
    """A method that only raises, to replace one that is inherited but does not apply."""

    def method(*args: Any, **kwargs: Any) -> NoReturn:
        raise error(message)

    method.__doc__ = f"Not available. {message}"
    return method


def _check_not_both(**given: Any) -> None:
    if all(value is not None for value in given.values()):
        ignored, used = given
        raise DataError(f"{ignored} has no effect when {used} is given. Leave one of them out.")


class WaldResults(Printed, LikelihoodModelResults):
    """Labelled estimates with their covariance, and one number of degrees of freedom for all."""

    def __init__(self, model: Model, estimates: Estimates, use_t: bool) -> None:
        params = pd.Series(estimates.values, index=list(model.data.param_names), copy=True)
        super().__init__(model, params, np.array(estimates.cov))
        self.df_resid, self._use_t = estimates.df, use_t

    def initialize(self, model: Model, params: pd.Series) -> None:
        # statsmodels' own method accepts any keyword, and silently ignores it.
        super().initialize(model, params)

    @property
    def use_t(self) -> bool:
        """True for t intervals and tests. Set it to False for normal ones, in every table.

        Normal intervals are too narrow when the degrees of freedom are few. ``f_test`` stays an
        F test.
        """
        return self._use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        as_flag = bool(value) if isinstance(value, int) and value in (0, 1) else value
        self._use_t = check_flag("use_t", as_flag)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a tidy table.

        Parameters
        ----------
        alpha : float
            Intervals are at level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns ``estimate``, ``std_err``, ``ci_lower``,
            ``ci_upper`` and ``p_value``.

        Examples
        --------
        >>> import drsurvey as drs
        >>> sample, survey = drs.datasets.make_example()
        >>> design = drs.SurveyDesign(survey, weights="weight")
        >>> results = drs.DRSurveyModel.from_formula(
        ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=design
        ... ).fit(penalty=None)
        >>> results.summary_frame().round(2)
                      estimate  std_err  ci_lower  ci_upper  p_value
        ATE               8.60     0.45      7.72      9.49      0.0
        mean_treated    130.59     0.37    129.87    131.31      0.0
        mean_control    121.99     0.31    121.37    122.60      0.0
        """
        index = self.params.index
        frame = estimate_frame(self.params, self.bse, self.df_resid, alpha, index, use_t=self.use_t)
        return clip_limits(frame, self._ranges())

    def _ranges(self) -> Floats:
        """The values that the parameters can take, as `clip_limits` reads them."""
        return np.array([-np.inf, np.inf])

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
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            Intervals are at level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> import drsurvey as drs
        >>> sample, survey = drs.datasets.make_example()
        >>> design = drs.SurveyDesign(survey, weights="weight")
        >>> results = drs.DRSurveyModel.from_formula(
        ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=design
        ... ).fit(penalty=None)
        >>> results.conf_int(alpha=0.1).loc["ATE"].round(2).tolist()
        [7.86, 9.35]
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            Linear combinations R, one in each row. The result is then R V R'.
        column : int, str or list, optional
            The positions or the names of the parameters whose covariance is wanted.
        scale : float, optional
            A factor to multiply the covariance by.
        cov_p : array_like, optional
            A covariance V to use instead of the estimates' own.
        other : array_like, optional
            A second set of combinations S. The result is then R V S'.

        Returns
        -------
        DataFrame or ndarray
            A labelled DataFrame without arguments, and otherwise an array, as in statsmodels.

        Examples
        --------
        >>> import drsurvey as drs
        >>> sample, survey = drs.datasets.make_example()
        >>> design = drs.SurveyDesign(survey, weights="weight")
        >>> results = drs.DRSurveyModel.from_formula(
        ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=design
        ... ).fit(penalty=None)
        >>> results.cov_params().round(3)
                        ATE  mean_treated  mean_control
        ATE           0.205         0.120        -0.084
        mean_treated  0.120         0.134         0.013
        mean_control -0.084         0.013         0.098
        """
        if all(given is None for given in (r_matrix, column, scale, cov_p, other)):
            names = self.params.index
            return pd.DataFrame(self.normalized_cov_params, index=names, columns=names, copy=True)
        _check_not_both(scale=scale, cov_p=cov_p)
        if column is not None and np.isin(np.array(column, object), self.params.index).all():
            column = pd.Series(range(len(self.params)), self.params.index)[column]
        return self._statsmodels_results().cov_params(
            self._align(r_matrix), column, scale, self._align_cov(cov_p), self._align(other)
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses R b = q: text such as ``"ATE = 2"``, the matrix R if q is zero, or the
            pair ``(R, q)``. The labels of a Series or DataFrame are matched to the parameters.
        cov_p : array_like, optional
            A covariance to use instead of the estimates' own.
        use_t : bool, optional
            Whether to use the t distribution or the normal. The default is :attr:`use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue`` and ``conf_int()``.

        Examples
        --------
        >>> import drsurvey as drs
        >>> sample, survey = drs.datasets.make_example()
        >>> design = drs.SurveyDesign(survey, weights="weight")
        >>> results = drs.DRSurveyModel.from_formula(
        ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=design
        ... ).fit(penalty=None)
        >>> round(float(results.t_test("ATE = 8").pvalue), 3)
        0.183
        """
        constraint = self._constraint(r_matrix)
        plain = self._statsmodels_results(np.squeeze(self._df_of(constraint[0]))[()])
        return plain.t_test(constraint, cov_p=self._align_cov(cov_p), use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any = None,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple, optional
            The hypotheses, as in :meth:`t_test`. The default for a fit is that all effects are
            zero. A projection has no default.
        cov_p : array_like, optional
            A covariance to use instead of the estimates' own.
        invcov : array_like, optional
            The inverse of the hypotheses' covariance, instead of `cov_p`.
        use_f : bool, optional
            Whether to use the F distribution or chi-squared. The default is :attr:`use_t`.
        df_constraints : int, optional
            The number of independent hypotheses. The default is the rank of their covariance.
        scalar : bool
            Return the statistic as a number, and not as an array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic``, ``pvalue`` and the degrees of freedom.

        Examples
        --------
        >>> import drsurvey as drs
        >>> sample, survey = drs.datasets.make_example()
        >>> design = drs.SurveyDesign(survey, weights="weight")
        >>> results = drs.DRSurveyModel.from_formula(
        ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=design
        ... ).fit(penalty=None)
        >>> test = results.wald_test("mean_treated = 130, mean_control = 122")
        >>> round(float(test.pvalue), 3)
        0.266
        """
        if r_matrix is None:
            r_matrix = self._default_hypothesis()
        _check_not_both(cov_p=cov_p, invcov=invcov)
        if df_constraints is not None and not (is_number(df_constraints) and df_constraints > 0):
            raise DataError(f"df_constraints must be a positive number, not {df_constraints!r}.")
        constraint, cov_p = self._constraint(r_matrix), self._align_cov(cov_p)
        plain = self._statsmodels_results(np.min(self._df_of(constraint[0])))
        return plain.wald_test(constraint, cov_p, invcov, use_f, df_constraints, scalar)

    def _default_hypothesis(self) -> Any:
        raise DataError("Give a hypothesis, as in wald_test('age = 0'), or see wald_test_terms().")

    def _df_of(self, contrasts: Floats) -> Any:
        """The degrees of freedom of linear combinations: one number, or one for each."""
        return self.df_resid

    def _align(self, values: Any) -> Any:
        """Put labelled columns in the parameters' order, since statsmodels ignores labels."""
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

    def _align_cov(self, cov_p: Any) -> Floats | None:
        if isinstance(cov_p, pd.DataFrame):
            return self._align(pd.DataFrame(self._align(cov_p).T, columns=cov_p.index)).T
        return cov_p

    def _constraint(self, hypothesis: Any) -> tuple[Floats, Floats]:
        if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
            hypothesis = self._align(hypothesis[0]), hypothesis[1]
        hypothesis = self._align(hypothesis)
        try:
            constraint = DesignInfo(list(self.params.index)).linear_constraint(hypothesis)
        except (PatsyError, ValueError) as error:
            text = f"The hypothesis is not a linear constraint on {', '.join(self.params.index)}"
            raise DataError(f"{text}: {error}") from None
        return constraint.coefs, constraint.constants

    def _statsmodels_results(self, df: Any = None) -> LikelihoodModelResults:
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

    wald_test_terms = unavailable(f"{_NOT_TERMS}: use wald_test().", NotImplementedError)
    t_test_pairwise = unavailable(f"{_NOT_TERMS}: use t_test().", NotImplementedError)


class SeparateDfResults(WaldResults):
    """Results in which each parameter, and each hypothesis, has its own degrees of freedom."""

    def __init__(self, model: Model, estimates: PooledEstimates, use_t: bool) -> None:
        df = estimates.marginals()[2]
        unknown = np.where(np.isnan(df), np.nan, 0)
        cov = estimates.cov + unknown + unknown[:, None]
        total = Covariance(cov, float(np.fmin.reduce(df)))
        super().__init__(model, Estimates(estimates.values, total), use_t)
        self._estimates, self.df = estimates, pd.Series(df, index=self.params.index)

    def _df_of(self, contrasts: Floats) -> Any:
        return self._estimates.marginals(contrasts)[2]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a tidy table, each with its degrees of freedom.

        Parameters
        ----------
        alpha : float
            Intervals are at level ``1 - alpha``.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns ``estimate``, ``std_err``, ``ci_lower``,
            ``ci_upper``, ``p_value`` and ``df``. Over several imputations there is also ``fmi``,
            the fraction of missing information.

        Examples
        --------
        >>> import drsurvey as drs
        >>> sample, survey = drs.datasets.make_example()
        >>> design = drs.SurveyDesign(survey, weights="weight")
        >>> results = drs.DRSurveyModel.from_formula(
        ...     "sbp ~ age + sex", sample, treatment="severe_obesity", survey=design
        ... ).fit(penalty=None)
        >>> results.projection("~ age").summary_frame().round(2)
                   estimate  std_err  ci_lower  ci_upper  p_value      df
        Intercept     19.68     1.44     16.85     22.52      0.0  576.00
        age           -0.24     0.03     -0.29     -0.18      0.0  694.17
        """
        frame = self._estimates.frame(alpha, self.params.index, self.use_t)
        return clip_limits(frame, self._ranges())
