"""The public results: they check arguments, delegate and print."""

from drsurvey.results.single import DRSurveyResults, load

__all__ = ["DRSurveyResults", "load"]
