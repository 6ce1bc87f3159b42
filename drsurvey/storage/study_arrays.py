"""The study in a file with rows."""

from dataclasses import replace

import numpy as np

from drsurvey._typing import Matrix
from drsurvey.data.table import Table
from drsurvey.estimation.solution import Solution
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.storage.array_checks import StoredArrays
from drsurvey.storage.design_arrays import read_design, write_design
from drsurvey.storage.frame_arrays import (
    Arrays,
    read_columns,
    read_index,
    write_columns,
    write_index,
)
from drsurvey.storage.outcome_parts import outcome_arrays, read_outcome_arrays, write_hazards
from drsurvey.storage.recipes import read_recipe, write_recipe
from drsurvey.storage.solution_parts import write_solution
from drsurvey.storage.values import POSITIVE, Plain, take
from drsurvey.study.lookup.raw_values import survey_table
from drsurvey.study.study import Study, arms_by_code, label_arms


def write_rows(analysis: Analysis, solution: Solution) -> tuple[Plain, Arrays]:
    study = analysis.study
    design, recipe = study.design, study.recipe
    n_given, positions = study.sample_origin
    arrays: Arrays = {
        "sample/outcome": study.endog,
        **_matrix_arrays(study.exog),
        "sample/positions": positions,
        "survey/matrix": study.survey_exog,
        "survey/positions": study.survey_rows,
        **outcome_arrays(study),
    }
    if study.labels.levels:
        arrays["sample/arm"] = codes = np.empty(len(study.endog), dtype=np.int8)
        for k, rows in enumerate(study.arms.values()):
            codes[rows] = k
    elif study.labels.treatment is not None:
        arrays["sample/treated"] = np.isin(np.arange(len(study.endog)), study.arms["treated"])
    if study.groups is not None:
        arrays["sample/groups"] = study.groups
    responses = [factor for factor in study.responses or () if factor is not None]
    wanted = [name for factor in responses for name in factor.variables]
    sample, is_sparse = None, not isinstance(study.exog, np.ndarray)
    if study.frame is not None:
        wanted += [*study.variables, *(v for f in recipe.factors.values() for v in f.variables)]
        table = Table(study.frame, "sample", study.sample_rows)
        sample = {
            "n": n_given,
            "columns": write_columns(table, dict.fromkeys(wanted), arrays, is_sparse),
        }
    survey = survey_table(study)
    of_responses = replace(
        recipe, columns=recipe.columns[:1], factors={f.name: f for f in responses}
    )
    document = {
        "sample": sample,
        "sample_index": write_index(study.index, "sample", arrays),
        "survey_columns": write_columns(survey, dict.fromkeys(wanted), arrays),
        "survey_index": write_index(design.data.index, "survey", arrays),
        "design": write_design(design, arrays),
        "variables": list(study.variables),
        "responses": write_recipe(of_responses),
        "treated_code": None if study.treated_code is None else int(study.treated_code),
        "solution": write_solution(solution),
        "before_refit": solution.penalised and write_solution(solution.penalised),
    }
    if analysis.hazards is not None:
        document["hazards"] = write_hazards(analysis.hazards)
    if study.labels.measure.frequency is not None:
        document["n_given"] = n_given
    return document, arrays


def _matrix_arrays(exog: Matrix) -> Arrays:
    if isinstance(exog, np.ndarray):
        return {"sample/matrix": exog}
    parts = {"values": exog.data, "rows": exog.indices, "starts": exog.indptr}
    return {f"sample/matrix/{name}": array for name, array in parts.items()}


def read_study(d: Plain, arrays: Arrays, record: Record) -> Study:
    labels, n, stored = record.labels, sum(record.arm_sizes.values()), StoredArrays(arrays)
    n_given = n + labels.n_dropped if d["sample"] is None else take(d["sample"], "n", POSITIVE)
    repeats = labels.measure.frequency is not None
    n_given = take(d, "n_given", POSITIVE) if repeats else n_given
    n_design = len(stored.numbers("design/weights", None))
    positions = stored.positions("sample/positions", n, n_given, repeats)
    survey_rows = stored.positions(
        "survey/positions", record.n_survey, n_design, repeats and record.spec.target == "sample"
    )
    stored.check_described(d["sample_index"], n, n)
    stored.check_described(d["survey_index"], n_design, n_design)
    stored.check_described(d["survey_columns"], record.n_survey, n_design)

    # Only the rows used: nothing in the file bounds the length of the frame that they came from.
    frame, sample_rows = None, positions
    if d["sample"] is not None:
        stored.check_described(d["sample"]["columns"], n, n)
        sample_rows = np.arange(n)
        frame = read_columns(d["sample"]["columns"], sample_rows, n, arrays)
    survey = read_columns(d["survey_columns"], survey_rows, n_design, arrays)
    survey.index = read_index(d["survey_index"], arrays)
    design = read_design(d["design"], stored, survey, record.spec.target)
    if not (design.domain & (design.weights > 0))[survey_rows].all():
        raise ValueError("survey/positions has rows that are outside the domain")
    if labels.levels:
        arms = arms_by_code(stored.codes("sample/arm", n, len(labels.levels)), labels.levels)
    else:
        arms = label_arms(
            None if labels.treatment is None else stored.flags("sample/treated", n), n
        )
    if {arm: len(rows) for arm, rows in arms.items()} != record.arm_sizes:
        raise ValueError("its arms have the wrong sizes")
    n_groups = record.n_groups
    factors = read_recipe(d["responses"]).factors
    treatment = None if labels.treatment is None else factors.get(labels.treatment)
    exog = stored.matrix("sample/matrix", n, len(labels.columns))
    if not isinstance(exog, np.ndarray):
        if labels.n_shared == len(labels.columns):
            raise ValueError("sample/matrix is sparse, but has no sample-only column")
        stored.reserve(8 * n * labels.n_shared)
    return Study(
        endog=stored.numbers("sample/outcome", n),
        arms=arms,
        exog=exog,
        survey_exog=stored.numbers("survey/matrix", record.n_survey, labels.n_shared),
        groups=None if n_groups is None else stored.codes("sample/groups", n, n_groups),
        index=read_index(d["sample_index"], arrays),
        sample_rows=sample_rows,
        survey_rows=survey_rows,
        design=design,
        frame=frame,
        recipe=record.recipe,
        labels=labels,
        notes=record.input_notes,
        responses=(factors[labels.outcome], treatment) if factors else None,
        treated_code=None if d["treated_code"] is None else take(d, "treated_code", range(2)),
        variables=take(d, "variables", [str]),
        cut_from=(n_given, positions),
        **read_outcome_arrays(stored, labels.measure, n),
    )
