"""A fit on the standardised scale."""

from __future__ import annotations

from dataclasses import dataclass

from drsurvey._typing import Bools
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.path import LamPath
from drsurvey.exceptions import Note


@dataclass(frozen=True)
class Solution:
    """Coefficients that solve the stages' equations, on the standardised scale."""

    stages: tuple[Stage, ...]
    coefs: Coefs
    residual: float
    paths: tuple[LamPath | None, ...] = ()
    notes: tuple[Note, ...] = ()
    penalised: Solution | None = None  # the solution whose columns a refit uses

    @property
    def selected(self) -> dict[str, Bools]:
        source = self.penalised or self
        return {
            model: active
            for stage in source.stages
            for model, active in stage.named(stage.active(stage.theta(source.coefs))).items()
        }

    @property
    def lam(self) -> tuple[float, ...]:
        return tuple(stage.lam for stage in (self.penalised or self).stages)
