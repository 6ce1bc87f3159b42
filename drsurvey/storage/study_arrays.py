"""The part of a saved fit that has rows: the study, its design, and the equations as solved."""

from dataclasses import replace
from typing import Any

import numpy as np

from drsurvey.estimation.fitting import make_stages
from drsurvey.estimation.tuning.solution import Solution
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.frames.table import Table
from drsurvey.storage.frame_arrays import (
    Arrays,
    read_columns,
    read_index,
    write_columns,
    write_index,
)
from drsurvey.storage.recipes import read_recipe, write_recipe
from drsurvey.storage.values import Plain, plain, take, take_numbers
from drsurvey.study.joined import Study, label_arms
from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.replicates import Replicates
from drsurvey.survey.sampling import Clusters


def write_rows(study: Study, solution: Solution) -> tuple[Plain, Arrays]:
    design, recipe = study.design, study.recipe
    arrays: Arrays = {
        "sample/outcome": study.endog,
        "sample/matrix": study.exog,
        "sample/positions": study.sample_rows,
        "survey/matrix": study.survey_exog,
        "survey/positions": study.survey_rows,
    }
    if "treated" in study.arms:
        arrays["sample/treated"] = np.isin(np.arange(len(study.endog)), study.arms["treated"])
    if study.groups is not None:
        arrays["sample/groups"] = study.groups
    responses = [factor for factor in study.responses or () if factor is not None]
    wanted = [name for factor in responses for name in factor.variables]
    sample = None
    if study.frame is not None:
        wanted += [*study.variables, *(v for f in recipe.factors.values() for v in f.variables)]
        table = Table(study.frame, "sample", study.sample_rows)
        sample = {
            "n": len(study.frame),
            "columns": write_columns(table, dict.fromkeys(wanted), arrays),
        }
    survey = Table(design.data, "survey", study.survey_rows)
    of_responses = replace(
        recipe, columns=recipe.columns[:1], factors={f.name: f for f in responses}
    )
    document = {
        "sample": sample,
        "sample_index": write_index(study.index, "sample", arrays),
        "survey_columns": write_columns(survey, dict.fromkeys(wanted), arrays),
        "survey_index": write_index(design.data.index, "survey", arrays),
        "design": _write_design(design, arrays),
        "variables": list(study.variables),
        "responses": write_recipe(of_responses),
        "treated_code": None if study.treated_code is None else int(study.treated_code),
        "solution": _write_solution(solution),
        "before_refit": solution.penalised and _write_solution(solution.penalised),
    }
    return document, arrays


def _write_design(design: SurveyDesign, arrays: Arrays) -> Plain:
    plan, document = design._plan, {"scaled": design._scaled, "poisson": design._weights_only}
    arrays["design/weights"], arrays["design/domain"] = design.weights, design.domain
    if isinstance(plan, Replicates):
        arrays["design/replicates"], arrays["design/scales"] = plan.weights, plan.scales
        return {**document, "replicate_method": plan.method}
    arrays["design/psu"], arrays["design/stratum"] = plan.psu, plan.stratum
    arrays["design/unsampled"] = plan.unsampled
    return {**document, "fpc": design._has_fpc, "lonely_psu": plan.lonely_psu}


def _write_solution(solution: Solution) -> Plain:
    return {
        "residual": solution.residual,
        "blocks": [
            {
                "lam": plain(stage.lam),
                "coefs": plain(stage.theta(solution.coefs)),
                "factors": plain(stage.factor),
            }
            for stage in solution.stages
        ],
    }


def read_study(d: Plain, arrays: Arrays, record: Record) -> Study:
    labels, n = record.labels, sum(record.arm_sizes.values())

    def array(name: str, dtype: Any, *shape: int) -> Any:
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has the wrong size")
        return arrays[name].astype(dtype, order="F", copy=False)

    sample_rows = array("sample/positions", np.intp, n)
    survey_rows = array("survey/positions", np.intp, record.n_survey)
    frame = None
    if d["sample"] is not None:
        frame = read_columns(d["sample"]["columns"], sample_rows, d["sample"]["n"], arrays)
    survey = read_columns(d["survey_columns"], survey_rows, len(arrays["design/weights"]), arrays)
    survey.index = read_index(d["survey_index"], arrays)
    factors = read_recipe(d["responses"]).factors
    treatment = None if labels.treatment is None else factors.get(labels.treatment)
    return Study(
        endog=array("sample/outcome", float, n),
        arms=label_arms(None if labels.treatment is None else array("sample/treated", bool, n), n),
        exog=array("sample/matrix", float, n, len(labels.columns)),
        survey_exog=array("survey/matrix", float, record.n_survey, labels.n_shared),
        groups=None if record.n_groups is None else array("sample/groups", np.intp, n),
        index=read_index(d["sample_index"], arrays),
        sample_rows=sample_rows,
        survey_rows=survey_rows,
        design=_read_design(d["design"], arrays, survey),
        frame=frame,
        recipe=record.recipe,
        labels=labels,
        notes=record.input_notes,
        responses=(factors[labels.outcome], treatment) if factors else None,
        treated_code=take(d, "treated_code", int | None),
        variables=take(d, "variables", [str]),
    )


def _read_design(d: Plain, arrays: Arrays, frame: Any) -> SurveyDesign:
    # The constructor takes an agency's columns; the file holds what was made of them.
    design = SurveyDesign(frame, arrays["design/weights"]).subset(arrays["design/domain"])
    design._scaled, design._weights_only = take(d, "scaled", bool), take(d, "poisson", bool)
    if "replicate_method" in d:
        weights, scales = arrays["design/replicates"], arrays["design/scales"]
        design._plan = Replicates(weights=weights, scales=scales, method=d["replicate_method"])
        return design
    design._has_fpc = take(d, "fpc", bool)
    design._plan = Clusters(
        psu=arrays["design/psu"],
        stratum=arrays["design/stratum"],
        size=np.bincount(arrays["design/stratum"]),
        unsampled=arrays["design/unsampled"],
        lonely_psu=take(d, "lonely_psu", str),
    )
    return design


def read_solution(d: Plain, analysis: Analysis, record: Record) -> Solution:
    """Set the saved coefficients in this release's equations. Nothing is solved again."""
    problem, estimator = analysis.problem, analysis.estimator
    blank = make_stages(problem, estimator, record.options)

    def solved(saved: Plain) -> Solution:
        stages, coefs = [], {}
        for stage, block in zip(blank, saved["blocks"], strict=True):
            factor = take_numbers(block, "factors", *stage.factor.shape, finite=False)
            lam = float(take_numbers(block, "lam", finite=False))
            stages.append(replace(stage, factor=factor, lam=lam))
            coefs.update(stage.named(take_numbers(block, "coefs", *stage.factor.shape)))
        return Solution(tuple(stages), coefs, take(saved, "residual", float))

    first = None if d["before_refit"] is None else solved(d["before_refit"])
    solution = replace(solved(d["solution"]), penalised=first)
    found = analysis.coefs(solution)
    if not np.allclose(found, record.coefs, rtol=1e-7, atol=1e-12 * found.abs().to_numpy().max()):
        raise ValueError("its rows do not give its coefficients")
    return solution
