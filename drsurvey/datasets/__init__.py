"""Data to try the package on: a simulated example, and NHANES."""

from drsurvey.datasets.example import make_example
from drsurvey.datasets.nhanes import load_nhanes

__all__ = ["load_nhanes", "make_example"]
