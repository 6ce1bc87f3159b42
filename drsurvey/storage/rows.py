"""The study in a file with rows."""

from dataclasses import replace

import numpy as np

from drsurvey._typing import Ints, Matrix
from drsurvey.data.table import Table
from drsurvey.estimation.solution import Solution
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.record import Record
from drsurvey.serialisation.frames import Arrays, write_columns, write_index
from drsurvey.serialisation.stored_arrays import StoredArrays
from drsurvey.serialisation.values import POSITIVE, Plain, take
from drsurvey.storage.outcome_parts import write_hazards
from drsurvey.storage.recipes import read_recipe, write_recipe
from drsurvey.storage.solutions import write_solution
from drsurvey.study.study import Study
from drsurvey.study.variables import response_columns, with_responses


def write_rows(analysis: Analysis, solution: Solution) -> tuple[Plain, Arrays]:
    study, recipe = analysis.study, analysis.study.recipe
    codes = np.empty(len(study.endog), dtype=np.int8)
    for k, rows in enumerate(study.arms.values()):
        codes[rows] = k
    by_row = dict(vars(study.values), arm=codes, groups=study.groups, positions=study.positions)
    by_row["outcome"] = by_row.pop("endog")
    arrays = {f"sample/{name}": values for name, values in by_row.items() if values is not None}
    arrays |= {**_matrix_arrays(study.exog), "survey/matrix": study.target_exog}

    names, sample = response_columns(study), None
    if study.frame is not None:
        names += [*study.variables, *(v for f in recipe.factors.values() for v in f.variables)]
        table, names = Table(study.frame, "sample", study.frame_rows), list(dict.fromkeys(names))
        is_sparse = not isinstance(study.exog, np.ndarray)
        sample = {"columns": write_columns(table, names, arrays, is_sparse)}
    responses = {factor.name: factor for factor in study.responses or () if factor is not None}
    document = {
        "n_given": study.n_given,
        "sample": sample,
        "sample_index": write_index(study.index, "sample", arrays),
        **with_responses(study).save(arrays, names),
        "variables": list(study.variables),
        "responses": write_recipe(replace(recipe, columns=recipe.columns[:1], factors=responses)),
        "treated_code": None if study.treated_code is None else int(study.treated_code),
        "solution": write_solution(solution),
        "before_refit": solution.penalised and write_solution(solution.penalised),
    }
    if analysis.hazards is not None:
        document["hazards"] = write_hazards(analysis.hazards)
    return document, arrays


def _matrix_arrays(exog: Matrix) -> Arrays:
    if isinstance(exog, np.ndarray):
        return {"sample/matrix": exog}
    parts = {"values": exog.data, "rows": exog.indices, "starts": exog.indptr}
    return {f"sample/matrix/{name}": array for name, array in parts.items()}


def read_study(d: Plain, arrays: Arrays, record: Record) -> Study:
    labels, stored = record.labels, StoredArrays(arrays)
    # Format version 2 repeats each row as often as its frequency says.
    repeats = labels.frequency is not None and "sample/frequencies" not in stored
    n = len(stored.numbers("sample/outcome", None))
    values = labels.outcome.load_values(stored, n)
    if labels.frequency is not None and not repeats:
        values = replace(values, frequencies=stored.numbers("sample/frequencies", n, least=1))
    # Earlier formats have the sample's length elsewhere or, for a model of arrays, not at all.
    n_given = take(
        {"n_given": (d["sample"] or {}).get("n", n + labels.n_dropped)} | d, "n_given", POSITIVE
    )
    positions = stored.positions("sample/positions", n, n_given, repeats)
    target = labels.target.load(d, stored, repeats)
    arms = labels.estimand.split(_read_arm_codes(stored, n, len(labels.estimand.arms)))
    if {arm: values.total(1, rows) for arm, rows in arms.items()} != record.arm_sizes:
        raise ValueError("its arms have the wrong sizes")
    if target.counts.sum() != record.n_survey:
        raise ValueError("survey/positions has the wrong size")
    exog = stored.matrix("sample/matrix", n, len(labels.columns))
    if not isinstance(exog, np.ndarray):
        if not labels.has_sample_only:
            raise ValueError("sample/matrix is sparse, but has no sample-only column")
        stored.reserve(8 * n * labels.n_shared)
    factors, treatment = read_recipe(d["responses"]).factors, labels.estimand.treatment
    study = Study(
        values=values,
        arms=arms,
        exog=exog,
        groups=stored.codes("sample/groups", n, record.n_groups) if record.n_groups else None,
        index=stored.index(d["sample_index"], n),
        n_given=n_given,
        positions=positions,
        # Only the rows used: nothing in the file bounds the length of the frame they came from.
        frame=d["sample"] and stored.frame(d["sample"]["columns"], np.arange(n), n),
        frame_rows=np.arange(n),
        target=target,
        target_exog=stored.numbers("survey/matrix", len(target.rows), labels.n_shared),
        recipe=record.recipe,
        labels=labels,
        notes=record.input_notes,
        responses=(factors[labels.outcome.name], factors.get(treatment or "")) if factors else None,
        treated_code=None if d["treated_code"] is None else take(d, "treated_code", range(2)),
        variables=take(d, "variables", [str]),
    )
    return _merge_repeated_rows(study) if repeats else study


def _read_arm_codes(stored: StoredArrays, n: int, n_arms: int) -> Ints:
    if "sample/arm" in stored or n_arms > 2:
        return stored.codes("sample/arm", n, n_arms)
    # Earlier formats flag the treated of two arms, and hold nothing for one.
    return 1 - stored.flags("sample/treated", n) if n_arms == 2 else np.zeros(n, np.intp)


def _merge_repeated_rows(study: Study) -> Study:
    """Migrate from version 2: keep one copy of each row, and count the copies as its frequency."""
    first, first_in_target = (
        np.diff(p, prepend=-1) > 0 for p in (study.positions, study.target.rows)
    )
    frequencies = np.unique(study.positions, return_counts=True)[1].astype(float)
    copies = np.bincount(study.target.rows, minlength=len(study.target.domain))
    merged = study.take(first, first_in_target)
    target = replace(merged.target, all_weights=merged.target.all_weights * np.maximum(copies, 1))
    return replace(merged, values=replace(merged.values, frequencies=frequencies), target=target)
