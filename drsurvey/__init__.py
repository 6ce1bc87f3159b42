"""Doubly robust population treatment effects from a non-probability sample and a survey."""

from drsurvey import datasets
from drsurvey._version import __version__
from drsurvey.exceptions import (
    ConvergenceError,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DRSurveyWarning,
    MissingDataWarning,
    OverlapWarning,
)
from drsurvey.inputs.limits import options
from drsurvey.model import DRSurveyModel
from drsurvey.results import DRSurveyResults
from drsurvey.survey import SurveyDesign

__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "DRSurveyModel",
    "DRSurveyResults",
    "DRSurveyWarning",
    "DataError",
    "DataWarning",
    "MissingDataWarning",
    "OverlapWarning",
    "SurveyDesign",
    "__version__",
    "datasets",
    "options",
]
