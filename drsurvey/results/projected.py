"""The import path that `ProjectionResults` had in release 0.2.0."""

from drsurvey.postestimation.projection import ProjectionResults

__all__ = ["ProjectionResults"]
