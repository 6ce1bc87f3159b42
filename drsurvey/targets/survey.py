"""A reference survey as the target: a probability sample with a design-based variance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from drsurvey._typing import Floats
from drsurvey.arguments import ModelOptions
from drsurvey.data.formulas.matrix import fill
from drsurvey.data.table import Table
from drsurvey.exceptions import DataError, DataWarning, Note
from drsurvey.serialisation.stored_arrays import Arrays, StoredArrays, write_columns, write_index
from drsurvey.serialisation.values import Plain, take
from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.sampling import SamplingPlan
from drsurvey.targets.base import SampleTerms, Target
from drsurvey.targets.shared_rows import warn_if_rows_shared

if TYPE_CHECKING:
    from drsurvey.fitted.record import Record

# Normalised weights average 1, and drift from that once rows are removed from the file.
_NORMALISED_BELOW = 1.5
# Any gap between population_size and the weights' sum scales every mean, so only rounding passes.
_ROUNDING = 0.001
_ANY_SCALE = "Or pass selection_link='log', under which the weights' scale does not matter."


@dataclass(frozen=True, kw_only=True)
class Survey(Target):
    """``survey=SurveyDesign(...)``."""

    has_data = True
    is_exact = False
    default_link = "logit"
    plan_type: ClassVar[Any] = SamplingPlan  # the class of the sampling plans that it accepts

    is_scaled: bool = False  # whether the user scaled the weights to the population's size

    @classmethod
    def accepts(cls, survey: Any) -> bool:
        return isinstance(survey, SurveyDesign) and isinstance(survey.plan, cls.plan_type)

    @classmethod
    def read(cls, options: ModelOptions, n_sample: int) -> Target:
        design = options.survey
        shared = ("domain", "plan", "data", "design_columns", "queries", "notes", "is_scaled")
        return cls(
            all_weights=design.weights,
            rows=np.flatnonzero(design.domain & (design.weights > 0)),
            population_size=options.population_size,
            **{name: getattr(design, name) for name in shared},
        )

    def expand(self, terms: SampleTerms) -> tuple[Target, Floats, list[Note]]:
        notes = self.sampling.warn_if_empty_replicates() + self._check_population_size()
        recipe, n = terms.recipe, len(self.rows)
        matrix = fill(recipe.columns, recipe.factors, lambda name: terms.factors[name].part(1), n)
        return self, matrix, notes + self._warn_if_rows_shared(terms, matrix)

    def _warn_if_rows_shared(self, terms: SampleTerms, matrix: Floats) -> list[Note]:
        table, weight = self.table(), self.weights.sum() / self.nobs
        # A survey whose every unit was certain to be drawn has no sampling error either.
        if table is None or self.is_exact or not self.sampling.cov(np.sqrt(self.rows)).any():
            return []
        by_chance = terms.sample.nobs / weight if weight >= _NORMALISED_BELOW else 0.0
        return warn_if_rows_shared(terms, table, matrix, by_chance)

    def _check_population_size(self) -> list[Note]:
        if (size := self._stated_size()) is None:
            return []
        n_dropped = np.count_nonzero(self.all_weights) - len(self.rows)
        if self.is_domain or n_dropped:
            lost = f"lost {n_dropped:,} rows as missing"
            raise DataError(
                "population_size no longer fits, because the survey "
                f"{'is narrowed to a domain' if self.is_domain else lost}. Leave it out, and the "
                "sum of the weights is used."
            )
        total = self.weights.sum()
        text = (
            f"population_size is {size:,.0f}, but the survey's weights sum to {total:,.0f}, so "
            f"every mean and difference is multiplied by {total / size:.4g}. Leave it out, and the "
            "sum of the weights is used. To make them sum to a known size, use "
            "SurveyDesign(..., scale_to=N)."
        )
        if not 0.5 <= total / size <= 2:
            raise DataError(text)
        return [Note(text, DataWarning)] if abs(total / size - 1) > _ROUNDING else []

    def check_size_known(self, n_sample: int) -> None:
        mean, total = self.all_weights[self.all_weights > 0].mean(), self.weights.sum()
        if mean < _NORMALISED_BELOW and not self.is_scaled:
            raise DataError(
                f"The survey's weights average {mean:.3g}, so they look normalised, but the method "
                "needs the number of people that each row represents. Give the population's size: "
                f"SurveyDesign(..., scale_to=N). {_ANY_SCALE} If the rows are the whole "
                "population, use SurveyDesign.census(frame)."
            )
        if total <= n_sample:
            raise DataError(
                f"The weights of the survey rows used sum to {total:,.0f}, but the sample alone "
                f"has {n_sample:,} rows, so no selection probability fits both. If the weights "
                "were normalised, give the size of the whole survey's population, "
                f"SurveyDesign(..., scale_to=N). Otherwise narrow the sample too. {_ANY_SCALE}"
            )

    @classmethod
    def facts(cls, record: Record) -> list[tuple[str, str]]:
        labels = record.labels
        rows = f"{record.n_survey:,} rows used, {labels.n_survey_dropped:,} dropped"
        if labels.n_survey_dropped:
            rows += f" ({labels.survey_weight_dropped:.1%} of the weight)"
        design = record.design + ("" if record.domain is None else "; a domain of it")
        size = f"{record.survey_total:,.0f} (sum of the survey weights used)"
        if record.spec.population_size is not None:
            size = f"{record.spec.population_size:,.0f} as given; {size}"
        return [("Survey", rows), ("Design", design), ("Population", size)]

    def save(self, arrays: Arrays, columns: list[str]) -> Plain:
        assert self.data is not None
        return super().save(arrays, columns) | {
            "survey_columns": write_columns(Table(self.data, "survey", self.rows), columns, arrays),
            "survey_index": write_index(self.data.index, "survey", arrays),
            "design": {"scaled": self.is_scaled, **self.plan.save(arrays)},
        }

    @classmethod
    def load(cls, d: Plain, stored: StoredArrays, repeats: bool = False) -> Target:
        target = super().load(d, stored)
        n, design = len(target.domain), d["design"]
        data = stored.frame(d["survey_columns"], target.rows, n)
        data.index = stored.index(d["survey_index"], n)
        own: dict[str, Any] = {"is_scaled": take(design, "scaled", bool)}
        return replace(target, data=data, plan=cls.plan_type.load(design, stored, n), **own)
