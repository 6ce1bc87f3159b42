"""What a fit found, without a row of data: all that summaries, predictions and saved files need."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drsurvey._typing import dense
from drsurvey.data.formulas.recipe import Recipe
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.estimation.fitting import FitOptions
from drsurvey.estimation.solution import LamPath, Solution
from drsurvey.exceptions import Note
from drsurvey.fitted.analysis import Analysis, Inference
from drsurvey.fitted.diagnostics import Diagnostics, diagnose
from drsurvey.fitted.fit_arguments import reported_lam
from drsurvey.fitted.survival import count_outcomes, doubt_censoring, hazard_ratios
from drsurvey.study.study import Labels


@dataclass(frozen=True)
class BlockRecord:
    """Working models that share a penalty."""

    models: tuple[str, ...]
    role: str
    lam: float
    path: LamPath | None  # None unless lam was cross-validated

    @property
    def title(self) -> str:
        """What its models are models of."""
        kinds = {model.partition("_")[0] for model in self.models}
        return kinds.pop() if len(kinds) == 1 and kinds != {"weight"} else self.role


@dataclass(frozen=True)
class Record:
    labels: Labels
    recipe: Recipe
    spec: Specification
    options: FitOptions
    design: str  # in words
    domain: str | None  # a digest that tells one domain of the survey from another
    arm_sizes: Mapping[str, int]
    n_groups: int | None
    n_survey: int
    survey_total: float  # the sum of the weights used
    binary_outcome: bool
    links: Mapping[str, str]  # by working model
    coefs: pd.DataFrame
    selected: pd.DataFrame
    blocks: tuple[BlockRecord, ...]
    residual: float
    notes: tuple[Note, ...]  # of the fit; the input's are in `input_notes`
    input_notes: tuple[Note, ...]
    inference: Inference
    diagnostics: Diagnostics
    use_t: bool = True  # False for normal intervals and tests
    counts: pd.DataFrame | None = None  # events and follow-up, or missing outcomes, by arm
    hazards: pd.DataFrame | None = None  # the Cox models' coefficients
    margins: Mapping[str, float] | None = None  # a published table's means, by column

    @property
    def nobs(self) -> int:
        return sum(self.arm_sizes.values())

    @property
    def has_survey_rows(self) -> bool:
        """Whether the target has rows of its own, as margins and the sample itself do not."""
        return self.spec.target not in ("margins", "sample")

    @property
    def fit_notes(self) -> tuple[Note, ...]:
        return self.notes + self.diagnostics.notes + self.inference.notes

    @property
    def all_notes(self) -> tuple[Note, ...]:
        return self.input_notes + self.fit_notes


def published_means(analysis: Analysis) -> dict[str, float] | None:
    """The margins of those columns that mean the same whatever the sample."""
    if analysis.spec.target != "margins":
        return None
    recipe, [means] = analysis.study.recipe, dense(analysis.study.survey_exog)
    fixed = {
        name for name, factor in recipe.factors.items() if factor.rowwise and not factor.states
    }
    return {
        column.name: float(mean)
        for column, mean in zip(recipe.columns, means, strict=False)
        if all(name in fixed for name, _ in column.pieces)
    }


def make_record(
    analysis: Analysis, options: FitOptions, solution: Solution, inference: Inference
) -> Record:
    study, problem, kind = analysis.study, analysis.problem, analysis.study.labels.measure.kind
    paths = solution.paths or (None,) * len(solution.stages)
    digest = hashlib.sha256(np.packbits(study.design.domain).tobytes()).hexdigest()[:16]
    return Record(
        labels=study.labels,
        recipe=study.recipe,
        spec=analysis.spec,
        options=options,
        design=study.design._describe(),
        domain=digest if study.design.is_domain else None,
        arm_sizes={arm: len(rows) for arm, rows in problem.positions.items()},
        n_groups=None if study.groups is None else int(study.groups.max()) + 1,
        n_survey=len(study.survey_rows),
        survey_total=float(analysis.sampling.weights.sum()),
        binary_outcome=kind == "risk"
        or (kind == "mean" and bool(np.isin(study.endog, (0, 1)).all())),
        links={model.name: model.link for model in analysis.estimator.models},
        coefs=analysis.coefs(solution),
        selected=analysis.by_model(solution.selected),
        blocks=tuple(
            BlockRecord(stage.block.models, stage.block.role, reported_lam(lam, options), path)
            for stage, lam, path in zip(solution.stages, solution.lam, paths, strict=True)
        ),
        residual=solution.residual,
        notes=solution.notes + doubt_censoring(analysis, solution),
        input_notes=study.design._notes + study.notes,
        inference=inference,
        diagnostics=diagnose(analysis, solution),
        counts=count_outcomes(study),
        hazards=hazard_ratios(analysis),
        margins=published_means(analysis),
    )
