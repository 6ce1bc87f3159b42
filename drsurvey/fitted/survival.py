"""A study of censored times, joined with its hazards; and each arm's events and follow-up."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from drsurvey.estimation.censoring.hazards import fit_hazards, hazard_name
from drsurvey.estimation.censoring.timeline import CENSORED, COMPLETE, Timeline
from drsurvey.estimation.fitting import FitOptions
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import Note, OverlapWarning
from drsurvey.fitted.analysis import Analysis
from drsurvey.study.study import Study

_LEAST_CHANCE, _NOTICEABLE_SHARE = 0.05, 0.05


def timelines(study: Study) -> dict[str, Timeline]:
    follow_up, horizon = study.follow_up, study.labels.measure.horizon
    assert follow_up is not None
    return {
        arm: Timeline.until(horizon, follow_up.time[rows], follow_up.status[rows])
        for arm, rows in study.arms.items()
    }


def with_hazards(
    analysis: Analysis, options: FitOptions, tick: Callable[[], object]
) -> tuple[Analysis, list[Note]]:
    """The analysis whose outcome is the pseudo-outcome. One of another outcome is as it was."""
    if analysis.study.follow_up is None:
        return analysis, []
    hazards, notes = fit_hazards(analysis.problem, timelines(analysis.study), options, tick)
    problem, measure = analysis.problem, analysis.study.labels.measure
    endog = hazards.outcome_under(problem, measure.horizon, measure.cause, problem.weights)
    return analysis.with_outcome(endog, hazards=hazards), notes


def hazard_ratios(analysis: Analysis) -> pd.DataFrame | None:
    """The Cox models' coefficients on the user's scale."""
    if analysis.hazards is None:
        return None
    problem = analysis.problem
    coefs = {
        hazard_name(problem, arm, code): (model.coef / problem.scaling.scale)[1:]
        for arm, models in analysis.hazards.models.items()
        for code, model in sorted(models.items(), key=lambda item: item[0] == CENSORED)
    }
    return pd.DataFrame(coefs, index=list(problem.names[1:]))


def doubt_censoring(analysis: Analysis, solution: Solution) -> tuple[Note, ...]:
    """Warn where much of an arm's weight is on people who are hardly ever followed to the end."""
    if analysis.hazards is None:
        return ()
    problem, weights, notes = analysis.problem, analysis.weights(solution), []
    for arm, rows in problem.positions.items():
        rare = analysis.hazards.uncensored(problem, arm) < _LEAST_CHANCE
        if (share := np.average(rare, weights=weights[rows])) > _NOTICEABLE_SHARE:
            text = (
                f"In {problem.describe(arm)}, {share:.0%} of the weight is on people with under a "
                f"{_LEAST_CHANCE:.0%} chance of being followed up to the horizon. Their outcome "
                "rests on few rows and on the hazard models. Choose an earlier horizon."
            )
            notes.append(Note(text, OverlapWarning))
    return tuple(notes)


def count_outcomes(study: Study) -> pd.DataFrame | None:
    """By arm, what was observed of an outcome that has a follow-up or can be missing."""
    measure, counts = study.labels.measure, {}
    if study.follow_up is not None:
        time = np.minimum(study.follow_up.time, measure.horizon)
        events = study.follow_up.events(measure.horizon, measure.cause)
        for arm, line in timelines(study).items():
            rows = study.arms[arm]
            counts[arm] = {
                "events": events[rows].sum(),
                "competing": np.sum((line.ending > CENSORED) & ~events[rows]),
                "censored": np.sum(line.ending == CENSORED),
                "complete": np.sum(line.ending == COMPLETE),
                "person_time": time[rows].sum(),
            }
    elif study.exposure is not None:
        for arm, rows in study.arms.items():
            time = study.exposure[rows]
            counts[arm] = {"missing": np.sum(time == 0)}
            if measure.kind == "rate":
                counts[arm] |= {"events": study.endog[rows] @ time, "person_time": time.sum()}
    return pd.DataFrame(list(counts.values()), list(counts), dtype=float) if counts else None
