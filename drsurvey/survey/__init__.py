"""The survey's design, and the variance of a weighted total under it."""

from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.margins import Margins

__all__ = ["Margins", "SurveyDesign"]
