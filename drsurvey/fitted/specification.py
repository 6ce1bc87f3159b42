"""From a model's arguments to the specification of its working models."""

from dataclasses import replace

from drsurvey.arguments import ModelOptions
from drsurvey.checks import check_option
from drsurvey.estimation.estimators.definitions import Specification
from drsurvey.exceptions import DataError, DataWarning, Note, warn
from drsurvey.fitted.analysis import Analysis
from drsurvey.fitted.families import outcome_link, probability_link, weighting_link
from drsurvey.outcomes import choose_outcome
from drsurvey.study.study import Study

_NOT_LOG_LINEAR = Note(
    "A rate's weights must also describe each arm's length of follow-up, which this weighting or "
    "link is unlikely to do. The estimate then rests on the outcome models alone. Leave out "
    "weighting, selection_link and treatment_link.",
    DataWarning,
)


def check_options(options: ModelOptions) -> ModelOptions:
    """Refuse the arguments that cannot go together, whatever the data, and fill in the family."""
    outcome_link(options.family)  # first, or a changed family would be reported as a bad outcome
    if options.weighting is not None:
        check_option("weighting", options.weighting, ("conditional", "joint"))
    has_treatment = options.treatment is not None
    if options.weighting == "joint" and (options.sample_only is not None or not has_treatment):
        other = "sample_only" if has_treatment else "treatment=None"
        raise DataError(
            f"weighting='joint' does not apply with {other}, which needs a selection model of its "
            "own. Leave weighting at 'conditional'."
        )
    return choose_outcome(options).check_options(options)


def _read_weighting(given: str | None, n_arms: int, is_rate: bool) -> str:
    """The weighting of a sample whose arms are each weighted to the target in one step."""
    if given is None:
        return "joint" if n_arms > 2 or (is_rate and n_arms > 1) else "conditional"
    if given == "conditional" and n_arms > 2:
        raise DataError(
            f"weighting='conditional' is for two arms, and the treatment has {n_arms}. Leave "
            "weighting out, and each arm gets one model for being in the sample and in that arm."
        )
    return given


def read_specification(options: ModelOptions, study: Study) -> Analysis:
    """The working models, with the defaults that the outcome, the arms and the target call for."""
    is_rate, n_arms = study.labels.outcome.is_rate, len(study.arms)
    # Whether each arm is weighted to the whole sample, by a treatment model of its own.
    within = options.sample_only is not None or not study.target.has_selection
    weighting = "conditional" if within else _read_weighting(options.weighting, n_arms, is_rate)
    # The model that balances a rate's person-time is not a probability, so its link is the log.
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
    spec, notes = study.target.specify(spec, study, link_given=given is not None)
    link = spec.treatment_link if within else spec.selection_link
    if is_rate and (link != "log" or (weighting == "conditional" and n_arms > 1 and not within)):
        notes.append(_NOT_LOG_LINEAR)
    if weighting == "joint" and options.treatment_link is not None and link != "logit":
        text = (
            "treatment_link has no effect with weighting='joint', whose models both have the "
            f"{link} link of selection_link. Leave treatment_link out."
        )
        warn([Note(text, DataWarning)])
    return Analysis(replace(study, notes=(*study.notes, *notes)), spec)
