"""The parts of a summary that describe follow-up: events, censoring, person-time, Cox models."""

import numpy as np
import pandas as pd

from drsurvey.fitted.record import Record
from drsurvey.reporting.tables import TextTable

_HEADINGS = {"complete": "to the end", "person_time": "person-time"}


def _format_count(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 or value == round(value) else f"{value:.4g}"


def follow_up_tables(record: Record) -> list[TextTable]:
    if record.counts is None:
        return []
    counts, outcome = record.counts.copy(), record.labels.outcome
    counts.insert(0, "rows", pd.Series(record.arm_sizes))
    counts = counts.drop(
        columns=[c for c in ("competing", "missing") if not any(counts.get(c, []))], errors="ignore"
    )
    counts = counts.assign(**outcome.tally_ratios(counts))
    rows = [[str(arm), *map(_format_count, values)] for arm, *values in counts.itertuples()]
    return [
        TextTable(rows, ["", *(_HEADINGS.get(c, c) for c in counts.columns)], outcome.tally_title)
    ]


def hazard_facts(record: Record) -> list[tuple[str, str]]:
    if record.hazards is None or not len(record.hazards):
        return []
    used = ", ".join(f"{model} {n:,}" for model, n in (record.hazards != 0).sum().items())
    return [("Cox columns", used)]


def hazard_coefficients(record: Record) -> list[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """A title, the coefficients and the nonzero mask, for each kind of hazard with covariates."""
    if record.hazards is None:
        return []
    kinds = np.array([model.partition("_")[0] for model in record.hazards.columns])
    parts = {kind: record.hazards.loc[:, kinds == kind] for kind in dict.fromkeys(kinds)}
    return [(f"log hazard ratios of {k}", c, c != 0) for k, c in parts.items() if c.any(axis=None)]
