"""A register or a cohort as the target: rows of weight 1, which may include the sample's people."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.exceptions import DataError, Note
from drsurvey.serialisation.stored_arrays import StoredArrays
from drsurvey.serialisation.values import Plain, take
from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.plans import Enumeration, SamplingPlan, SuperpopulationDraw
from drsurvey.survey.sampling import Sampling
from drsurvey.targets.base import Target, needs_known_size
from drsurvey.targets.containment import contains_people, matches_rows
from drsurvey.targets.survey import Survey, rows_and_design

if TYPE_CHECKING:
    from drsurvey.fitted.record import Record
    from drsurvey.study.study import Study

LOG_LINK_FALLBACK = Note(
    "Selection has the log link, because the logit link's equations have no root: they would need "
    "weights under 1. Pass selection_link='log' to choose it outright."
)
_BY_CHANCE = (
    "Every sample row matches a census row on all covariates, but with so few distinct rows that "
    "may be chance. "
)


class SampledCensus(Survey):
    """``SurveyDesign.census(frame, sampled=True)``: a draw from a population of unknown size."""

    specify = Target.specify

    @classmethod
    def accepts(cls, survey: Any) -> bool:
        return isinstance(survey, SurveyDesign) and isinstance(survey.plan, SuperpopulationDraw)

    def check_size_known(self, n_sample: int) -> None:
        raise needs_known_size(n_sample)

    @classmethod
    def facts(cls, record: Record) -> list[tuple[str, str]]:
        return list(zip(("Census", "Target"), rows_and_design(record), strict=True))

    @classmethod
    def _load_plan(cls, d: Plain, stored: StoredArrays, n_rows: int) -> SamplingPlan:
        return SuperpopulationDraw()


class Census(SampledCensus):
    """``SurveyDesign.census(frame)``: the whole population, so its totals are exact.

    Selection has the logit link by default, and the log link if the logit has no solution.
    """

    is_exact = True
    check_size_known = Target.check_size_known
    plan: Enumeration

    @classmethod
    def accepts(cls, survey: Any) -> bool:
        return isinstance(survey, SurveyDesign) and isinstance(survey.plan, Enumeration)

    def specify(
        self, spec: Specification, study: Study, link_given: bool, outcomes: Floats | None = None
    ) -> tuple[Specification, list[Note]]:
        notes: list[Note] = []
        if study.labels.outcome.allows_containment(study.labels.estimand):
            contained, notes = self._containment(study, outcomes)
            spec = replace(spec, contained=contained)
        if not link_given:
            is_larger = self.weights.sum() > study.nobs
            spec = replace(spec, selection_link="logit" if is_larger else "log")
            return replace(spec, link_is_open=is_larger), notes + [LOG_LINK_FALLBACK] * (
                not is_larger
            )
        return super().specify(spec, study, link_given)[0], notes

    def _containment(self, study: Study, outcomes: Floats | None) -> tuple[bool, list[Note]]:
        """Whether the census includes the sample's people, and for a mean a note about it."""
        stated, n, size = self.plan.contains_sample, study.nobs, len(self.rows)
        if stated and n > size:
            raise DataError(
                f"contains_sample=True, but the sample has {n:,} rows in use and the census "
                f"{size:,}. Leave it out, or narrow both alike."
            )
        census, sample, counts = study.target_exog, study.shared_exog, study.frequencies
        matched = matches_rows(census, sample, counts) if stated is None else stated
        if study.labels.estimand.effects:
            return matched, []  # it guides an effect's tuning, and has no part in its variance
        if matched and n == size:
            raise DataError(
                "The sample is the whole census, so its plain mean is the answer and has no error. "
                "If they are other people, use SurveyDesign.census(frame, contains_sample=False)."
            )
        contained = matched and (stated or contains_people(census, sample, counts))
        if matched and not contained and outcomes is not None:
            contained = contains_people(np.c_[census, outcomes], np.c_[sample, study.endog], counts)
        if contained:
            text = (
                f"The sample is taken to be part of the census, {n / size:.0%} of it, and the "
                "variance allows for that. If they are other people, use "
                "census(frame, contains_sample=False)."
            )
        else:
            text = _BY_CHANCE * matched + (
                "The sample is taken to be other people than the census's, which gives the larger "
                "variance. If it is part of it, use census(frame, contains_sample=True)."
            )
        return contained, [Note(text)]

    def prediction_sampling(self, contained: bool) -> Sampling:
        """People who are not the sample's have residuals of their own, as in a random draw."""
        plan = self.plan if contained else SuperpopulationDraw()
        return plan.sampling(self.weights, np.arange(len(self.rows)))

    @classmethod
    def _load_plan(cls, d: Plain, stored: StoredArrays, n_rows: int) -> SamplingPlan:
        return Enumeration(take({"contains_sample": None} | d, "contains_sample", bool | None))
