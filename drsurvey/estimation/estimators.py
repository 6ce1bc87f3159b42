"""The estimators: their working models, their means, and the equations that fit the models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from drsurvey.estimation.equations import Block
from drsurvey.estimation.links import LINKS
from drsurvey.estimation.problem import SURVEY, Problem
from drsurvey.estimation.terms import Factor, Term, Terms, derivative, scaled


@dataclass(frozen=True)
class Specification:
    """The user's choices of model."""

    family: str = "gaussian"
    outcome_link: str = "identity"
    selection_link: str = "logit"
    treatment_link: str = "logit"
    weighting: str = "conditional"
    population_size: float | None = None


@dataclass(frozen=True)
class WorkingModel:
    name: str
    link: str
    null_mean: float  # its fitted value when it has an intercept alone
    of_outcome: bool = False  # whether it is in the outcome's units
    shared_only: bool = False  # whether it is kept from the columns that the survey lacks

    @property
    def null_intercept(self) -> float:
        return float(LINKS[self.link].forward(self.null_mean))

    def __call__(self, curve: str, order: int = 0) -> Factor:
        return Factor(self.name, self.link, curve, order)


@dataclass(frozen=True)
class Mean:
    """A total divided by the number of units, which is estimated like the total unless known.

    The total is in standard units of the outcome, with the centre added back.
    """

    total: Terms
    size: Terms
    known_size: float | None = None


@dataclass(frozen=True)
class Estimator:
    models: tuple[WorkingModel, ...]
    blocks: tuple[Block, ...]
    means: Mapping[str, Mean]  # one for each arm
    weights: Terms = ()  # each sample row's inverse probability


def arm_name(kind: str, arm: str) -> str:
    return kind if arm == "sample" else f"{kind}_{arm}"


def selection_model(problem: Problem, spec: Specification, arm: str | None = None) -> WorkingModel:
    """The probability of being in the sample, or in the sample and in `arm`."""
    rows = problem.n_sample if arm is None else len(problem.positions[arm])
    name = "selection" if arm is None else arm_name("weight", arm)
    share = rows / problem.weights[SURVEY].sum()
    return WorkingModel(name, spec.selection_link, share, shared_only=True)


def treatment_model(problem: Problem, spec: Specification, name: str = "treatment") -> WorkingModel:
    share = len(problem.positions["treated"]) / problem.n_sample
    return WorkingModel(name, spec.treatment_link, share)


def over_propensity(model: WorkingModel, arm: str) -> Factor:
    """One over the probability of `arm`."""
    return model("over" if arm == "treated" else "over_complement")


def outcome_models(problem: Problem, link: str, kind: str = "outcome") -> dict[str, WorkingModel]:
    models = {}
    for arm in problem.arms:
        y = problem.segments[arm].y
        assert y is not None
        shared_only = kind == "projection"
        models[arm] = WorkingModel(arm_name(kind, arm), link, float(y.mean()), True, shared_only)
    return models


def weighting_models(
    problem: Problem, spec: Specification
) -> tuple[tuple[WorkingModel, ...], dict[str, tuple[Factor, ...]]]:
    """The weighting models, and the factors that make up the weight of a row in each arm."""
    if len(problem.arms) == 1:
        selection = selection_model(problem, spec)
        return (selection,), {"sample": (selection("over"),)}
    if spec.weighting == "joint":
        joint = {arm: selection_model(problem, spec, arm) for arm in problem.arms}
        return tuple(joint.values()), {arm: (model("over"),) for arm, model in joint.items()}
    selection, treatment = selection_model(problem, spec), treatment_model(problem, spec)
    return (selection, treatment), {
        arm: (selection("over"), over_propensity(treatment, arm)) for arm in problem.arms
    }


def population_means(
    totals: Mapping[str, Terms], problem: Problem, spec: Specification
) -> dict[str, Mean]:
    centre = Term(SURVEY, coef=problem.scaling.outcome_shift)
    return {
        arm: Mean((*total, centre), (Term(SURVEY),), spec.population_size)
        for arm, total in totals.items()
    }


def _gradient_block(
    role: str, models: tuple[WorkingModel, ...], pairs: list[tuple[Terms, WorkingModel]]
) -> Block:
    """Fit `models` by setting each total's gradient in its partner model to zero."""
    equations = tuple(derivative(total, partner.name) for total, partner in pairs)
    return Block(tuple(model.name for model in models), equations, role)


def bias_reduced(problem: Problem, spec: Specification) -> Estimator:
    """The doubly robust estimator whose working models set its own gradient to zero."""
    if problem.n_shared < len(problem.names):
        return _two_stage(problem, spec)
    weighting, weights = weighting_models(problem, spec)
    outcomes = outcome_models(problem, spec.outcome_link)
    totals = {
        arm: (Term(SURVEY, (g("mean"),)), Term(arm, (*weights[arm], g("residual"))))
        for arm, g in outcomes.items()
    }
    first, *others = totals.values()
    effect = first + (scaled(others[0], -1.0) if others else ())
    blocks = (
        _gradient_block("weighting", weighting, [(effect, g) for g in outcomes.values()]),
        _gradient_block("outcome", tuple(outcomes.values()), [(effect, w) for w in weighting]),
    )
    return Estimator(
        (*weighting, *outcomes.values()),
        blocks,
        population_means(totals, problem, spec),
        tuple(Term(arm, factors) for arm, factors in weights.items()),
    )


def _two_stage(problem: Problem, spec: Specification) -> Estimator:
    """With confounders that the survey lacks: adjust within the sample, then carry to the survey.

    Each arm has its own treatment model e, outcome model g, and projection m of the adjusted
    outcome on the shared columns.
    """
    arms = problem.arms
    p = selection_model(problem, spec)
    e = {arm: treatment_model(problem, spec, arm_name("treatment", arm)) for arm in arms}
    g = outcome_models(problem, spec.outcome_link)
    m = outcome_models(problem, "identity", "projection")
    weights = {arm: (p("over"), over_propensity(e[arm], arm)) for arm in arms}
    totals = {
        arm: (
            Term(SURVEY, (m[arm]("mean"),)),
            *(Term(rows, (p("over"), g[arm]("mean"))) for rows in arms),
            *(Term(rows, (p("over"), m[arm]("mean")), -1.0) for rows in arms),
            Term(arm, (*weights[arm], g[arm]("residual"))),
        )
        for arm in arms
    }
    blocks = (
        _gradient_block("weighting", (p,), [(totals["treated"], m["treated"])]),
        _gradient_block("weighting", tuple(e.values()), [(totals[a], g[a]) for a in arms]),
        _gradient_block("outcome", tuple(g.values()), [(totals[a], e[a]) for a in arms]),
        _gradient_block("outcome", tuple(m.values()), [(totals[a], p) for a in arms]),
    )
    return Estimator(
        (p, *e.values(), *g.values(), *m.values()),
        blocks,
        population_means(totals, problem, spec),
        tuple(Term(arm, factors) for arm, factors in weights.items()),
    )
