"""Saving and loading a fit, with or without its rows of data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from drsurvey.data.formulas.disclosure import redact_recipe
from drsurvey.data.messages import count
from drsurvey.exceptions import DataWarning, Note, warn
from drsurvey.fitted.record import Record
from drsurvey.fitted.solved import Solved
from drsurvey.storage import archive, schema
from drsurvey.storage.outcome_parts import read_hazards
from drsurvey.storage.rows import read_study, write_rows
from drsurvey.storage.solutions import read_solution


def write_fit(path: archive.File, record: Record, fit: Solved | None) -> None:
    public = redacted(record)
    document: dict[str, Any] | None = None
    arrays: dict[str, Any] = {}
    if fit is None:
        warn(_warn_if_rare_levels(public.recipe.rare))
    else:
        public = replace(public, recipe=record.recipe)
        document, arrays = write_rows(fit.analysis, fit.solution)
    archive.write(path, {**schema.write_record(public), "rows": document}, arrays)


def read_fit(
    path: archive.File, namespace: Mapping[str, Any] | None
) -> tuple[Record, Solved | None]:
    document, arrays = archive.read(path)
    with archive.refusing_damage(path):
        record, saved = schema.read_record(document, namespace), document["rows"]
        if saved is None:
            return record, None
        analysis = read_hazards(saved, read_study(saved, arrays, record), record)
        solution = read_solution(saved, analysis, record)
        record = replace(record, margins=analysis.study.target.fixed_means(analysis.study))
        return record, Solved(analysis, solution, record)


def redacted(record: Record) -> Record:
    """The record without the individual values that its notes quote and its recipe stores."""
    notes = tuple(Note(note.public or note.text, note.category) for note in record.input_notes)
    return replace(record, recipe=redact_recipe(record.recipe), input_notes=notes)


def _warn_if_rare_levels(levels: Sequence[str]) -> list[Note]:
    listed = "; ".join(levels[:5]) + "; and others" * (len(levels) > 5)
    text = (
        f"The fit has {count(len(levels), 'level')} with under five rows (or groups) of the "
        f"sample, or with just one in an arm: {listed}. The file names such a level, and its "
        "coefficients can disclose those people's outcome. Merge it with another before you "
        "share it."
    )
    return [Note(text, DataWarning)] if levels else []
