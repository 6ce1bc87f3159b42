"""The conventional estimators that the paper compares its own with."""

from collections.abc import Mapping
from dataclasses import replace

from drsurvey.estimation.equations.algebra import OUTCOME, Curve, Summand, Total
from drsurvey.estimation.equations.blocks import Block
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.estimators.definitions import (
    Estimator,
    Mean,
    Specification,
    WorkingModel,
    outcome_models,
    population_means,
    treatment_models,
    weighting_models,
)

_CANONICAL = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "inverse"}
# The curves whose product is one over the family's variance function.
_PRECISION = {
    "gaussian": (),
    "binomial": ("over", "over_complement"),
    "poisson": ("over",),
    "gamma": ("over", "over"),
}

_ArmWeights = Mapping[str, tuple[Curve, ...]]


def _outcome_likelihood(models: Mapping[str, WorkingModel], spec: Specification) -> Block:
    scores = []
    for arm, g in models.items():
        factors: tuple[Curve, ...] = (g("residual"),)
        if g.link != _CANONICAL[spec.family]:
            factors += (g("mean", 1), *map(g, _PRECISION[spec.family]))
        scores.append((Summand(arm, factors),))
    return Block(tuple(g.name for g in models.values()), tuple(scores), "outcome")


def _treatment_likelihood(models: Mapping[str, WorkingModel]) -> Block:
    """Each model is of its arm against all the others."""
    scores = {
        e.name: tuple(
            Summand(arm, (e("mean", 1), e.over_propensity(arm)), 1.0 if arm == e.of_arm else -1.0)
            for arm in models
        )
        for e in models.values()
    }
    return Block(tuple(scores), tuple(scores.values()), "weighting")


def _calibration(models: tuple[WorkingModel, ...], *targets: _ArmWeights) -> Block:
    """One equation for each target: its arms, weighted, have the survey's totals."""
    equations = tuple(
        (Summand(SURVEY), *(Summand(arm, factors, -1.0) for arm, factors in target.items()))
        for target in targets
    )
    return Block(tuple(model.name for model in models), equations, "weighting")


def _weighted_outcome(problem: Problem, arm: str, weight: tuple[Curve, ...]) -> Total:
    return Summand(arm, (*weight, OUTCOME)), Summand(arm, weight, problem.scaling.outcome_shift)


def _weight_terms(weights: _ArmWeights) -> Total:
    return tuple(Summand(arm, factors) for arm, factors in weights.items())


def within_sample(problem: Problem, spec: Specification, kind: str) -> Estimator:
    """The "difference", "or", "ipw" or "dr" estimator of the effect in the sample itself."""
    arms = problem.arms
    if kind == "difference":
        means = {arm: Mean(_weighted_outcome(problem, arm, ()), (Summand(arm),)) for arm in arms}
        return Estimator((), (), means)
    e, g = treatment_models(problem, spec), outcome_models(problem, spec.outcome_link)
    models = tuple(dict.fromkeys(e.values()))
    weights = {arm: (e[arm].over_propensity(arm),) for arm in arms}
    everyone = tuple(Summand(arm) for arm in arms)
    if kind == "ipw":
        means = {a: Mean(_weighted_outcome(problem, a, weights[a]), everyone) for a in arms}
        return Estimator(models, (_treatment_likelihood(e),), means, _weight_terms(weights))
    centre = tuple(Summand(arm, coef=problem.scaling.outcome_shift) for arm in arms)
    totals = {a: (*centre, *(Summand(rows, (g[a]("mean"),)) for rows in arms)) for a in arms}
    outcomes = _outcome_likelihood(g, spec)
    if kind == "or":
        return Estimator((*g.values(),), (outcomes,), {a: Mean(totals[a], everyone) for a in arms})
    means = {
        a: Mean((*totals[a], Summand(a, (*weights[a], g[a]("residual")))), everyone) for a in arms
    }
    blocks = (_treatment_likelihood(e), outcomes)
    return Estimator((*models, *g.values()), blocks, means, _weight_terms(weights))


def combined(
    problem: Problem, spec: Specification, kind: str, calibrate_arms: bool = False
) -> Estimator:
    """The "or", "ipw" or "dr" estimator of the population's effect.

    Selection is fitted by calibrating the whole sample and treatment by likelihood, unless
    `calibrate_arms` or joint weighting has each arm calibrated by itself.
    """
    arms = problem.arms
    g = outcome_models(problem, spec.outcome_link)
    totals: dict[str, Total] = {arm: (Summand(SURVEY, (g[arm]("mean"),)),) for arm in arms}
    outcomes = _outcome_likelihood(g, spec)
    if kind == "or":
        return Estimator((*g.values(),), (outcomes,), population_means(totals, problem, spec))

    if calibrate_arms and len(arms) > 2:
        spec = replace(spec, weighting="joint")
    models, weights = weighting_models(problem, spec)
    blocks: tuple[Block, ...]
    if calibrate_arms or spec.weighting == "joint":
        blocks = (_calibration(models, *({arm: weights[arm]} for arm in arms)),)
    else:
        p = models[0]
        whole = _calibration((p,), dict.fromkeys(arms, (p("over"),)))
        blocks = (whole, _treatment_likelihood(treatment_models(problem, spec)))
    if kind == "ipw":
        size, known = (Summand(SURVEY),), spec.population_size
        means = {a: Mean(_weighted_outcome(problem, a, weights[a]), size, known) for a in arms}
        return Estimator(models, blocks, means, _weight_terms(weights))
    totals = {a: (*totals[a], Summand(a, (*weights[a], g[a]("residual")))) for a in arms}
    means = population_means(totals, problem, spec)
    return Estimator((*models, *g.values()), (*blocks, outcomes), means, _weight_terms(weights))
