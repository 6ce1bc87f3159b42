"""The errors of learners and of cross-fitting."""

import warnings

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import LinearSVC

from drsurvey import DataError, Margins
from tests.fits import loaded, saved
from tests.learning.curved import SAMPLE, fit, fitted, model


class Undefined(DummyRegressor):
    def predict(self, x):
        return np.full(len(x), np.nan)


class FrozenEstimator(DummyRegressor):
    """Stands for the class of newer releases of scikit-learn."""


def reloaded():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return loaded(saved(fitted(), remove_data=False))


def with_few_groups():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model(groups="site", sample=SAMPLE.assign(site=SAMPLE["site"] % 12))


# fmt: off
_ERRORS = {
    "unknown learner": (lambda: fit(learner="forest"), "must be 'auto', a scikit-learn estimator"),
    "a learner's class": (lambda: fit(learner=Ridge), r"Write Ridge\(\)"),
    "no learner": (lambda: fit(learner=[]), "holds no learner"),
    "learner's key": (lambda: fit(learner={"propensity": "auto"}), "has the keys 'propensity'"),
    "learner without its model": (lambda: fit(model(survey=None), {"selection": "auto"}),
                                  "'selection', but there is no such model"),
    "folds without a learner": (lambda: fit(learner=None), "no effect without a learner"),
    "crossfit key": (lambda: fit(crossfit_kwds={"cv": 3}), "must be a dict like .*n_folds"),
    "one fold": (lambda: fit(crossfit_kwds={"n_folds": 1}), "n_folds must be"),
    "more folds than groups": (lambda: fit(with_few_groups(), crossfit_kwds={"n_folds": 20}),
                               "needs as many groups in each arm, and one has 12"),
    "learner without covariates": (lambda: fit(model("y ~ 1")), "needs covariates"),
    "learner with margins": (lambda: fit(model("y ~ x", survey=Margins({"x": 0}))),
                             "learner does not apply with Margins"),
    "learner raises": (lambda: fit(learner=Ridge(alpha=-1)),
                       "outcome learner Ridge raised .*alpha"),
    "learner gives NaN": (lambda: fit(learner=Undefined()), "learner Undefined predicted NaN"),
    "classifier of a number": (lambda: fit(learner=LogisticRegression()),
                               "outcome learner LogisticRegression is a classifier"),
    "no probabilities": (lambda: fit(learner={"treatment": LinearSVC()}),
                         "treatment learner LinearSVC has no probabilities"),
    "frozen learner": (lambda: fit(learner=FrozenEstimator()), "cannot be cross-fitted"),
    "keep of a learned column": (lambda: fit(fitted().model, keep="learned[outcome_control]"),
                                 "keep cannot name a learned column"),
    "benchmark that is learned again": (
        lambda: fit(model("y ~ x + abs(x)")).sensitivity(benchmark="abs(x)"), "Name a variable"),
    "predict without learners": (lambda: reloaded().predict(SAMPLE), "needs this fit's learners"),
    "trim without learners": (lambda: reloaded().trimmed(), "must train the learners again"),
    "benchmark without learners": (lambda: reloaded().sensitivity(benchmark="x"),
                                   "must train the learners again"),
}
CASES = [(name, call, DataError, pattern) for name, (call, pattern) in _ERRORS.items()]
