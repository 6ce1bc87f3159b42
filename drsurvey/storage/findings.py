"""A Record as plain data. The keys are the file format: they outlive the names of our fields."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drsurvey import exceptions
from drsurvey.estimation.equations.links import LINKS
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.estimation.fitting import SOLVERS, FitOptions
from drsurvey.estimation.inference.sandwich import Estimates
from drsurvey.estimation.solving.penalties import PENALTIES
from drsurvey.estimation.tuning.path import LamPath
from drsurvey.exceptions import Note
from drsurvey.fitted.analysis import Inference
from drsurvey.fitted.diagnostics import Diagnostics
from drsurvey.fitted.record import BlockRecord, Record, param_names
from drsurvey.formulas.recipe import Recipe
from drsurvey.storage.values import plain, take, take_choice, take_list, take_number, take_numbers
from drsurvey.study.joined import Labels

Plain = dict[str, Any]

_WARNINGS = {
    None: None,
    "general": exceptions.DRSurveyWarning,
    "data": exceptions.DataWarning,
    "missing": exceptions.MissingDataWarning,
    "overlap": exceptions.OverlapWarning,
    "convergence": exceptions.ConvergenceWarning,
}
_STATISTICS = (
    "ess",
    "weight_ratio",
    "top1_share",
    "top5_share",
    "uncovered",
    "max_smd_before",
    "max_smd_after",
    "residual",
)


def write_record(record: Record) -> Plain:
    labels, spec, options = record.labels, record.spec, record.options
    inference, diagnostics = record.inference, record.diagnostics
    return {
        "model": {
            "outcome": labels.outcome,
            "treatment": labels.treatment,
            "treated_level": labels.treated_level,
            "control_level": labels.control_level,
            "groups": labels.groups,
            "formula": labels.formula,
            "columns": list(labels.columns),
            "terms": list(labels.terms),
            "n_shared": int(labels.n_shared),
            "family": spec.family,
            "outcome_link": spec.outcome_link,
            "selection_link": spec.selection_link,
            "treatment_link": spec.treatment_link,
            "weighting": spec.weighting,
            "population_size": spec.population_size and float(spec.population_size),
        },
        "recipe": record.recipe.to_dict(),
        "data": {
            "design": record.design,
            "domain": record.domain,
            "n_groups": record.n_groups,
            "n_dropped": int(labels.n_dropped),
            "n_survey": record.n_survey,
            "n_survey_dropped": int(labels.n_survey_dropped),
            "survey_weight_dropped": labels.survey_weight_dropped,
            "survey_total": record.survey_total,
            "binary_outcome": record.binary_outcome,
            "notes": _write_notes(record.input_notes),
        },
        "fit": {
            "penalty": options.penalty,
            "lam": options.lam and list(options.lam),
            "cv": options.cv,
            "keep": list(options.keep),
            "refit": options.refit,
            "solver": options.solver,
            "seed": options.seed,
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
            "names": record.param_names,
            "values": plain(inference.estimates.values),
            "cov": plain(inference.estimates.cov),
            "df": plain(inference.estimates.df),
            "cov_type": inference.cov_type,
            "cov_kwds": dict(inference.settings),
            "n_failed": None if inference.n_failed is None else int(inference.n_failed),
            "notes": _write_notes(inference.notes),
        },
        "diagnostics": {
            "arms": [
                {
                    "name": arm,
                    "nobs": size,
                    "smd_before": plain(diagnostics.balance[f"{arm}_before"]),
                    "smd_after": plain(diagnostics.balance[f"{arm}_after"]),
                    **{key: plain(diagnostics.arms.loc[arm, key]) for key in _STATISTICS},
                }
                for arm, size in record.arm_sizes.items()
            ],
            "notes": _write_notes(diagnostics.notes),
        },
    }


def _write_notes(notes: Iterable[Note]) -> list[Plain]:
    names = {category: name for name, category in _WARNINGS.items()}
    return [{"text": note.text, "warning": names[note.category]} for note in notes]


def _write_block(block: BlockRecord) -> Plain:
    path = block.path and {
        "lam": plain(block.path.lam),
        "loss": plain(block.path.loss),
        "loss_se": plain(block.path.loss_se),
        "n_selected": plain(block.path.n_selected),
    }
    return {"models": list(block.models), "role": block.role, "lam": plain(block.lam), "path": path}


def read_record(d: Plain, namespace: Mapping[str, Any] | None) -> Record:
    labels, data, fit = _read_labels(d["model"], d["data"]), d["data"], d["fit"]
    recipe, columns = Recipe.from_dict(d["recipe"], namespace), list(labels.columns)
    models = {take(model, "name", str): model for model in d["working_models"]}
    blocks = tuple(map(_read_block, fit["blocks"]))
    if columns != [column.name for column in recipe.columns] or len(columns) != len(labels.terms):
        raise ValueError("its columns disagree")
    if not models or sorted(models) != sorted(name for block in blocks for name in block.models):
        raise ValueError("its working models disagree")
    coefs = {name: take_numbers(m, "coefs", len(columns)) for name, m in models.items()}
    selected = {
        name: np.isin(np.arange(len(columns)), take_list(model, "selected", int))
        for name, model in models.items()
    }
    diagnostics = _read_diagnostics(d["diagnostics"], labels)
    return Record(
        labels=labels,
        recipe=recipe,
        spec=_read_specification(d["model"]),
        options=_read_options(fit, len(columns)),
        design=take(data, "design", str),
        domain=take(data, "domain", str | None),
        arm_sizes={arm: int(size) for arm, size in diagnostics.arms["nobs"].items()},
        n_groups=take(data, "n_groups", int | None),
        n_survey=take(data, "n_survey", int),
        survey_total=take_number(data, "survey_total"),
        binary_outcome=take(data, "binary_outcome", bool),
        links={name: take_choice(model, "link", LINKS) for name, model in models.items()},
        coefs=pd.DataFrame(coefs, index=columns),
        selected=pd.DataFrame(selected, index=columns),
        blocks=blocks,
        residual=take_number(fit, "residual"),
        notes=_read_notes(fit),
        input_notes=_read_notes(data),
        inference=_read_inference(d["estimates"], param_names(labels)),
        diagnostics=diagnostics,
    )


def _read_notes(d: Plain) -> tuple[Note, ...]:
    return tuple(
        Note(take(note, "text", str), _WARNINGS[note["warning"]])
        for note in take_list(d, "notes", dict)
    )


def _read_labels(model: Plain, data: Plain) -> Labels:
    return Labels(
        outcome=take(model, "outcome", str),
        treatment=take(model, "treatment", str | None),
        treated_level=take(model, "treated_level", str | None),
        control_level=take(model, "control_level", str | None),
        groups=take(model, "groups", str | None),
        formula=take(model, "formula", str | None),
        columns=take_list(model, "columns", str),
        terms=take_list(model, "terms", str),
        n_shared=take_choice(model, "n_shared", range(1, len(model["columns"]) + 1)),
        n_dropped=take(data, "n_dropped", int),
        n_survey_dropped=take(data, "n_survey_dropped", int),
        survey_weight_dropped=take_number(data, "survey_weight_dropped"),
    )


def _read_specification(d: Plain) -> Specification:
    return Specification(
        family=take_choice(d, "family", ("gaussian", "binomial", "poisson", "gamma")),
        outcome_link=take_choice(d, "outcome_link", LINKS),
        selection_link=take_choice(d, "selection_link", LINKS),
        treatment_link=take_choice(d, "treatment_link", LINKS),
        weighting=take_choice(d, "weighting", ("conditional", "joint")),
        population_size=take(d, "population_size", float | int | None),
    )


def _read_options(d: Plain, n_columns: int) -> FitOptions:
    keep = take_list(d, "keep", int)
    if not all(0 <= j < n_columns for j in keep):
        raise ValueError("keep names a column that is not there")
    return FitOptions(
        penalty=take_choice(d, "penalty", (*PENALTIES, None)),
        lam=None if d["lam"] is None else take_list(d, "lam", float | int),
        cv=take(d, "cv", int),
        keep=keep,
        refit=take(d, "refit", bool),
        solver=take_choice(d, "solver", SOLVERS),
        seed=take(d, "seed", int),
    )


def _read_block(d: Plain) -> BlockRecord:
    path = None
    if (tried := d["path"]) is not None:
        n = len(tried["lam"])
        path = LamPath(
            lam=take_numbers(tried, "lam", n),
            loss=take_numbers(tried, "loss", n, finite=False),
            loss_se=take_numbers(tried, "loss_se", n, finite=False),
            n_selected=take_numbers(tried, "n_selected", n, finite=False),
        )
    lam = take_number(d, "lam", finite=False)
    return BlockRecord(take_list(d, "models", str), take(d, "role", str), lam, path)


def _read_inference(d: Plain, names: list[str]) -> Inference:
    take_choice(d, "names", [names])
    estimates = Estimates(
        values=take_numbers(d, "values", len(names)),
        cov=take_numbers(d, "cov", len(names), len(names)),
        df=take_number(d, "df", finite=False),
    )
    if not (estimates.df > 0 and (estimates.cov.diagonal() >= 0).all()):
        raise ValueError("a variance or its degrees of freedom are negative")
    if take_choice(d, "cov_type", ("sandwich", "design", "bootstrap")) == "bootstrap":
        take(d["cov_kwds"], "n_boot", int)
    return Inference(
        estimates=estimates,
        cov_type=d["cov_type"],
        settings=take(d, "cov_kwds", dict),
        n_failed=take(d, "n_failed", int | None),
        notes=_read_notes(d),
    )


def _read_diagnostics(d: Plain, labels: Labels) -> Diagnostics:
    arms, columns = {arm["name"]: arm for arm in d["arms"]}, list(labels.columns[1:])
    if list(arms) != (["sample"] if labels.treatment is None else ["treated", "control"]):
        raise ValueError("its arms disagree")
    balance = {
        f"{name}_{when}": take_numbers(arm, f"smd_{when}", len(columns))
        for name, arm in arms.items()
        for when in ("before", "after")
    }
    statistics = [
        {"nobs": take(arm, "nobs", int), **{key: take_number(arm, key) for key in _STATISTICS}}
        for arm in arms.values()
    ]
    return Diagnostics(
        pd.DataFrame(balance, index=columns),
        pd.DataFrame(statistics, index=list(arms)),
        _read_notes(d),
    )
