"""What the target decides about the working models: their links, and what is left to chance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation import fitting
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.estimation.estimators.doubly_robust import bias_reduced
from drsurvey.estimation.solution import Solution
from drsurvey.estimation.solving.newton import FEW_COLUMNS
from drsurvey.exceptions import ConvergenceError, DataError, DataWarning, Note
from drsurvey.fitted.analysis import Analysis
from drsurvey.study.population import check_counts_people
from drsurvey.study.study import Study
from drsurvey.targets.containment import holds_people, holds_rows

_FELL_BACK = Note(
    "Selection has the log link, because the logit link's equations have no root: they would need "
    "weights under 1. Pass selection_link='log' to choose it outright."
)
_BY_CHANCE = (
    "Each sample row has its like in the census, but with so few kinds of row that may be chance. "
)
_UNREACHABLE = (
    "No weights can bring {whom} to all of these margins at once, so the estimate extrapolates, "
    "and has a value only because of the penalty. Check that the margins can hold together: a "
    "square's mean must exceed the squared mean, and exclusive shares must sum to under 1. If they "
    "can, merge rare levels or remove terms. balance() shows what is left unmatched."
)
_LINEAR = Note(
    "With margins the outcome models are linear, since a table gives the population's mean of no "
    "other curve. The family's link is not used."
)


def for_target(
    spec: Specification, study: Study, link_given: bool, outcomes: Floats | None = None
) -> tuple[Specification, list[Note]]:
    """`outcomes` are the target's own, if it has them. They help to recognise the sample in it."""
    design, n, notes = study.design, len(study.endog), []
    spec, weights = replace(spec, target=design._target), design.weights[study.survey_rows]
    if spec.target == "sample":
        return spec, []
    if spec.target == "margins":
        notes += [_LINEAR] * (spec.outcome_link != "identity")
        spec = replace(spec, outcome_link="identity", population_size=None)
    # Even a row that stands for itself alone is uncertain about its rate or its censored time.
    kind = study.labels.measure.kind
    if spec.target == "census" and (kind == "mean" or (kind != "rate" and len(study.arms) > 1)):
        contained, notes = _containment(study, outcomes)
        spec = replace(spec, contained=contained)
    if not link_given and spec.target != "survey":
        is_open = spec.target == "census" and weights.sum() > n
        spec = replace(spec, selection_link="logit" if is_open else "log", link_is_open=is_open)
        notes += [_FELL_BACK] * (spec.target == "census" and not is_open)
    if spec.selection_link != "log":
        check_counts_people(design, weights, n)
    return spec, notes


def _containment(study: Study, outcomes: Floats | None) -> tuple[bool, list[Note]]:
    """Whether a census holds the sample's people, and for a mean a note on what follows."""
    stated, n, size = study.design._contains_sample, len(study.endog), len(study.survey_rows)
    if stated and n > size:
        raise DataError(
            f"contains_sample=True, but the sample has {n:,} rows in use and the census {size:,}. "
            "Leave it out, or narrow both alike."
        )
    census, sample = study.survey_exog, study.shared_exog
    paired = holds_rows(census, sample) if stated is None else stated
    if study.labels.treatment is not None:
        return paired, []  # it guides an effect's tuning, and has no part in its variance
    if paired and n == size:
        raise DataError(
            "The sample is the whole census, so its plain mean is the answer and has no error. "
            "If they are other people, use SurveyDesign.census(frame, contains_sample=False)."
        )
    contained = paired and (stated or holds_people(census, sample))
    if paired and not contained and outcomes is not None:
        contained = holds_people(np.c_[census, outcomes], np.c_[sample, study.endog])
    if contained:
        text = (
            f"The sample is taken to be part of the census, {n / size:.0%} of it, and the variance "
            "allows for that. If they are other people, use census(frame, contains_sample=False)."
        )
    else:
        text = _BY_CHANCE * paired + (
            "The sample is taken to be other people than the census's, which gives the larger "
            "variance. If it is part of it, use census(frame, contains_sample=True)."
        )
    return contained, [Note(text)]


def _has_root(analysis: Analysis, link: str) -> bool:
    """Whether weights under this link can balance every column."""
    spec = replace(analysis.spec, selection_link=link, outcome_link="identity")
    whole = bias_reduced(analysis.problem, spec)
    weighting = replace(whole, blocks=whole.blocks[:1])
    try:
        fitting.fit(analysis.problem, weighting, fitting.FitOptions(penalty=None))
    except ConvergenceError:
        return False
    return True


def _doubt_margins(analysis: Analysis) -> tuple[Note, ...]:
    """Each arm's own log-link model has a root just if some positive weights reach the table."""
    if _has_root(replace(analysis, spec=replace(analysis.spec, weighting="joint")), "log"):
        return ()
    labels = analysis.study.labels
    by_arm = labels.treatment is not None and labels.n_shared == len(labels.columns)
    return (Note(_UNREACHABLE.format(whom="every arm" if by_arm else "the sample"), DataWarning),)


def solve_for_target(
    analysis: Analysis, options: fitting.FitOptions, tick: Callable[[], object]
) -> tuple[Analysis, Solution]:
    """Fit, with the log link in place of a census's logit link if that has no root.

    A ridge gives a root where there should be none, so the unpenalised equations are asked: for
    a census's link, and for whether margins can be reached at all.
    """

    def solve(chosen: Analysis) -> Solution:
        return fitting.fit(chosen.problem, chosen.estimator, options, tick)

    few = len(analysis.problem.names) <= FEW_COLUMNS
    if not analysis.spec.link_is_open:
        solution = solve(analysis)
        if analysis.spec.target == "margins" and few and options.penalty is not None:
            solution = replace(solution, notes=(*_doubt_margins(analysis), *solution.notes))
        return analysis, solution
    if not few or _has_root(analysis, "logit") or not _has_root(analysis, "log"):
        try:
            return analysis, solve(analysis)
        except ConvergenceError:
            pass
    study = replace(analysis.study, notes=(*analysis.study.notes, _FELL_BACK))
    analysis = replace(
        analysis, study=study, spec=replace(analysis.spec, selection_link="log", link_is_open=False)
    )
    return analysis, solve(analysis)
