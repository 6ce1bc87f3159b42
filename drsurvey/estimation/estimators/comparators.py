"""The conventional estimators that the paper compares its own with."""

from collections.abc import Mapping
from dataclasses import replace

from drsurvey.estimation.equations.algebra import OUTCOME, Curve, Summand, Total
from drsurvey.estimation.equations.blocks import Block
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.estimators.definitions import (
    ArmWeights,
    Estimator,
    Mean,
    Specification,
    WorkingModel,
    outcome_models,
    population_means,
    target_total,
    treatment_models,
    weight_terms,
    weighting_models,
)

_CANONICAL = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "inverse"}
# The curves whose product is one over the family's variance function.
_PRECISION = {
    "gaussian": (),
    "binomial": ("reciprocal", "reciprocal_complement"),
    "poisson": ("reciprocal",),
    "gamma": ("reciprocal", "reciprocal"),
}

_Weighting = tuple[tuple[WorkingModel, ...], tuple[Block, ...], ArmWeights]


def _outcome_likelihood(models: Mapping[str, WorkingModel], spec: Specification) -> Block:
    """The score equations of each arm's generalised linear model."""
    scores = []
    for arm, g in models.items():
        factors: tuple[Curve, ...] = (g("residual"),)
        if g.link != _CANONICAL[spec.family]:
            factors += (g("mean", 1), *map(g, _PRECISION[spec.family]))
        scores.append((Summand(arm, factors),))
    return Block(tuple(g.name for g in models.values()), tuple(scores), "outcome")


def _treatment_likelihood(models: Mapping[str, WorkingModel]) -> Block:
    """The score equations of the propensity score models, each of one arm against the others."""
    scores = {}
    for e in models.values():
        terms = (Summand(arm, (e("mean", 1), e.inverse_propensity(arm))) for arm in models)
        scores[e.name] = tuple(t if t.segment == e.of_arm else t._replace(coef=-1.0) for t in terms)
    return Block(tuple(scores), tuple(scores.values()), "weighting")


def _calibration(models: tuple[WorkingModel, ...], *targets: ArmWeights) -> Block:
    """Calibration equations: for each of `targets`, its weighted arms match the survey's totals."""
    equations = tuple(
        (Summand(SURVEY), *(Summand(arm, factors, -1.0) for arm, factors in target.items()))
        for target in targets
    )
    return Block(tuple(model.name for model in models), equations, "weighting")


def _weighted_outcome(problem: Problem, arm: str, weight: tuple[Curve, ...]) -> Total:
    """An arm's Horvitz-Thompson total of the outcome, with its centre added back."""
    return Summand(arm, (*weight, OUTCOME)), Summand(arm, weight, problem.scaling.outcome_shift)


def _conventional(
    problem: Problem, spec: Specification, kind: str, weighting: _Weighting
) -> Estimator:
    """Outcome regression ("or"), inverse probability weighting ("ipw") or AIPW ("dr").

    `weighting` has the weighting models, their blocks of equations, and each arm's weight.
    """
    models, blocks, weights = weighting
    if kind == "ipw":
        size, known = target_total(problem), spec.population_size
        means = {a: Mean(_weighted_outcome(problem, a, w), size, known) for a, w in weights.items()}
        return Estimator(models, blocks, means, weight_terms(weights))
    g = outcome_models(problem, spec.outcome_link)
    totals = {arm: target_total(problem, model("mean")) for arm, model in g.items()}
    if kind == "or":
        models, blocks, weights = (), (), {}
    for arm, weight in weights.items():
        totals[arm] += (Summand(arm, (*weight, g[arm]("residual"))),)
    blocks, means = (*blocks, _outcome_likelihood(g, spec)), population_means(totals, problem, spec)
    return Estimator((*models, *g.values()), blocks, means, weight_terms(weights))


def within_sample(problem: Problem, spec: Specification, kind: str) -> Estimator:
    """The "difference", "or", "ipw" or "dr" estimator of the effect in the sample itself."""
    arms = problem.arms
    if kind == "difference":
        means = {arm: Mean(_weighted_outcome(problem, arm, ()), (Summand(arm),)) for arm in arms}
        return Estimator((), (), means)
    problem, spec = replace(problem, population=arms), replace(spec, population_size=None)
    e = treatment_models(problem, spec)
    weights = {arm: (e[arm].inverse_propensity(arm),) for arm in arms}
    weighting = tuple(dict.fromkeys(e.values())), (_treatment_likelihood(e),), weights
    return _conventional(problem, spec, kind, weighting)


def combined(
    problem: Problem, spec: Specification, kind: str, calibrate_arms: bool = False
) -> Estimator:
    """The "or", "ipw" or "dr" estimator of the effect in the target population.

    The selection model is fitted by calibrating the whole sample, and the propensity score by
    maximum likelihood, unless `calibrate_arms` or joint weighting calibrates each arm by itself.
    """
    arms = problem.arms
    if calibrate_arms and len(arms) > 2:
        spec = replace(spec, weighting="joint")
    models, weights = weighting_models(problem, spec)
    blocks: tuple[Block, ...]
    if calibrate_arms or spec.weighting == "joint":
        blocks = (_calibration(models, *({arm: weights[arm]} for arm in arms)),)
    else:
        whole = _calibration(models[:1], dict.fromkeys(arms, (models[0]("reciprocal"),)))
        blocks = (whole, _treatment_likelihood(treatment_models(problem, spec)))
    return _conventional(problem, spec, kind, (models, blocks, weights))
