"""The survey's design, and the variance of a weighted total under it."""

from drsurvey.survey.design import SurveyDesign

__all__ = ["SurveyDesign"]
