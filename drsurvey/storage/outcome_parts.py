"""What a file holds of an outcome that is censored, timed, aggregated or missing."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drsurvey.estimation.censoring.hazards import Hazard, Hazards
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.fitted.survival import hazard_ratios, timelines
from drsurvey.outcomes.measure import FollowUp, Measure
from drsurvey.storage.array_checks import StoredArrays
from drsurvey.storage.frame_arrays import Arrays
from drsurvey.storage.values import (
    COUNT,
    POSITIVE,
    Plain,
    plain,
    put_fields,
    take,
    take_fields,
    take_numbers,
)
from drsurvey.study.study import Labels, Study

_MEASURE = {
    "kind": {"mean", "risk", "rmst", "rate"},
    **dict.fromkeys(("status", "exposure", "frequency"), str | None),
    "cause": int | None,
    "competing": bool,
    "n_unobserved": COUNT,
}
_COUNTS = {
    "mean": ("missing",),
    "rate": ("missing", "events", "person_time"),
    **dict.fromkeys(
        ("risk", "rmst"), ("events", "competing", "censored", "complete", "person_time")
    ),
}


def write_outcome(record: Record) -> Plain:
    """The key "outcome", which a fit of a plain outcome lacks."""
    if record.labels.measure == Measure():
        return {}
    tables = {"counts": record.counts, "hazards": record.hazards}
    found: Plain = {
        key: None if frame is None else {name: plain(values) for name, values in frame.items()}
        for key, frame in tables.items()
    }
    if record.labels.measure.is_censored:
        found["horizon"] = record.labels.measure.horizon
    return {"outcome": put_fields(record.labels.measure, _MEASURE) | found}


def read_measure(document: Plain) -> Measure:
    if "outcome" not in document:
        return Measure()
    d = document["outcome"]
    measure = Measure(**take_fields(d, _MEASURE))
    if measure.is_censored:
        measure = replace(measure, horizon=take(d, "horizon", float))
    if not measure.horizon > 0:
        raise ValueError("its horizon is not positive")
    if measure.kind == "risk":
        take(d, "cause", POSITIVE)
    return measure


def read_outcome_tables(document: Plain, labels: Labels) -> dict[str, Any]:
    """The fields `counts` and `hazards` of a record."""
    measure, found = labels.measure, {}
    if measure.kind != "mean" or measure.n_unobserved:
        d, arms = document["outcome"]["counts"], list(labels.arms)
        counts = {key: take_numbers(d, key, len(arms)) for key in _COUNTS[measure.kind]}
        found["counts"] = pd.DataFrame(counts, index=arms)
    if measure.is_censored:
        d, columns = take(document["outcome"], "hazards", dict), list(labels.columns[1:])
        coefs = {key: take_numbers(d, key, len(columns)) for key in d}
        found["hazards"] = pd.DataFrame(coefs, index=columns)
    return found


def outcome_arrays(study: Study) -> Arrays:
    if study.follow_up is not None:
        return {"sample/time": study.follow_up.time, "sample/status": study.follow_up.status}
    return {} if study.exposure is None else {"sample/exposure": study.exposure}


def read_outcome_arrays(stored: StoredArrays, measure: Measure, n: int) -> dict[str, Any]:
    """The fields `follow_up` and `exposure` of a study."""
    if measure.is_censored:
        time = stored.numbers("sample/time", n, least=0)
        return {"follow_up": FollowUp(time, stored.whole("sample/status", n, 99))}
    if measure.kind == "rate" or measure.n_unobserved:
        return {"exposure": stored.numbers("sample/exposure", n, least=0)}
    return {}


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
            for code in line.endings
        }
        for arm, line in lines.items()
    }
    analysis = Analysis(study, record.spec, Hazards(lines, models, record.options.penalty))
    found = hazard_ratios(analysis)
    assert found is not None
    if found.shape != record.hazards.shape or not np.allclose(found, record.hazards, 1e-7, 0):
        raise ValueError("its rows do not give its hazards")
    return analysis
