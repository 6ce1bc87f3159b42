"""The errors of intervals and tests."""

import numpy as np
import pandas as pd

from drsurvey import DataError
from tests.estimation.refusals import DATA, fit

# fmt: off
CASES = [
    ("progress", lambda: DATA.model().fit(progress="yes"), DataError,
     "progress must be True or False"),
    ("alpha", lambda: fit(None).conf_int(95), DataError, "alpha must lie between 0 and 1"),
    ("hypothesis", lambda: fit(None).t_test("x1 = 0"), DataError, "not a linear constraint on ATE"),
    ("terms' test", lambda: fit(None).wald_test_terms(), NotImplementedError, "use wald_test"),
    ("pairwise test", lambda: fit(None).t_test_pairwise("x1"), NotImplementedError, "use t_test"),
    ("model's predict", lambda: DATA.model().predict(), NotImplementedError, "need a fit"),
    ("use_t", lambda: setattr(fit(None), "use_t", "no"), DataError, "use_t must be True or False"),
    ("scale and cov_p", lambda: fit(None).cov_params(scale=2, cov_p=np.eye(3)),
     DataError, "scale has no effect when cov_p is given"),
    ("cov_p and invcov", lambda: fit(None).f_test("ATE", cov_p=np.eye(3), invcov=np.eye(1)),
     DataError, "cov_p has no effect when invcov is given"),
    ("df_constraints", lambda: fit(None).wald_test("ATE", df_constraints=0),
     DataError, "df_constraints must be a positive number"),
    ("labels of a hypothesis", lambda: fit(None).t_test(pd.Series({"ATE": 1, "a": 0, "b": 0})),
     DataError, "not the parameters' names. Give each of ATE"),
]
# fmt: on
