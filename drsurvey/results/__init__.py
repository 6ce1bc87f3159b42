"""The results of a fit and of pooled fits. They check arguments and delegate to postestimation."""

from drsurvey.results.bounded import SensitivityResults
from drsurvey.results.projected import ProjectionResults
from drsurvey.results.single import DRSurveyResults, load

__all__ = ["DRSurveyResults", "ProjectionResults", "SensitivityResults", "load"]
