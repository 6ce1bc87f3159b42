"""The simulation study of Du, Shi, Zeng and Mukherjee: its data, estimators, tables and plots."""

from drsurvey.simulation.cases import Draw, draw
from drsurvey.simulation.results import SimulationResults
from drsurvey.simulation.runner import run

__all__ = ["Draw", "SimulationResults", "draw", "run"]
