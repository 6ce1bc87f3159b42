"""The errors of intervals and tests."""

from drsurvey import DataError
from tests.estimation.refusals import DATA, fit

# fmt: off
CASES = [
    ("alpha", lambda: fit(None).conf_int(95), DataError, "alpha must lie between 0 and 1"),
    ("hypothesis", lambda: fit(None).t_test("x1 = 0"), DataError, "not a linear constraint on ATE"),
    ("terms' test", lambda: fit(None).wald_test_terms(), NotImplementedError, "use wald_test"),
    ("pairwise test", lambda: fit(None).t_test_pairwise("x1"), NotImplementedError, "use t_test"),
    ("model's predict", lambda: DATA.model().predict(), NotImplementedError, "need a fit"),
]
# fmt: on
