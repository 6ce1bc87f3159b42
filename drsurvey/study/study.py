"""The checked data of one analysis: what the input stage hands to everything after it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drsurvey._typing import Bools, Floats, Ints, Matrix, dense
from drsurvey.data.formulas.factors import Factor
from drsurvey.data.formulas.recipe import Recipe
from drsurvey.exceptions import DataError, Note
from drsurvey.outcomes.measure import FollowUp, Measure
from drsurvey.survey.design import SurveyDesign


def label_arms(treated: Bools | None, n_rows: int) -> dict[str, Ints]:
    """Each arm's rows. Without a treatment the whole sample is the one arm."""
    if treated is None:
        return {"sample": np.arange(n_rows)}
    return {"treated": np.flatnonzero(treated), "control": np.flatnonzero(~treated)}


def arms_by_code(codes: Ints, names: Sequence[str]) -> dict[str, Ints]:
    """Each arm's rows, from each row's position among the arms."""
    return {name: np.flatnonzero(codes == k) for k, name in enumerate(names)}


@dataclass(frozen=True)
class Labels:
    """Names and counts that describe a study. They hold no rows, so a saved fit keeps them."""

    outcome: str
    treatment: str | None  # None when the estimand is a population mean
    treated_level: str | None  # None too with more than two arms
    control_level: str | None  # the reference
    groups: str | None
    formula: str | None  # the outcome formula as written; None for arrays
    columns: tuple[str, ...]  # "Intercept", then the shared columns, then the sample-only ones
    terms: tuple[str, ...]  # the term that each column belongs to
    n_shared: int  # columns that the survey has too, the intercept included
    n_dropped: int  # sample rows dropped, not counting those outside `subset`
    n_survey_dropped: int  # survey rows in the domain, of positive weight, that were dropped
    survey_weight_dropped: float  # their share of the domain's weight
    levels: tuple[str, ...] = ()  # of a treatment with more than two, the reference last
    kept_share: float | None = None  # what trimming left of the population
    measure: Measure = Measure()

    @property
    def quantity(self) -> str:
        """What is averaged, in words."""
        return self.measure.describe(self.outcome)

    @property
    def arms(self) -> tuple[str, ...]:
        return self.levels or (("sample",) if self.treatment is None else ("treated", "control"))

    @property
    def effects(self) -> list[str]:
        """The parameters that are effects. They come first."""
        return self.params[: len(self.arms) - 1]

    @property
    def params(self) -> list[str]:
        if self.levels:
            return [f"ATE[{a}]" for a in self.levels[:-1]] + [f"mean[{a}]" for a in self.levels]
        return ["mean"] if self.treatment is None else ["ATE", "mean_treated", "mean_control"]


@dataclass(frozen=True)
class Study:
    """Finite float64 arrays on the user's scale, rows in the user's order."""

    # A count is divided by its exposure. A censored time has its pseudo-outcome once it is fitted.
    endog: Floats
    arms: dict[str, Ints]  # each arm's rows under its label, the reference last
    exog: Matrix  # sample rows by all columns, Fortran-ordered; sparse only with sample-only ones
    survey_exog: Floats  # survey rows by shared columns, Fortran-ordered
    groups: Ints | None  # codes from 0 with none skipped
    index: pd.Index  # the sample's labels of the rows used
    sample_rows: Ints  # their positions in `frame`, repeated as `freq_weights` says
    survey_rows: Ints  # positions in `design.data`: in the domain, complete, of positive weight
    # Narrowed by a query `subset`. Without a survey its rows are the sample's, and for margins
    # there is one, whose row of `survey_exog` holds the population's means.
    design: SurveyDesign
    frame: pd.DataFrame | None  # a shallow copy of the user's sample; None for arrays
    recipe: Recipe  # makes the same columns from new data
    labels: Labels
    notes: tuple[Note, ...]
    # The outcome and the treatment, to be read from a survey that has them; None if unnamed.
    responses: tuple[Factor, Factor | None] | None
    treated_code: int | None  # the treated level's position among the treatment's levels
    variables: tuple[str, ...]  # the columns of both frames that the shared terms read
    cut_from: tuple[int, Ints] | None = None  # `sample_origin`, if `frame` has only the rows used
    follow_up: FollowUp | None = None
    # Each row's time under observation for a rate, else 1. Where it is 0 the outcome is missing,
    # and `endog` holds a 0 that means nothing.
    exposure: Floats | None = None

    def __post_init__(self) -> None:
        # A model shows this very matrix as its `exog`, and a large one is read again in every pass.
        if isinstance(self.exog, np.ndarray):
            self.exog.flags.writeable = False

    @property
    def shared_exog(self) -> Floats:
        """The sample's side of `survey_exog`."""
        return dense(self.exog[:, : self.labels.n_shared])

    @property
    def recorded(self) -> Floats:
        """The outcome as the sample has it."""
        if self.follow_up is not None:
            return self.follow_up.time
        if self.exposure is None:
            return self.endog
        return np.where(self.exposure > 0, self.endog * self.exposure, np.nan)

    @property
    def first_copies(self) -> Ints | slice:
        """Where each of the frame's rows first stands, among the repeats that it makes."""
        if self.labels.measure.frequency is None:
            return slice(None)
        return np.flatnonzero(np.diff(self.sample_origin[1], prepend=-1))

    @property
    def sample_origin(self) -> tuple[int, Ints]:
        """How many rows the sample had as it was given, and the positions of those used."""
        n = len(self.endog) + self.labels.n_dropped if self.frame is None else len(self.frame)
        return self.cut_from or (n, self.sample_rows)


def refuse_margins(study: Study, purpose: str, remedy: str) -> None:
    """Refuse a question that needs the population's rows."""
    if study.design._target == "margins":
        raise DataError(
            f"{purpose} does not apply with Margins, which have no rows of the population. {remedy}"
        )
