"""A test of the transport: estimate from the sample what the survey can measure itself."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from drsurvey import parallel
from drsurvey._typing import Bools, Floats
from drsurvey.checks import check_alpha
from drsurvey.data.formulas.expressions import as_code
from drsurvey.data.formulas.factors import Factor
from drsurvey.data.formulas.parsing import parse
from drsurvey.data.formulas.scope import Scope
from drsurvey.data.formulas.variables import Variable
from drsurvey.estimation.inference.estimates import Estimates
from drsurvey.estimation.inference.moments import with_survey_mean
from drsurvey.exceptions import ConvergenceError, DataError, DataWarning, Note, warn
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.solved import Solved
from drsurvey.fitted.target_models import for_target, solve_for_target
from drsurvey.outcomes.measure import Measure
from drsurvey.postestimation.new_terms import Named, doubt_gaps, find_in_frames, shared_variables
from drsurvey.postestimation.rubin import Answers
from drsurvey.progress import progress_bar
from drsurvey.study.lookup.raw_values import paired_tables
from drsurvey.study.study import Study, refuse_margins
from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.sampling import Sampling

_SPANNED = 1e-7  # the greatest residual, in a placebo's range, that is put down to rounding


@dataclass(frozen=True)
class _Placebo:
    """A number on those of both frames' rows used that have it."""

    masks: Sequence[Bools]
    sample: Floats
    survey: Floats
    is_derived: bool  # from the model's own variables

    @property
    def is_binomial(self) -> bool:
        """A cut of the model's variables has no logistic fit: they separate it."""
        return not self.is_derived and bool(np.isin(self.sample, (0, 1)).all())


def _read_variables(variables: Any) -> dict[str, Any]:
    """Each name, with its pair of arrays if it is not to be found in the frames."""
    if isinstance(variables, Mapping):
        given = dict(variables)
    else:
        is_list = isinstance(variables, Iterable) and not isinstance(variables, str)
        names = list(variables) if is_list else [variables]
        given = dict.fromkeys(names) if all(isinstance(name, str) for name in names) else {}
    if not given or not all(isinstance(name, str) for name in given):
        raise DataError(
            'placebo() takes the names of columns of both frames, as in ["bmi", "smoker"], or a '
            'dict of pairs of arrays, as in {"bmi": (in_sample, in_survey)}.'
        )
    return given


def _locate_placebo(study: Study, name: str, pair: Any, caller: Mapping[str, Any]) -> Named:
    if pair is not None:
        tables = paired_tables(study, pair, name, f"The placebo {name!r}")
        return Named({name: Factor(name, as_code(name), {name: Variable()})}, Scope(), tables, [])
    code = as_code(name)
    if "(" in name and not (study.frame is not None and name in study.frame.columns):
        parsed = parse(name, "variables")
        if parsed.left or [len(term) for term in parsed.right] != [1]:
            raise DataError(f"The placebo {name!r} is not one variable. Put arithmetic inside I().")
        code = parsed.right[0][0]
    return find_in_frames(study, [code], caller)


