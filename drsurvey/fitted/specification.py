"""Checks that turn the user's choices of model into a specification."""

from dataclasses import replace

from drsurvey.checks import check_option
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.exceptions import DataError, DataWarning, Note, warn
from drsurvey.fitted.families import outcome_link, probability_link, weighting_link
from drsurvey.fitted.target_models import for_target
from drsurvey.study.options import ModelOptions
from drsurvey.study.study import Study

_NOT_LOG_LINEAR = Note(
    "A rate's weights must also describe each arm's length of follow-up, which this weighting or "
    "link is unlikely to do. The estimate then rests on the outcome models alone. Leave out "
    "weighting, selection_link and treatment_link.",
    DataWarning,
)


def _read_weighting(options: ModelOptions, n_arms: int, is_rate: bool) -> str:
    if options.survey is None:
        return "conditional"
    several = n_arms > 2 and options.sample_only is None
    if options.weighting is None:
        timed = is_rate and n_arms > 1 and options.sample_only is None
        return "joint" if several or timed else "conditional"
    if options.weighting == "conditional" and several:
        raise DataError(
            f"weighting='conditional' is for two arms, and the treatment has {n_arms}. Leave "
            "weighting out, and each arm gets one model for being in the sample and in that arm."
        )
    return options.weighting


def check_pairings(options: ModelOptions) -> None:
    """Refuse the options that cannot go together, whatever the data."""
    outcome_link(options.family)  # a changed family would otherwise be blamed on the outcome
    if options.weighting is not None:
        check_option("weighting", options.weighting, ("conditional", "joint"))
    has_treatment = options.treatment is not None
    if options.survey is None:
        if not has_treatment:
            raise DataError(
                "With treatment=None and survey=None there is nothing to adjust: the estimate "
                "would be the sample's plain mean. Give a treatment, or a population as survey."
            )
        if options.sample_only is not None:
            raise DataError(
                "sample_only does not apply with survey=None, where every term is the sample's "
                "alone. Put those terms among the others."
            )
        for name in ("selection_link", "weighting", "population_size"):
            if getattr(options, name) is not None:
                raise DataError(
                    f"{name} does not apply with survey=None, which has no model of selection "
                    "from a population. Leave it out."
                )
    if options.weighting == "joint" and (options.sample_only is not None or not has_treatment):
        other = "sample_only" if has_treatment else "treatment=None"
        raise DataError(
            f"weighting='joint' does not apply with {other}, which needs a selection model of its "
            "own. Leave weighting at 'conditional'."
        )


def read_specification(options: ModelOptions, study: Study) -> tuple[Specification, Study]:
    """The choices of model, with the defaults that the study's arms and target call for."""
    # The model that balances a rate's person-time describes no probability, so its link is the log.
    is_rate = study.labels.measure.kind == "rate"
    within = options.sample_only is not None or options.survey is None
    weighting = _read_weighting(options, len(study.arms), is_rate)
    if is_rate and within:
        own = options.treatment_link
        treatment_link = "log" if own is None else weighting_link("treatment_link", own)
    else:
        treatment_link = probability_link("treatment_link", options.treatment_link)
    if treatment_link != "logit" and (weighting == "joint" or options.treatment is None):
        raise DataError(
            "treatment_link does not apply with weighting='joint' or treatment=None, which have "
            "no treatment model, nor then with more than two arms or a rate. Use selection_link."
        )
    given = options.selection_link
    given = "log" if given is None and is_rate and not within else given
    spec = Specification(
        type(options.family).__name__.lower(),
        outcome_link(options.family),
        "logit" if given is None else weighting_link("selection_link", given),
        treatment_link,
        weighting,
        options.population_size,
    )
    spec, notes = for_target(spec, study, link_given=given is not None)
    link = spec.treatment_link if within else spec.selection_link
    factored = weighting == "conditional" and len(study.arms) > 1 and not within
    if is_rate and (link != "log" or factored):
        notes.append(_NOT_LOG_LINEAR)
    if (
        weighting == "joint"
        and options.treatment_link is not None
        and spec.selection_link != "logit"
    ):
        text = (
            "treatment_link has no effect with weighting='joint', whose models both have the "
            f"{spec.selection_link} link of selection_link. Leave treatment_link out."
        )
        warn([Note(text, DataWarning)])
    return spec, replace(study, notes=(*study.notes, *notes))
