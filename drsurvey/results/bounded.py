"""The import path that `SensitivityResults` had in release 0.2.0."""

from drsurvey.postestimation.sensitivity.results import SensitivityResults

__all__ = ["SensitivityResults"]
