"""The parts of an estimator: working (nuisance) models, their equations, and the means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from drsurvey.estimation.equations.algebra import EXPOSURE, Curve, Summand, Total, scaled
from drsurvey.estimation.equations.blocks import Block
from drsurvey.estimation.equations.links import LINKS
from drsurvey.estimation.equations.problem import SURVEY, Problem

ArmWeights = Mapping[str, tuple[Curve, ...]]
"""For each arm, the factors whose product is a row's weight."""


@dataclass(frozen=True)
class Specification:
    """The user's choices of model."""

    family: str = "gaussian"
    outcome_link: str = "identity"
    selection_link: str = "logit"
    treatment_link: str = "logit"
    weighting: str = "conditional"
    population_size: float | None = None
    contained: bool = False  # whether the sample's people are among a census's
    link_is_open: bool = False  # whether selection may fall back on the log link


@dataclass(frozen=True)
class WorkingModel:
    """A nuisance model. Calling it gives a `Curve` of its linear predictor.

    Attributes
    ----------
    name, link : str
        Its name in `coefs`, and a key of `LINKS`.
    null_mean : float
        Its fitted value with an intercept alone.
    of_outcome : bool
        Whether it is in the outcome's units.
    shared_only : bool
        Whether it may use only the columns that the survey has too.
    of_arm : str or None
        For a propensity score, the arm whose probability it gives.
    """

    name: str
    link: str
    null_mean: float
    of_outcome: bool = False
    shared_only: bool = False
    of_arm: str | None = None

    @property
    def null_intercept(self) -> float:
        return float(LINKS[self.link].forward(self.null_mean))

    def __call__(self, curve: str, order: int = 0) -> Curve:
        return Curve(self.name, self.link, curve, order)

    def inverse_propensity(self, arm: str) -> Curve:
        """One over the probability of `arm`."""
        return self("reciprocal" if arm == self.of_arm else "reciprocal_complement")


@dataclass(frozen=True)
class Mean:
    """A total divided by the population's size, which is estimated like the total unless known.

    The total is in standard units of the outcome, with the centre added back. `augmentations` lists
    its weighted sums of residuals, each with the sum of those weights; the arm's own comes last.
    """

    total: Total
    size: Total
    known_size: float | None = None
    augmentations: tuple[tuple[Total, Total], ...] = ()


@dataclass(frozen=True)
class Estimator:
    """An estimator's definition, from which the solver, the tuning and the variances follow.

    Attributes
    ----------
    models : tuple of WorkingModel
        The nuisance models.
    blocks : tuple of Block
        Their estimating equations.
    means : mapping
        The `Mean` of each arm.
    weights : Total
        Each sample unit's inverse probability weight, times its exposure.
    finite_population : bool
        Whether the sample's variance has a finite population correction.
    """

    models: tuple[WorkingModel, ...]
    blocks: tuple[Block, ...]
    means: Mapping[str, Mean]
    weights: Total = ()
    finite_population: bool = False

    @property
    def inverse_probabilities(self) -> Total:
        """The inverse probabilities without the exposure, so that any row can be given them."""
        return tuple(
            term._replace(factors=tuple(f for f in term.factors if f != EXPOSURE))
            for term in self.weights
        )


def selection_model(problem: Problem, spec: Specification, arm: str | None = None) -> WorkingModel:
    """The selection model: the probability of being in the sample, or in the sample and `arm`."""
    total = problem.sample_total if arm is None else problem.observed(arm).sum()
    name = "selection" if arm is None else problem.model_name("weight", arm)
    share = total / problem.weights[SURVEY].sum()
    return WorkingModel(name, spec.selection_link, share, shared_only=True)


def treatment_model(problem: Problem, spec: Specification, name: str = "treatment") -> WorkingModel:
    """The propensity score: the probability of the first arm, within the sample."""
    arm = problem.arms[0]
    share = problem.weights[arm].sum() / problem.sample_total
    return WorkingModel(name, spec.treatment_link, share, of_arm=arm)


def arm_treatment_models(problem: Problem, spec: Specification) -> dict[str, WorkingModel]:
    """A propensity score for each arm. With two arms, both give the probability of the first.

    With exposure each describes being in its own arm and observed, and they need not sum to 1.
    """
    models = {}
    for arm in problem.arms:
        model = treatment_model(problem, spec, problem.model_name("treatment", arm))
        if len(problem.arms) > 2 or problem.has_exposure:
            share = problem.observed(arm).sum() / problem.sample_total
            model = replace(model, null_mean=share, of_arm=arm)
        models[arm] = model
    return models


def treatment_models(problem: Problem, spec: Specification) -> dict[str, WorkingModel]:
    """The model that gives each arm's probability. Two arms share one."""
    if len(problem.arms) > 2:
        return arm_treatment_models(problem, spec)
    return dict.fromkeys(problem.arms, treatment_model(problem, spec))


def outcome_models(problem: Problem, link: str, kind: str = "outcome") -> dict[str, WorkingModel]:
    """An outcome regression for each arm, or with kind="projection" one on the shared columns."""
    models = {}
    for arm in problem.arms:
        name, y = problem.model_name(kind, arm), problem.segments[arm].y
        assert y is not None
        mean = float(np.average(y, weights=problem.observed(arm)))
        models[arm] = WorkingModel(name, link, mean, True, kind == "projection")
    return models


def weighting_models(
    problem: Problem, spec: Specification
) -> tuple[tuple[WorkingModel, ...], ArmWeights]:
    """The weighting models, and the factors that make up the weight of a row in each arm."""
    if SURVEY not in problem.population:
        own = arm_treatment_models(problem, spec)
        return tuple(own.values()), {arm: (e.inverse_propensity(arm),) for arm, e in own.items()}
    if len(problem.arms) == 1:
        selection = selection_model(problem, spec)
        return (selection,), dict.fromkeys(problem.arms, (selection("reciprocal"),))
    if spec.weighting == "joint":
        joint = {arm: selection_model(problem, spec, arm) for arm in problem.arms}
        return tuple(joint.values()), {arm: (model("reciprocal"),) for arm, model in joint.items()}
    selection, treatment = selection_model(problem, spec), treatment_models(problem, spec)
    return (selection, *dict.fromkeys(treatment.values())), {
        arm: (selection("reciprocal"), e.inverse_propensity(arm)) for arm, e in treatment.items()
    }


def weight_terms(weights: ArmWeights) -> Total:
    """The sum of the weights over the sample."""
    return tuple(Summand(arm, factors) for arm, factors in weights.items())


def target_total(problem: Problem, *factors: Curve) -> Total:
    """The sum of a product of factors over the target population."""
    return tuple(Summand(segment, factors) for segment in problem.population)


def population_means(
    totals: Mapping[str, Total], problem: Problem, spec: Specification
) -> dict[str, Mean]:
    """Each total as a mean over the target population, with the outcome's centre added back."""
    size = target_total(problem)
    centre = scaled(size, problem.scaling.outcome_shift)
    return {arm: Mean(total + centre, size, spec.population_size) for arm, total in totals.items()}
