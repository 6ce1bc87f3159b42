"""The warnings about weights and overlap."""

from drsurvey.exceptions import OverlapWarning
from tests.fits import (
    SAMPLE,
    model,
    quick,
)


def few_treated():
    treated = SAMPLE["severe_obesity"] == 1
    return quick("sbp ~ 1", SAMPLE[~treated | (treated.cumsum() <= 20)])


# fmt: off
CASES = [
    ("few rows", few_treated,
     OverlapWarning,
     "few rows of the treated arm: its 20 rows have an effective sample size of 20"),
    ("no counterpart", lambda: quick(sample=SAMPLE[SAMPLE["age"] > 35], treatment=None),
     OverlapWarning, r"About \d+% of the population has no counterpart in the sample.*subset="),
    ("poor balance", lambda: model("sbp ~ age", treatment=None).fit(lam=10),
     OverlapWarning, r"the sample still differs from the population.*age \(\+0\.\d+\).*keep="),
]
# fmt: on