def _is_spanned(study: Study, placebo: _Placebo) -> bool:
    """Whether it is one linear function of the shared columns in both frames."""
    width, (sample, survey) = study.labels.n_shared, map(np.flatnonzero, placebo.masks)
    # A few rows rule out nearly every placebo at little cost.
    for step in sorted({max((len(sample) + len(survey)) // (2 * width + 200), 1), 1}, reverse=True):
        x = np.vstack([study.shared_exog[sample[::step]], study.survey_exog[survey[::step]]])
        y = np.concatenate([placebo.sample[::step], placebo.survey[::step]])
        x, y = x - x.mean(axis=0), y - y.mean()
        x /= np.where(x.any(axis=0), np.abs(x).max(axis=0), 1)
        misfit = np.abs(y - x @ np.linalg.lstsq(x, y, rcond=None)[0]).max()
        if misfit > _SPANNED * np.ptp(placebo.sample):
            return False
    return len(y) > width  # so few rows would fit anything


def _placebos(
    study: Study, name: str, pair: Any, caller: Mapping[str, Any]
) -> tuple[dict[str, _Placebo], list[Note]]:
    """A number as it is, and a label as the indicators of its levels."""
    named = _locate_placebo(study, name, pair, caller)
    masks = named.complete()
    factors, notes = named.learnt(masks)
    [evaluated] = factors.values()
    sample, survey, levels = evaluated.part(0), evaluated.part(1), evaluated.factor.levels
    if evaluated.factor.width > 1:
        raise DataError(f"The placebo {name!r} has several columns. Give one at a time.")
    if sample.min() == sample.max():
        raise DataError(f"The placebo {name!r} has one value in the sample. Choose another.")
    notes += named.notes + doubt_gaps(name, masks, "The test holds")
    is_derived = pair is None and set(evaluated.factor.variables) <= set(shared_variables(study))
    if levels is None:
        found = {name: _Placebo(masks, sample, survey, is_derived)}
    else:
        found = {
            name if x is True else f"{name}[{x}]": _Placebo(
                masks, 1.0 * (sample == k), 1.0 * (survey == k), is_derived
            )
            for k, x in list(enumerate(levels))[len(levels) == 2 :]
        }
    found = {row: placebo for row, placebo in found.items() if not _is_spanned(study, placebo)}
    if not found:
        raise DataError(
            f"{name} is a linear function of the model's columns, so the fit matches the survey on "
            "it by design and it can test nothing. Choose what the formula lacks, or see balance()."
        )
    return found, notes


def _mean_analysis(analysis: Analysis, placebo: _Placebo) -> tuple[Analysis, list[Note]]:
    """The study as with treatment=None: the placebo is its outcome, on the shared columns."""
    study, (sample, survey) = analysis.study, placebo.masks
    shared = slice(study.labels.n_shared)
    labels = replace(
        study.labels,
        treatment=None,
        levels=(),
        measure=Measure(),
        columns=study.labels.columns[shared],
        terms=study.labels.terms[shared],
    )
    study = replace(
        study,
        endog=placebo.sample,
        arms={"sample": np.arange(len(placebo.sample))},
        exog=study.shared_exog[sample],
        survey_exog=study.survey_exog[survey],
        groups=None if study.groups is None else pd.factorize(study.groups[sample])[0],
        survey_rows=study.survey_rows[survey],
        labels=labels,
        follow_up=None,
        exposure=None,
    )
    spec = replace(
        analysis.spec,
        family="binomial" if placebo.is_binomial else "gaussian",
        outcome_link="logit" if placebo.is_binomial else "identity",
        weighting="conditional",
        population_size=None,
    )
    spec, notes = for_target(spec, study, link_given=True, outcomes=placebo.survey)
    # The table has no summary to hold a note, and the larger variance lets more placebos pass.
    is_guess = study.design._contains_sample is None and not spec.contained
    settle = "If it is not, contains_sample=False says so."
    doubts = [Note(f"{note.text} {settle}", DataWarning) for note in notes if is_guess]
    return Analysis(study, spec), doubts


def _sampling_of_target(analysis: Analysis) -> Sampling:
    """Other people in a census have residuals of their own, so their mean varies as a draw's."""
    if analysis.spec.target != "census" or analysis.spec.contained:
        return analysis.sampling
    rows = np.arange(len(analysis.study.survey_rows))
    return SurveyDesign._standing_for("draw", pd.DataFrame(index=rows))._sampling(rows)


def _transported(
    job: tuple[Sequence[Solved], Sequence[Mapping[str, _Placebo]]], task: tuple[int, str]
) -> tuple[Estimates, list[float], tuple[Note, ...]]:
    """The adjusted mean and the survey's; the plain mean, the spread and the counts; and notes."""
    (fits, placebos), (position, name) = job, task
    fit, placebo = fits[position], placebos[position][name]
    (analysis, doubts), options = _mean_analysis(fit.analysis, placebo), fit.record.options
    kept = tuple(j for j in options.keep if j < analysis.study.labels.n_shared)
    try:
        options = replace(options, lam=None, keep=kept)
        analysis, solution = solve_for_target(analysis, options, lambda: None)
        adjusted = analysis.sandwich(solution, fit.leverage).estimates()
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The mean of the placebo {name!r} cannot be estimated. Leave it out, or merge its "
            f"rare levels. {error}"
        ) from None
    d = analysis.sampling.weights
    both = with_survey_mean(adjusted, placebo.survey, _sampling_of_target(analysis))
    spread = np.sqrt(np.average(np.square(placebo.survey - both.values[1]), weights=d))
    notes = tuple(replace(note, text=f"For {name}: {note.text}") for note in solution.notes)
    return both, [placebo.sample.mean(), spread, len(placebo.sample), len(d)], (*doubts, *notes)


def _check_target(fit: Solved) -> None:
    study, spec = fit.analysis.study, fit.record.spec
    remedy = "Fit the variable with treatment=None, and compare its interval with the table."
    refuse_margins(study, "placebo()", remedy)
    if spec.target == "sample":
        raise DataError(
            "placebo() does not apply with survey=None: it tests the step from the sample to "
            "another population, and there is none. Use sensitivity()."
        )


def placebo_table(
    fits: Sequence[Solved],
    variables: Any,
    caller: Mapping[str, Any],
    alpha: float,
    use_t: bool,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    check_alpha(alpha)
    _check_target(fits[0])
    given, notes = _read_variables(variables), []
    placebos: list[dict[str, _Placebo]] = [{} for _ in fits]
    with progress_bar(progress, "Reading placebos"):
        for fit, own in zip(fits, placebos, strict=True):
            for name, pair in given.items():
                found, remarks = _placebos(fit.analysis.study, name, pair, caller)
                own |= found
                notes += remarks
    names = list(placebos[0])
    if any(set(own) != set(names) for own in placebos):
        raise DataError("A placebo has other levels in some imputations. Merge its rare levels.")
    warn(dict.fromkeys(notes))
    tasks = [(position, name) for name in names for position in range(len(fits))]
    done = dict(
        parallel.run_tasks(
            _transported,
            (fits, placebos),
            tasks,
            n_jobs=n_jobs,
            progress=progress,
            label="Placebos",
        )
    )
    warn(dict.fromkeys(note for task in tasks for note in done[task][2]))
    rows = []
    for name in names:
        each, facts, _ = zip(*(done[position, name] for position in range(len(fits))), strict=True)
        answers, (sample, spread, nobs, nobs_survey) = Answers(each), np.mean(facts, axis=0)
        row = answers.frame(alpha, [name], use_t, np.array([[1.0, -1.0]]))
        means = {"sample": sample, "adjusted": answers.values[0], "survey": answers.values[1]}
        row = pd.DataFrame(means, [name]).join(row.rename(columns={"estimate": "difference"}))
        rows.append(row.assign(survey_sd=spread, nobs=round(nobs), nobs_survey=round(nobs_survey)))
    return pd.concat(rows)
