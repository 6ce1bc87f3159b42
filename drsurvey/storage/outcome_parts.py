"""What a file holds of the outcome: its definition, its tally by arm, and any Cox models."""

from typing import Any

import numpy as np
import pandas as pd

from drsurvey.estimation.censoring.hazards import Hazard, Hazards
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.fitted.survival import hazard_ratios, timelines
from drsurvey.outcomes import OUTCOMES
from drsurvey.serialisation.values import (
    Plain,
    key_of,
    plain,
    put_fields,
    take,
    take_fields,
    take_numbers,
)
from drsurvey.study.study import Labels, Study

# Earlier formats leave the key "outcome" out for a plain outcome.
_PLAIN = {"kind": "mean", "frequency": None, "n_unobserved": 0}


def write_outcome(record: Record) -> Plain:
    outcome = record.labels.outcome
    tables = {
        key: None if frame is None else {name: plain(values) for name, values in frame.items()}
        for key, frame in {"counts": record.counts, "hazards": record.hazards}.items()
    }
    kind = {"kind": key_of(OUTCOMES, type(outcome)), "frequency": record.labels.frequency}
    return kind | put_fields(outcome, outcome.layout) | tables


def read_outcome(document: Plain) -> dict[str, Any]:
    """The fields `outcome` and `frequency` of the labels."""
    d = document.get("outcome", _PLAIN)
    kind = OUTCOMES[take(d, "kind", set(OUTCOMES))]
    outcome = kind(take(document["model"], "outcome", str), **take_fields(d, kind.layout))
    return {"outcome": outcome, "frequency": take(d, "frequency", str | None)}


def read_outcome_tables(document: Plain, labels: Labels) -> dict[str, Any]:
    """The fields `counts` and `hazards` of a record."""
    found = {}
    if keys := labels.outcome.tally_columns:
        d, arms = document["outcome"]["counts"], list(labels.estimand.arms)
        found["counts"] = pd.DataFrame({k: take_numbers(d, k, len(arms)) for k in keys}, index=arms)
    if labels.outcome.is_censored:
        d, columns = take(document["outcome"], "hazards", dict), list(labels.columns[1:])
        coefs = {key: take_numbers(d, key, len(columns)) for key in d}
        found["hazards"] = pd.DataFrame(coefs, index=columns)
    return found


def write_hazards(hazards: Hazards) -> list[Plain]:
    return [
        {"arm": arm, "status": code, **{key: plain(v) for key, v in vars(model).items()}}
        for arm, models in hazards.models.items()
        for code, model in models.items()
    ]


def read_hazards(d: Plain, study: Study, record: Record) -> Analysis:
    """The analysis of a study that was read back, with its Cox models if it has any."""
    if record.hazards is None:
        return Analysis(study, record.spec)
    lines, size = timelines(study), len(record.labels.columns)
    saved = {(entry["arm"], entry["status"]): entry for entry in take(d, "hazards", [dict])}
    models = {
        arm: {
            code: Hazard(
                take_numbers(saved[arm, code], "coef", size),
                take_numbers(saved[arm, code], "thresholds", size, finite=False),
                take_numbers(saved[arm, code], "ridge", size),
            )
            for code in line.event_types
        }
        for arm, line in lines.items()
    }
    analysis = Analysis(study, record.spec, Hazards(lines, models, record.options.penalty))
    found = hazard_ratios(analysis)
    assert found is not None
    if found.shape != record.hazards.shape or not np.allclose(found, record.hazards, 1e-7, 0):
        raise ValueError("its rows do not give its hazards")
    return analysis
