"""Outcomes: one class for each kind, which reads it, checks it, describes it and saves it."""

from drsurvey.arguments import ModelOptions
from drsurvey.outcomes.base import Outcome, OutcomeSource, OutcomeValues
from drsurvey.outcomes.plain import Plain
from drsurvey.outcomes.rate import Rate
from drsurvey.outcomes.survival import RestrictedMean, Risk

__all__ = ["OUTCOMES", "Outcome", "OutcomeSource", "OutcomeValues", "choose_outcome"]

# By the name that a saved fit records. A model takes the first that accepts its arguments.
OUTCOMES: dict[str, type[Outcome]] = {
    "rmst": RestrictedMean,
    "risk": Risk,
    "rate": Rate,
    "mean": Plain,
}


def choose_outcome(options: ModelOptions) -> type[Outcome]:
    return next(kind for kind in OUTCOMES.values() if kind.accepts(options))
