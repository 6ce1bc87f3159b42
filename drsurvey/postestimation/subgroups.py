"""The effect within subgroups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drsurvey._typing import Bools
from drsurvey.data.levels import Level
from drsurvey.data.messages import listing
from drsurvey.estimation.equations.problem import SURVEY, Weights
from drsurvey.estimation.inference.estimates import Estimates, side_by_side
from drsurvey.exceptions import DataError, DataWarning, Note, OverlapWarning, warn
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.solved import Solved
from drsurvey.outcomes.plain_outcome import FEW_EVENTS
from drsurvey.postestimation.new_terms import refuse_responses
from drsurvey.postestimation.rubin import Answers
from drsurvey.progress import progress_bar
from drsurvey.study.lookup.subgroup_rows import subgroup_codes

_FEW_ROWS = 10
_MISMATCH = 0.25
_THIN = (
    f"Subgroups {{}} have fewer than {_FEW_ROWS} sample rows in an arm, or survey rows. Their "
    "estimates and intervals are unreliable. Merge levels."
)
_MISWEIGHTED = (
    "The weighted sample and the survey disagree on the size of subgroups {}, whose estimates may "
    "therefore be biased. Check that both frames code the column alike, add it to the formula, "
    "and name it in keep=."
)
_EMPTY = (
    "Subgroups {} have no weight in some of the survey's replicates, so their standard errors may "
    "be too small. Merge levels."
)
_UNFOLLOWED = (
    "In subgroups {}, no one in some arm was followed up to the horizon. Their estimates are "
    "carried over from other people by the hazard models, and their intervals are too short. "
    "Choose an earlier horizon, or merge levels."
)
_EVENTLESS = (
    "In subgroups {}, some arm has no events, or nothing but events. Their intervals are too "
    "short, and their p-values and p_equal too small. Merge levels."
)
_FEW_EVENTS = (
    f"In subgroups {{}}, some arm has fewer than {FEW_EVENTS} events. Their intervals may be too "
    "short. Merge levels."
)


def _outcome_doubts(fit: Solved, members: Bools) -> list[str]:
    """What the outcomes of a subgroup's sample rows cannot support, in an arm that has some."""
    study = fit.analysis.study
    measure, follow_up = study.labels.measure, study.follow_up
    if measure.kind == "mean" and not fit.record.binary_outcome:
        return []
    events = study.recorded
    if follow_up is not None:
        events = follow_up.events(measure.horizon, measure.cause).astype(float)
    members = members & ~np.isnan(events)
    arms = [rows[members[rows]] for rows in study.arms.values() if members[rows].any()]
    doubts = []
    if follow_up is not None and any(follow_up.time[rows].max() < measure.horizon for rows in arms):
        doubts.append(_UNFOLLOWED)
    is_share = measure.kind in ("mean", "risk")
    are_counts = measure.kind != "mean" and np.allclose(events[members], events[members].round())
    if any(not events[rows].any() or (is_share and (events[rows] == 1).all()) for rows in arms):
        doubts.append(_EVENTLESS)
    elif are_counts and any(np.abs(events[rows]).sum().round() < FEW_EVENTS for rows in arms):
        doubts.append(_FEW_EVENTS)
    return doubts


def _misweighted(analysis: Analysis, weights: Weights, inside: Mapping[str, Bools]) -> bool:
    """Whether an arm's weights put the subgroup's size far, and beyond chance, from the survey's.

    The residual correction is then too strong or too weak in the same proportion.
    """
    size = weights[SURVEY] @ inside[SURVEY]
    share = size / weights[SURVEY].sum()
    survey_variance = analysis.sampling.cov(inside[SURVEY] - share)[0, 0]
    for arm in analysis.problem.arms:
        noise = np.sqrt(survey_variance + np.square(weights[arm] * (inside[arm] - share)).sum())
        if abs(weights[arm] @ inside[arm] - size) > max(_MISMATCH * size, 4 * noise):
            return True
    return False


@dataclass(frozen=True)
class _Subgroup:
    effects: Estimates
    nobs: int
    nobs_survey: int


