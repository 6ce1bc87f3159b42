"""The bias-reduced doubly robust estimators, whose nuisance models set their gradient to zero."""

from dataclasses import replace

from drsurvey.estimation.equations.algebra import EXPOSURE, Summand, Total, derivative, scaled
from drsurvey.estimation.equations.blocks import Block
from drsurvey.estimation.equations.problem import SURVEY, Problem
from drsurvey.estimation.estimators.definitions import (
    ArmWeights,
    Estimator,
    Specification,
    WorkingModel,
    arm_treatment_models,
    outcome_models,
    population_means,
    selection_model,
    target_total,
    weight_terms,
    weighting_models,
)


def _gradient_block(
    role: str, models: tuple[WorkingModel, ...], pairs: list[tuple[Total, WorkingModel]]
) -> Block:
    """Fit `models` by setting each total's gradient in its partner model to zero."""
    equations = tuple(derivative(total, partner.name) for total, partner in pairs)
    return Block(tuple(model.name for model in models), equations, role)


def _with_exposure(problem: Problem, weights: ArmWeights) -> ArmWeights:
    """Multiply each weight by the row's exposure, so that the weighting models balance exposure."""
    return {arm: factors + (EXPOSURE,) * problem.has_exposure for arm, factors in weights.items()}


def bias_reduced(problem: Problem, spec: Specification) -> Estimator:
    """The augmented IPW estimator, with nuisance models that set its gradient to zero."""
    if problem.n_shared < len(problem.names):
        return _two_stage(problem, spec)
    weighting, weights = weighting_models(problem, spec)
    weights = _with_exposure(problem, weights)
    outcomes = outcome_models(problem, spec.outcome_link)
    totals = {
        arm: (*target_total(problem, g("mean")), Summand(arm, (*weights[arm], g("residual"))))
        for arm, g in outcomes.items()
    }
    *others, reference = totals.values()
    effect = sum(others, ()) + scaled(reference, -1.0 if others else 1.0)
    blocks = (
        _gradient_block("weighting", weighting, [(effect, g) for g in outcomes.values()]),
        _gradient_block("outcome", tuple(outcomes.values()), [(effect, w) for w in weighting]),
    )
    models, means = (*weighting, *outcomes.values()), population_means(totals, problem, spec)
    for arm, total in totals.items():
        means[arm] = replace(
            means[arm], augmentations=((total[-1:], (Summand(arm, weights[arm]),)),)
        )
    return Estimator(models, blocks, means, weight_terms(weights), spec.contained and not others)


def _two_stage(problem: Problem, spec: Specification) -> Estimator:
    """The estimator for sample-only confounders: adjust within the sample, then transport.

    Each arm has its own propensity score e, outcome model g, and projection m of the adjusted
    outcome on the shared columns. p is the selection model.
    """
    arms = problem.arms
    p = selection_model(problem, spec)
    e = arm_treatment_models(problem, spec)
    g = outcome_models(problem, spec.outcome_link)
    m = outcome_models(problem, "identity", "projection")
    factors = {arm: (p("reciprocal"), e[arm].inverse_propensity(arm)) for arm in arms}
    weights = _with_exposure(problem, factors)
    totals = {
        arm: (
            Summand(SURVEY, (m[arm]("mean"),)),
            *(Summand(rows, (p("reciprocal"), g[arm]("mean"))) for rows in arms),
            *(Summand(rows, (p("reciprocal"), m[arm]("mean")), -1.0) for rows in arms),
            Summand(arm, (*weights[arm], g[arm]("residual"))),
        )
        for arm in arms
    }
    blocks = (
        _gradient_block("weighting", (p,), [(totals[arms[0]], m[arms[0]])]),
        _gradient_block("weighting", tuple(e.values()), [(totals[a], g[a]) for a in arms]),
        _gradient_block("outcome", tuple(g.values()), [(totals[a], e[a]) for a in arms]),
        _gradient_block("outcome", tuple(m.values()), [(totals[a], p) for a in arms]),
    )
    models = (p, *e.values(), *g.values(), *m.values())
    means = population_means(totals, problem, spec)
    whole = tuple(Summand(rows, (p("reciprocal"),)) for rows in arms)
    for arm, total in totals.items():
        parts = (total[1:-1], whole), (total[-1:], (Summand(arm, weights[arm]),))
        means[arm] = replace(means[arm], augmentations=parts)
    return Estimator(models, blocks, means, weight_terms(weights))
