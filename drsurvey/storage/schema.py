"""A Record as plain data. Each layout's keys are field names, and also part of the file format."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey import exceptions
from drsurvey.estimands import Estimand, choose_estimand
from drsurvey.estimation.equations.links import LINKS
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.estimation.fitting import LOO, SOLVERS, FitOptions
from drsurvey.estimation.inference.estimates import Covariance, Estimates
from drsurvey.estimation.solution import LamPath
from drsurvey.estimation.solving.penalties import PENALTIES
from drsurvey.exceptions import Note
from drsurvey.fitted.analysis import Inference
from drsurvey.fitted.diagnostics import Diagnostics
from drsurvey.fitted.fit_arguments import reported_lam
from drsurvey.fitted.record import BlockRecord, Record
from drsurvey.serialisation.values import (
    COUNT,
    POSITIVE,
    Plain,
    key_of,
    plain,
    put_fields,
    take,
    take_fields,
    take_numbers,
)
from drsurvey.storage.outcome_parts import read_outcome, read_outcome_tables, write_outcome
from drsurvey.storage.recipes import read_recipe, write_recipe
from drsurvey.study.study import Labels
from drsurvey.targets import TARGETS

_WARNINGS = {
    None: None,
    "general": exceptions.DRSurveyWarning,
    "data": exceptions.DataWarning,
    "missing": exceptions.MissingDataWarning,
    "overlap": exceptions.OverlapWarning,
    "convergence": exceptions.ConvergenceWarning,
}
_ARM = {"nobs": POSITIVE} | dict.fromkeys(
    ("ess", "weight_ratio", "top1_share", "top5_share"), float
)
_ARM |= dict.fromkeys(("uncovered", "max_smd_before", "max_smd_after", "residual"), float)
_NAMES = {
    **dict.fromkeys(("groups", "formula"), str | None),
    **{"columns": [str], "terms": [str], "n_shared": int, "kept_share": float | None},
}
_DROPPED = {"n_dropped": COUNT, "n_survey_dropped": COUNT, "survey_weight_dropped": float}
_SPECIFICATION = {
    "family": {"gaussian", "binomial", "poisson", "gamma"},
    **dict.fromkeys(("outcome_link", "selection_link", "treatment_link"), set(LINKS)),
    "weighting": {"conditional", "joint"},
    "population_size": float | int | None,
}
_SPECIFICATION |= {"contained": bool, "link_is_open": bool}
# The keys of "model" that earlier formats leave out, with the values that they then have.
_DEFAULTS = {"target": "survey", "kept_share": None, "contained": False, "link_is_open": False}
_DATA = {
    "design": str,
    "domain": str | None,
    "n_groups": int | None,
    "n_survey": POSITIVE,
    "survey_total": float,
    "binary_outcome": bool,
}
_FIT = {
    "penalty": {*PENALTIES, None},
    "cv": int | str,
    "refit": bool,
    "solver": set(SOLVERS),
    "seed": int,
}
_VARIANCE = {
    "cov_type": {"sandwich", "design", "bootstrap"},
    "n_failed": int | None,
    "seed": int | None,
}
_WHEN = ("before", "after")
_PATH = ("lam", "loss", "loss_se", "n_selected")


def write_record(record: Record) -> Plain:
    inference, diagnostics = record.inference, record.diagnostics
    return {
        "model": {
            "outcome": record.labels.outcome.name,
            "treatment": record.labels.estimand.treatment,
            "levels": record.labels.estimand.levels,
            "target": key_of(TARGETS, record.labels.target),
            **put_fields(record.labels, _NAMES),
            **put_fields(record.spec, _SPECIFICATION),
        },
        "outcome": write_outcome(record),
        "recipe": write_recipe(record.recipe),
        "data": {
            **put_fields(record, _DATA),
            **put_fields(record.labels, _DROPPED),
            **({} if record.margins is None else {"margins": dict(record.margins)}),
            "notes": _write_notes(record.input_notes),
        },
        "fit": {
            **put_fields(record.options, _FIT | {"lam": [float], "keep": [int]}),
            "steady": record.options.ridge,
            "residual": record.residual,
            "blocks": [_write_block(block) for block in record.blocks],
            "notes": _write_notes(record.notes),
        },
        "working_models": [
            {
                "name": name,
                "link": record.links[name],
                "coefs": plain(coefs),
                "selected": np.flatnonzero(record.selected[name]).tolist(),
            }
            for name, coefs in record.coefs.items()
        ],
        "estimates": {
            "names": record.labels.estimand.params,
            **{key: plain(getattr(inference.estimates, key)) for key in ("values", "cov", "df")},
            **put_fields(inference, _VARIANCE),
            "cov_kwds": dict(inference.settings),
            **({} if record.use_t else {"use_t": False}),
            "notes": _write_notes(inference.notes),
        },
        "diagnostics": {
            "arms": [
                {
                    "name": arm.Index,
                    **{f"smd_{w}": plain(diagnostics.balance[f"{arm.Index}_{w}"]) for w in _WHEN},
                    **put_fields(arm, _ARM),
                }
                for arm in diagnostics.arms.itertuples()
            ],
            "notes": _write_notes(diagnostics.notes),
        },
    }


def _write_notes(notes: Iterable[Note]) -> list[Plain]:
    names = {category: name for name, category in _WARNINGS.items()}
    return [{"text": note.text, "warning": names[note.category]} for note in notes]


def _write_block(block: BlockRecord) -> Plain:
    path = block.path and {key: plain(getattr(block.path, key)) for key in _PATH}
    return {"models": list(block.models), "role": block.role, "lam": plain(block.lam), "path": path}


def read_record(d: Plain, namespace: Mapping[str, Any] | None) -> Record:
    data, fit, model = d["data"], d["fit"], _DEFAULTS | d["model"]
    labels = Labels(
        estimand=_read_estimand(model),
        target=TARGETS[take(model, "target", set(TARGETS))],
        **read_outcome(d),
        **take_fields(model, _NAMES),
        **take_fields(data, _DROPPED),
    )
    spec = Specification(**take_fields(model, _SPECIFICATION))
    recipe, columns = read_recipe(d["recipe"], namespace), list(labels.columns)
    take(d["model"], "n_shared", range(1, len(columns) + 1))
    models = {take(model, "name", str): model for model in d["working_models"]}
    options = _read_options(fit, len(columns))
    blocks = tuple(_read_block(block, options) for block in fit["blocks"])
    if columns != [column.name for column in recipe.columns] or len(columns) != len(labels.terms):
        raise ValueError("its columns disagree")
    if not models or sorted(models) != sorted(name for block in blocks for name in block.models):
        raise ValueError("its working models disagree")
    if sorted(models) != sorted(model["name"] for model in d["working_models"]):
        raise ValueError("two working models have one name")
    if not all(block.models for block in blocks):
        raise ValueError("a block has no working model")
    if not (take(data, "survey_total", float) > 0 and 0 <= labels.survey_weight_dropped < 1):
        raise ValueError("its population has no size")
    coefs = {name: take_numbers(m, "coefs", len(columns)) for name, m in models.items()}
    selected = {
        name: np.isin(np.arange(len(columns)), take(model, "selected", [range(len(columns))]))
        for name, model in models.items()
    }
    margins = take({"margins": {}} | data, "margins", dict)
    diagnostics = _read_diagnostics(d["diagnostics"], labels)
    return Record(
        labels=labels,
        recipe=recipe,
        spec=spec,
        options=options,
        **take_fields(data, _DATA),
        arm_sizes={arm: int(size) for arm, size in diagnostics.arms["nobs"].items()},
        links={name: take(model, "link", set(LINKS)) for name, model in models.items()},
        coefs=pd.DataFrame(coefs, index=columns),
        selected=pd.DataFrame(selected, index=columns),
        blocks=blocks,
        residual=take(fit, "residual", float),
        notes=_read_notes(fit),
        input_notes=_read_notes(data),
        inference=_read_inference(d["estimates"], labels.estimand.params),
        diagnostics=diagnostics,
        use_t=take({"use_t": True} | d["estimates"], "use_t", bool),
        margins=take_fields(margins, dict.fromkeys(margins, float)) or None,
        **read_outcome_tables(d, labels),
    )


def _read_estimand(d: Plain) -> Estimand:
    treatment = take(d, "treatment", str | None)
    if "levels" not in d:  # earlier formats name the two levels of a binary treatment
        d = {"levels": [] if treatment is None else [d["treated_level"], d["control_level"]]}
    if bool(d["levels"]) != (treatment is not None):
        raise ValueError("its arms disagree")
    return choose_estimand(treatment, take(d, "levels", [str]))


def _read_options(d: Plain, n_columns: int) -> FitOptions:
    ridge = take({"steady": False} | d, "steady", bool)
    lam = None if d["lam"] is None else take(d, "lam", [float])
    if isinstance(d["cv"], str):
        take(d, "cv", {LOO})
    keep = take(d, "keep", [range(n_columns)])
    return FitOptions(lam=lam, keep=keep, ridge=ridge, **take_fields(d, _FIT))


def _read_notes(d: Plain) -> tuple[Note, ...]:
    return tuple(
        Note(take(note, "text", str), _WARNINGS[note["warning"]])
        for note in take(d, "notes", [dict])
    )


def _read_block(d: Plain, options: FitOptions) -> BlockRecord:
    path = None
    if (tried := d["path"]) is not None:
        n = len(tried["lam"])
        path = LamPath(*(take_numbers(tried, key, n, finite=key == "lam") for key in _PATH))
    lam = reported_lam(float(take_numbers(d, "lam", finite=False)), options)
    return BlockRecord(take(d, "models", [str]), take(d, "role", str), lam, path)


def _read_inference(d: Plain, names: list[str]) -> Inference:
    if d["names"] != names:
        raise ValueError("its parameters disagree")
    cov, df = take_numbers(d, "cov", len(names), len(names)), take_numbers(d, "df", finite=False)
    if not (df > 0 and (cov.diagonal() >= 0).all()):
        raise ValueError("a variance or its degrees of freedom are negative")
    if d["cov_type"] == "bootstrap":
        take(d["cov_kwds"], "n_boot", int)
    return Inference(
        estimates=Estimates(take_numbers(d, "values", len(names)), Covariance(cov, float(df))),
        settings=take(d, "cov_kwds", dict),
        notes=_read_notes(d),
        **take_fields({"seed": None} | d, _VARIANCE),
    )


def _read_diagnostics(d: Plain, labels: Labels) -> Diagnostics:
    arms, columns = {arm["name"]: arm for arm in d["arms"]}, list(labels.columns[1:])
    if list(arms) != list(labels.estimand.arms):
        raise ValueError("its arms disagree")
    balance = {
        f"{name}_{when}": take_numbers(arm, f"smd_{when}", len(columns))
        for name, arm in arms.items()
        for when in _WHEN
    }
    statistics = pd.DataFrame([take_fields(arm, _ARM) for arm in arms.values()], index=list(arms))
    return Diagnostics(pd.DataFrame(balance, index=columns), statistics, _read_notes(d))
