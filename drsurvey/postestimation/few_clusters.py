"""Warnings for subgroup effects and projection coefficients that rest on very few clusters."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from drsurvey.data.messages import listing
from drsurvey.estimation.inference.estimates import Estimates, Influence
from drsurvey.exceptions import DataWarning, Note
from drsurvey.fitted.analysis import Analysis

_FEW_CLUSTERS = 5  # effective ones, in an arm of the sample


def warn_if_few_clusters(
    analysis: Analysis, estimates: Estimates, noun: str, names: Sequence[object]
) -> list[Note]:
    """`noun` says what the estimates are, and `names` has a name for each."""
    influence, study = estimates.uncertainty, analysis.study
    assert isinstance(influence, Influence)
    unit, remedy = "row", "Merge levels."
    is_few = np.zeros(len(names), dtype=bool)
    if study.groups is not None:
        unit = f"group of {study.labels.groups}"
        remedy = "Merge levels so that each spans many groups."
        for rows in study.arms.values():
            is_few |= influence.effective_clusters(rows) < _FEW_CLUSTERS - 1e-9
    overall = analysis.sampling.df()
    survey_df = np.array([analysis.sampling.df(domain) for domain in influence.domain.T])
    reasons = [
        (
            ~influence.has_variance,
            f"a single {unit} in some arm, which leaves no variation to take a variance from. They "
            f"have no standard error, and joint tests leave them out. {remedy}",
        ),
        (
            is_few & influence.has_variance,
            f"fewer than {_FEW_CLUSTERS} groups in some arm, so their standard errors are "
            f"unreliable. {remedy}",
        ),
        (
            survey_df < min(2, overall),
            "very few PSUs or rows of the survey, so their standard errors may leave out most of "
            "its sampling error. Merge levels.",
        ),
    ]
    return [
        Note(f"{noun} {listing(dict.fromkeys(compress(names, at)))} rest on {reason}", DataWarning)
        for at, reason in reasons
        if at.any()
    ]