def _of_one_fit(
    fit: Solved, by: Any, tick: Callable[[], object]
) -> tuple[dict[Level, _Subgroup], list[Note]]:
    analysis = fit.analysis
    levels, sample, survey, notes = subgroup_codes(analysis.study, by)
    refuse_responses(analysis.study, [by] if isinstance(by, str) else [])
    problem = analysis.problem
    codes = problem.split(sample, survey)
    weights = problem.split(analysis.weights(fit.solution), problem.weights[SURVEY])
    found = {}
    doubts: dict[str, list[str]] = {_THIN: [], _MISWEIGHTED: [], _EMPTY: []}
    unsupported: dict[str, list[str]] = {_UNFOLLOWED: [], _EVENTLESS: [], _FEW_EVENTS: []}
    for code, level in enumerate(levels):
        inside = {name: values == code for name, values in codes.items()}
        counts = {name: int(members.sum()) for name, members in inside.items()}
        if not counts[SURVEY]:
            continue
        # A row whose outcome is missing has no weight.
        if min(np.count_nonzero(weights[name][rows]) for name, rows in inside.items()) < _FEW_ROWS:
            doubts[_THIN].append(repr(level))
        elif _misweighted(analysis, weights, inside):
            doubts[_MISWEIGHTED].append(repr(level))
        if analysis.sampling.n_empty(inside[SURVEY]):
            doubts[_EMPTY].append(repr(level))
        for text in _outcome_doubts(fit, sample == code):
            unsupported[text].append(repr(level))
        effects, n_survey = fit.effects_among(fit.sandwich.estimates(inside)), counts.pop(SURVEY)
        found[level] = _Subgroup(effects, sum(counts.values()), n_survey)
        tick()
    own = [Note(text.format(", ".join(of)), OverlapWarning) for text, of in doubts.items() if of]
    own += [Note(text.format(", ".join(of)), DataWarning) for text, of in unsupported.items() if of]
    return found, [*notes, *own]


class Subgroups:
    """Every effect in every level of `by`, level by level, with their joint covariance."""

    def __init__(self, fits: Sequence[Solved], by: Any, progress: bool | None) -> None:
        with progress_bar(progress, "Subgroups", unit="done") as bar:
            each, notes = zip(*(_of_one_fit(fit, by, bar.update) for fit in fits), strict=True)
        self.levels, self.effects = list(each[0]), fits[0].effect_names
        self.name = by if isinstance(by, str) else None
        if unmatched := [level for found in each for level in set(found) ^ set(self.levels)]:
            raise DataError(
                f"The subgroups {listing(dict.fromkeys(unmatched))} occur in the survey in only "
                "some of the imputations, so they cannot be pooled. Merge them with other levels."
            )
        warn(dict.fromkeys(note for found in notes for note in found))
        groups = [[found[level] for level in self.levels] for found in each]
        self._answers = Answers([side_by_side([g.effects for g in row]) for row in groups])
        counts = np.mean([[(g.nobs, g.nobs_survey) for g in row] for row in groups], axis=0)
        self._counts = np.rint(counts).astype(int).repeat(len(self.effects), axis=0)

    def tests(self, use_t: bool) -> pd.DataFrame:
        """That an effect is the same in every subgroup: for each, and then for all of several."""
        steps, effects = np.eye(len(self.levels)), np.eye(len(self.effects))
        # Against the most precise level, so that the order of the levels does not matter.
        base = self._answers.cov.diagonal().reshape(len(steps), -1).sum(axis=1).argmin()
        steps = np.delete(steps, base, axis=0) - steps[base]
        chosen = dict(zip(self.effects, effects[:, None], strict=True))
        if len(effects) > 1:
            chosen["all"] = effects
        rows = [self._answers.all_zero(np.kron(steps, which), use_t) for which in chosen.values()]
        return pd.DataFrame(rows, index=list(chosen))

    def frame(self, alpha: float, use_t: bool) -> pd.DataFrame:
        index = pd.Index(self.levels, name=self.name)
        if len(self.effects) > 1:
            index = pd.MultiIndex.from_product([index, self.effects], names=[self.name, "effect"])
        equal = np.tile(self.tests(use_t)["p_value"].iloc[: len(self.effects)], len(self.levels))
        nobs, nobs_survey = self._counts.T
        frame = self._answers.frame(alpha, index, use_t)
        return frame.assign(nobs=nobs, nobs_survey=nobs_survey, p_equal=equal)
