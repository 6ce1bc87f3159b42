"""What the target decides about the working models: their links, and what is left to chance."""

from collections.abc import Callable
from dataclasses import replace

from drsurvey.estimation import fitting
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.estimation.estimators.doubly_robust import bias_reduced
from drsurvey.estimation.solving.newton import FEW_COLUMNS
from drsurvey.estimation.tuning.solution import Solution
from drsurvey.exceptions import ConvergenceError, DataError, Note
from drsurvey.fitted.analysis import Analysis
from drsurvey.study.joined import Study
from drsurvey.study.population import check_counts_people, holds_rows

_FELL_BACK = Note(
    "Selection has the log link, because the logit link's equations have no root: they would need "
    "weights under 1. Pass selection_link='log' to choose it outright."
)
_LINEAR = Note(
    "With margins the outcome models are linear, since a table gives the population's mean of no "
    "other curve. The family's link is not used."
)


def for_target(
    spec: Specification, study: Study, link_given: bool
) -> tuple[Specification, list[Note]]:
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
        contained, notes = _containment(study)
        spec = replace(spec, contained=contained)
    if not link_given and spec.target != "survey":
        is_open = spec.target == "census" and weights.sum() > n
        spec = replace(spec, selection_link="logit" if is_open else "log", link_is_open=is_open)
        notes += [_FELL_BACK] * (spec.target == "census" and not is_open)
    if spec.selection_link != "log":
        check_counts_people(design, weights, n)
    return spec, notes


def _containment(study: Study) -> tuple[bool, list[Note]]:
    """Whether a census holds the sample's people, and for a mean a note on what follows."""
    contained, n, size = study.design._contains_sample, len(study.endog), len(study.survey_rows)
    if contained is None:
        contained = holds_rows(study.survey_exog, study.exog)
    elif contained and n > size:
        raise DataError(
            f"contains_sample=True, but the sample has {n:,} rows in use and the census {size:,}. "
            "Leave it out, or narrow both alike."
        )
    if study.labels.treatment is not None:
        return contained, []
    if contained and n == size:
        raise DataError(
            "The sample is the whole census, so its plain mean is the answer and has no error. "
            "If they are other people, use SurveyDesign.census(frame, contains_sample=False)."
        )
    text = (
        f"The sample is taken to be part of the census, {n / size:.0%} of it, and the variance "
        "allows for that. If they are other people, use census(frame, contains_sample=False)."
        if contained
        else "The sample is taken to be other people than the census's, so its share does not "
        "shrink the variance. If it is part of it, use census(frame, contains_sample=True)."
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


def solve_for_target(
    analysis: Analysis, options: fitting.FitOptions, tick: Callable[[], object]
) -> tuple[Analysis, Solution]:
    """Fit, with the log link in place of a census's logit link if that has no root.

    A ridge gives a root where there should be none, so the unpenalised equations are asked first.
    """

    def solve(chosen: Analysis) -> Solution:
        return fitting.fit(chosen.problem, chosen.estimator, options, tick)

    if not analysis.spec.link_is_open:
        return analysis, solve(analysis)
    few = len(analysis.problem.names) <= FEW_COLUMNS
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
