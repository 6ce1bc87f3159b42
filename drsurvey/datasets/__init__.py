"""Example data: two simulated studies, and NHANES."""

from drsurvey.datasets.nhanes import load_nhanes
from drsurvey.datasets.synthetic import make_cohort, make_example

__all__ = ["load_nhanes", "make_cohort", "make_example"]
