"""Checks that turn the user's choices of model, fit and variance into plain records."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from drsurvey.checks import check_count, check_flag, check_option, read_seed
from drsurvey.estimation.estimators.definitions import Estimator, Specification
from drsurvey.estimation.fitting import LOO, SOLVERS, FitOptions
from drsurvey.estimation.solving.penalties import PENALTIES
from drsurvey.estimation.tuning.steady_rule import SteadyLam
from drsurvey.exceptions import DataError, DataWarning, Note, warn
from drsurvey.fitted.families import outcome_link, probability_link, weighting_link
from drsurvey.fitted.target_models import for_target
from drsurvey.study.joined import Study
from drsurvey.study.options import ModelOptions

_COV_DEFAULTS: dict[str, dict[str, Any]] = {
    "sandwich": {"leverage": True},
    "design": {},
    "bootstrap": {"n_boot": 500},
}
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


def _read_lam(lam: Any, estimator: Estimator) -> tuple[float, ...] | None:
    if isinstance(lam, str) and lam == "cv":
        return None
    roles = [block.role for block in estimator.blocks]
    values = list(lam) if isinstance(lam, (tuple, list)) or np.ndim(lam) == 1 else [lam, lam]
    if len(values) not in (2, len(roles)) or not all(
        isinstance(v, Real) and not isinstance(v, bool) and 0 <= float(v) < np.inf for v in values
    ):
        raise DataError(
            "lam must be 'cv', a finite number of at least 0, or a pair of them (weighting "
            f"models, outcome models), not {lam!r}."
        )
    if len(values) != len(roles):
        values = [values[role == "outcome"] for role in roles]
    return tuple(value if isinstance(value, SteadyLam) else float(value) for value in values)


def _read_cv(cv: Any) -> int | str:
    if not isinstance(cv, str):
        return check_count("cv", cv, 2)
    if cv != LOO:
        raise DataError(f"cv must be {LOO!r} or a number of folds, not {cv!r}.")
    return cv


def read_options(
    estimator: Estimator,
    penalty: Any,
    lam: Any,
    cv: Any,
    keep: tuple[int, ...],
    refit: Any,
    solver: Any,
    rng: Any,
) -> FitOptions:
    check_option("penalty", penalty, (*PENALTIES, None))
    check_option("solver", solver, SOLVERS)
    lams = None if penalty is None and lam is None else _read_lam(lam, estimator)
    if penalty is None and lams is not None and any(lams):
        raise DataError(f"lam={lam!r} has no effect with penalty=None. Leave one of them out.")
    return FitOptions(
        penalty,
        lams if penalty else None,
        _read_cv(cv),
        keep,
        check_flag("refit", refit) and penalty is not None,
        solver,
        read_seed(rng),
    )


def read_cov_kwds(cov_type: Any, cov_kwds: Any) -> dict[str, Any]:
    """The variance's settings, with their defaults filled in."""
    check_option("cov_type", cov_type, _COV_DEFAULTS)
    settings = dict(_COV_DEFAULTS[cov_type])
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise DataError(f"cov_kwds must be a dict, such as {{'n_boot': 500}}, not {cov_kwds!r}.")
    for key, value in (cov_kwds or {}).items():
        if key not in settings:
            takes = ", ".join(map(repr, settings)) or "none"
            raise DataError(f"{key!r} is not a setting of cov_type={cov_type!r}. It takes {takes}.")
        settings[key] = check_count(key, value, 2) if key == "n_boot" else check_flag(key, value)
    return settings
