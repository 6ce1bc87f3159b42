"""The errors and warnings of questions put to a fit."""

import numpy as np

from drsurvey import DataError, DataWarning, OverlapWarning
from tests.estimation.refusals import DATA, ROWS, fit, with_sample_only
from tests.toy import toy


def mean():
    return DATA.but(t=None).model().fit(None)


# fmt: off
CASES = [
    ("which", lambda: fit(None).predict(which="ate"), DataError, "which='ate' is not known"),
    ("scale", lambda: fit(None).effect("risk"), DataError, "scale='risk' is not known"),
    ("odds of a measure", lambda: fit(None).effect("odds_ratio"), DataError, "needs a 0/1 outcome"),
    ("ratio of negatives", lambda: DATA.but(y=-DATA.y).model().fit(None).effect("ratio"),
     DataError, "needs both means above 0"),
    ("thin subgroup", lambda: fit(None).subgroups((ROWS < 12, np.arange(700) < 50)),
     OverlapWarning, "fewer than 10 sample rows in an arm"),
    ("misweighted subgroup", lambda: fit(None).subgroups((ROWS < 200, np.arange(700) < 500)),
     OverlapWarning, "disagree on the size of subgroups"),
    ("beyond the inverse link",
     lambda: toy("positive").model(family="gamma").fit(None).predict(99 * DATA.x[:, 1:]),
     DataWarning, "predictions are NaN"),
    ("effect of a mean", lambda: mean().effect(), DataError, "does not apply with treatment=None"),
    ("propensity of a mean", lambda: mean().predict(which="propensity"),
     DataError, "does not apply with treatment=None"),
    ("compare a mean", lambda: mean().compare(), DataError, "does not apply with treatment=None"),
    ("compare sample_only", lambda: with_sample_only().fit(None).compare(),
     DataError, "does not apply with sample_only"),
]
# fmt: on
