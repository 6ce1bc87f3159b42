"""The errors of summaries and plots."""

from drsurvey.exceptions import DataError
from tests import drawing  # noqa: F401  (imports matplotlib without warnings)
from tests.fits import (
    SAMPLE,
    fitted,
    quick,
)

# fmt: off
CASES = [
    ("summary alpha", lambda: quick().summary(alpha=95),
     DataError, "alpha must lie between 0 and 1"),
    ("summary models", lambda: quick().summary(models="yes"),
     DataError, "models must be True or False"),
    ("balance plot without covariates", lambda: quick("sbp ~ 1").plot_balance(),
     DataError, "does not apply to a model without covariates"),
    ("covariate plot without covariates", lambda: quick("sbp ~ 1").plot_covariates(),
     DataError, "without shared covariates"),
    ("max_terms", lambda: quick().plot_balance(max_terms=0),
     DataError, "max_terms must be a whole number"),
    ("ax", lambda: quick().plot_balance(ax=[1, 2]),
     DataError, "ax must be one matplotlib Axes, not list"),
    ("unknown variable to plot", lambda: quick().plot_covariates(["bmi"]),
     DataError, "variables must name covariates.*'age', 'sex'"),
    ("no path", lambda: quick().plot_path(),
     DataError, "no penalty of this fit was cross-validated"),
    ("forest of a mean", lambda: fitted("mean").plot_compare(),
     DataError, "does not apply with treatment=None"),
    ("forest with sample_only", lambda: fitted("sample_only").plot_compare(),
     DataError, "does not apply with sample_only"),
    ("forest of another table", lambda: quick().plot_compare(SAMPLE),
     DataError, r"table must be a frame from compare\(\)"),
]
# fmt: on
