"""Data to try the package on: a simulated example, and NHANES."""

from drsurvey.datasets.example import make_example

__all__ = ["make_example"]
