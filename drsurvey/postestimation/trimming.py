"""The part of the population that every arm covers."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import families

from drsurvey._typing import Bools, Floats
from drsurvey.checks import is_number
from drsurvey.estimation.equations.algebra import RowValues
from drsurvey.estimation.equations.problem import SURVEY
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.estimation.fitting import FitOptions
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import ConvergenceError, DataError
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.diagnostics import best_threshold, diagnose
from drsurvey.fitted.target_models import solve_for_target
from drsurvey.study.restriction import cut_down
from drsurvey.study.study import refuse_margins

_MOST_ROUNDS = 8
_SETTLED = 0.95  # a further cut that would keep this share is not made


def summed_weights(analysis: Analysis, solution: Solution) -> tuple[Floats, Floats]:
    """For the sample's rows and the survey's, the sum over arms of the weight they would get."""
    problem, terms, sums = analysis.problem, analysis.estimator.chances, {}
    for name, segment in problem.segments.items():
        rows = RowValues(segment, solution.coefs)
        sums[name] = np.sum([rows.sum(terms, arm) for arm in problem.arms], axis=0)
    return problem.join(sums), sums[SURVEY]


def _marks(
    analysis: Analysis, solution: Solution, threshold: float | None
) -> tuple[Bools, Bools, float]:
    """The rows of the sample and of the survey that stay, and the threshold."""
    sample, survey = summed_weights(analysis, solution)
    if analysis.spec.target == "sample":
        survey = sample
    if threshold is None:
        threshold = best_threshold(survey, analysis.sampling.weights)
    elif threshold < (least := max(sample.min(), survey.min())):
        raise DataError(
            f"threshold={threshold:g} leaves no one. It bounds the sum over arms of a row's "
            f"weights, which runs from {least:.4g}, with a median of {np.median(survey):.4g}. "
            "Leave it out, and it is chosen."
        )
    limit = threshold * (1 + 1e-9)  # rows that are alike stay together, whatever the rounding
    return sample <= limit, survey <= limit, threshold


def _family(spec: Specification) -> families.Family:
    """Whether the link is the identity is all that the checks on an outcome ask of it."""
    family = getattr(families, spec.family.capitalize())()
    if (spec.outcome_link == "identity") != (spec.family == "gaussian"):
        links = families.links
        family.link = links.Identity() if spec.outcome_link == "identity" else links.Log()
    return family


def trim(
    whole: Analysis, solution: Solution, options: FitOptions, threshold: Any
) -> tuple[Analysis, FitOptions]:
    """The analysis of the rows that stay, and the options that fit it as before.

    A penalty shrinks the weights most where overlap is worst, so a first cut can stop short. If
    its fit still warns, the cut is made again on each new fit's weights until it settles.
    """
    study, spec = whole.study, replace(whole.spec, population_size=None)
    refuse_margins(study, "trimmed()", "Use fewer terms, or the margins of a narrower population.")
    if study.labels.n_shared < len(study.labels.columns):
        raise DataError(
            "trimmed() does not apply with sample_only: the survey's rows lack the terms that "
            "their weights would need. Narrow both frames with subset=."
        )
    if threshold is not None and not (is_number(threshold) and threshold > 0):
        raise DataError(f"threshold must be a positive number or None, not {threshold!r}.")
    kept = {study.labels.columns[j] for j in options.keep}

    def cut(sample: Bools, survey: Bools, rule: str) -> tuple[Analysis, FitOptions]:
        rest = cut_down(study, sample, survey, _family(spec), rule)
        keep = tuple(j for j, name in enumerate(rest.labels.columns) if name in kept)
        return Analysis(rest, spec), replace(options, keep=keep)

    sample, survey, limit = _marks(whole, solution, threshold)
    rule = f"those whose weights, summed over the arms, are at most {limit:,.4g}"
    found = solved = cut(sample, survey, rule)
    if threshold is not None or survey.all():
        return found
    for rounds in range(2, _MOST_ROUNDS + 1):
        try:
            last, solution = solve_for_target(*found, tick=lambda: None)
            solved = found
            sample, survey, _ = _marks(last, solution, None)
            settled = np.average(survey, weights=last.sampling.weights) > _SETTLED
            if settled or (rounds == 2 and not diagnose(last, solution).notes):
                break
            found = cut(
                np.isin(study.sample_rows, last.study.sample_rows[sample]),
                np.isin(study.survey_rows, last.study.survey_rows[survey]),
                f"those whom every arm covers, in {rounds} rounds of cutting and fitting again",
            )
        except (ConvergenceError, DataError):
            break
    return solved
