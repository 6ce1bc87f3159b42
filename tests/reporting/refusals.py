"""The errors of summaries, and of the arguments that all plots share."""

from drsurvey.exceptions import DataError
from tests import drawing  # noqa: F401  (imports matplotlib without warnings)
from tests.fits import quick

# fmt: off
CASES = [
    ("summary alpha", lambda: quick().summary(alpha=95),
     DataError, "alpha must lie between 0 and 1"),
    ("summary models", lambda: quick().summary(models="yes"),
     DataError, "models must be True or False"),
    ("ax", lambda: quick().plot_balance(ax=[1, 2]),
     DataError, "ax must be one matplotlib Axes, not list"),
]
# fmt: on
