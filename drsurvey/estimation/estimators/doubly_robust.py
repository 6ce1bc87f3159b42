"""The bias-reduced estimators, whose working models set their own gradient to zero."""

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
    over_population,
    population_means,
    selection_model,
    weight_terms,
    weighting_models,
)


def _gradient_block(
    role: str, models: tuple[WorkingModel, ...], pairs: list[tuple[Total, WorkingModel]]
) -> Block:
    """Fit `models` by setting each total's gradient in its partner model to zero."""
    equations = tuple(derivative(total, partner.name) for total, partner in pairs)
    return Block(tuple(model.name for model in models), equations, role)


def _exposed(problem: Problem, weights: ArmWeights) -> ArmWeights:
    """A row's exposure multiplies its weight, so that the weighting models balance exposure."""
    return {arm: factors + (EXPOSURE,) * problem.has_exposure for arm, factors in weights.items()}


def bias_reduced(problem: Problem, spec: Specification) -> Estimator:
    """The doubly robust estimator whose working models set its own gradient to zero."""
    if problem.n_shared < len(problem.names):
        return _two_stage(problem, spec)
    weighting, weights = weighting_models(problem, spec)
    weights = _exposed(problem, weights)
    outcomes = outcome_models(problem, spec.outcome_link)
    totals = {
        arm: (*over_population(problem, g("mean")), Summand(arm, (*weights[arm], g("residual"))))
        for arm, g in outcomes.items()
    }
    *others, reference = totals.values()
    effect = sum(others, ()) + scaled(reference, -1.0 if others else 1.0)
    blocks = (
        _gradient_block("weighting", weighting, [(effect, g) for g in outcomes.values()]),
        _gradient_block("outcome", tuple(outcomes.values()), [(effect, w) for w in weighting]),
    )
    models, means = (*weighting, *outcomes.values()), population_means(totals, problem, spec)
    return Estimator(models, blocks, means, weight_terms(weights), spec.contained and not others)


def _two_stage(problem: Problem, spec: Specification) -> Estimator:
    """With confounders that the survey lacks: adjust within the sample, then carry to the survey.

    Each arm has its own treatment model e, outcome model g, and projection m of the adjusted
    outcome on the shared columns.
    """
    arms = problem.arms
    p = selection_model(problem, spec)
    e = arm_treatment_models(problem, spec)
    g = outcome_models(problem, spec.outcome_link)
    m = outcome_models(problem, "identity", "projection")
    weights = _exposed(problem, {arm: (p("over"), e[arm].over_propensity(arm)) for arm in arms})
    totals = {
        arm: (
            Summand(SURVEY, (m[arm]("mean"),)),
            *(Summand(rows, (p("over"), g[arm]("mean"))) for rows in arms),
            *(Summand(rows, (p("over"), m[arm]("mean")), -1.0) for rows in arms),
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
    return Estimator(models, blocks, population_means(totals, problem, spec), weight_terms(weights))
