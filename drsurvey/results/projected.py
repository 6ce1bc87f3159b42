"""The results of a projection."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from drsurvey._typing import Floats, dense
from drsurvey.exceptions import DataError
from drsurvey.fitted.record import Record
from drsurvey.postestimation.projection import Projection
from drsurvey.reporting import summary, verdicts
from drsurvey.reporting.tables import Summary
from drsurvey.results.wald import WaldResults

_NOT_KEPT = (
    "A projection holds each row's influence, so it is neither saved nor stripped of its data. "
    "Keep its summary_frame(), or save the fit with remove_data=False and project it again."
)


class ProjectionResults(WaldResults):
    """The population's best linear summary of the individual effect, in some columns.

    It has the ``params``, ``bse``, ``pvalues``, ``conf_int()``, ``cov_params()``, ``t_test()`` and
    ``wald_test()`` of a fit. With several effects, a parameter is named ``"ATE[level]:column"``.

    Attributes
    ----------
    df : Series
        Each parameter's degrees of freedom. A joint test takes the least of its hypotheses'.
    """

    def __init__(self, projection: Projection, record: Record, use_t: bool) -> None:
        self._projection, self._record = projection, record
        effects, answers = projection.effects, projection.answers
        leads = [f"{effect}:" for effect in effects] if effects[1:] else [""]
        columns = [(lead, column) for lead in leads for column in projection.recipe.columns]
        self._terms = np.array([lead + column.term for lead, column in columns])
        model = Model(np.empty(0))
        model.data.param_names = model.data.xnames = [lead + c.name for lead, c in columns]
        model.data.ynames = record.labels.outcome
        df = answers.apart()[2]
        super().__init__(model, answers.values, answers.cov, float(df.min()), use_t)
        self.df = pd.Series(df, index=self.params.index)

    def _df_of(self, contrasts: Floats) -> Any:
        return self._projection.answers.apart(contrasts)[2]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients as a tidy table, with intervals at level ``1 - alpha``."""
        return self._projection.answers.frame(alpha, self.params.index, self.use_t)

    def wald_test(self, r_matrix: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, such as ``"age = 0, sex[T.male] = 0"``."""
        if r_matrix is None:
            raise DataError(
                "Give a hypothesis, as in wald_test('age = 0'), or see wald_test_terms()."
            )
        return super().wald_test(r_matrix, *args, **kwargs)

    def wald_test_terms(self) -> pd.DataFrame:
        """For each term, the joint test that its coefficients are zero."""
        terms, answers = list(dict.fromkeys(self._terms.tolist())), self._projection.answers
        each = np.eye(len(self._terms))
        rows = [answers.all_zero(each[self._terms == term], self.use_t) for term in terms]
        return pd.DataFrame(rows, index=terms)

    def _columns(self, exog: Any) -> tuple[Floats, pd.Index]:
        if exog is None:
            raise DataError("Pass the data to predict for, as in projection.predict(new_data).")
        matrix, index = self._projection.recipe.build(exog)
        return dense(matrix), index

    def predict(self, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The fitted effect for each row of new data; with several effects, a column for each."""
        (z, index), effects = self._columns(exog), self._projection.effects
        fitted = z @ self.params.to_numpy().reshape(len(effects), -1).T
        frame = pd.DataFrame(fitted, index=index, columns=effects)
        return frame if effects[1:] else frame[effects[0]]

    def predict_frame(self, exog: Any, alpha: float = 0.05) -> pd.DataFrame:
        """:meth:`predict` with errors, intervals, and a band that covers all the rows at once.

        The band, ``band_lower`` to ``band_upper``, is narrowest when the rows follow a curve in
        order. With several effects each has its own band, and the index starts with the effect.
        """
        (z, index), projection = self._columns(exog), self._projection
        frames = {
            effect: projection.at(z, k, alpha, self.use_t).set_axis(index)
            for k, effect in enumerate(projection.effects)
        }
        return pd.concat(frames, names=["effect"]) if len(frames) > 1 else frames.popitem()[1]

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients, the tests of terms that have several, and any notes."""
        projection, record = self._projection, self._record
        title = f"{summary.estimand(record.labels, record.spec)}, projected on {projection.formula}"
        if (count := len(projection.answers.each)) > 1:
            title += f", over {count} imputations"
        tables = [summary.estimates_table(self.summary_frame(alpha), alpha, title, self.use_t)]
        tests = self.wald_test_terms()
        if len(tests := tests[tests["df_num"] > 1]):
            tables.append(verdicts.tests_table(tests, "Tests that a term's coefficients are zero"))
        return Summary(tables, summary.note_texts(projection.notes))

    def _brief(self) -> Summary:
        return self.summary()

    def remove_data(self) -> None:
        """Not available: keep :meth:`summary_frame`."""
        raise DataError(_NOT_KEPT)

    def save(self, *args: Any, **kwargs: Any) -> None:
        """Not available: save the fit with its rows."""
        raise DataError(_NOT_KEPT)

    @classmethod
    def load(cls, *args: Any, **kwargs: Any) -> ProjectionResults:
        """Not available: load the fit, and project it again."""
        raise DataError(_NOT_KEPT)
