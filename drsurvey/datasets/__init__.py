"""Data to try the package on: simulated examples, and NHANES."""

from drsurvey.datasets.cohort import make_cohort
from drsurvey.datasets.example import make_example
from drsurvey.datasets.nhanes import load_nhanes

__all__ = ["load_nhanes", "make_cohort", "make_example"]
