"""Penalised fits: down each block's path to its lam, then all blocks together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.solution import LamPath, Lams, Solution
from drsurvey.estimation.solving.alternation import solve_stages
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.penalty_path import NEGLIGIBLE, Descent
from drsurvey.exceptions import ConvergenceWarning, Note


@dataclass
class Choice:
    path: LamPath | None
    lam: float
    failure: NoSolution | None = None  # the first that raised lam

    def move_up(self, failure: NoSolution) -> None:
        self.failure = self.failure or failure
        if self.path is None or self.lam >= self.path.lam[0]:
            raise self.failure
        self.lam = float(self.path.lam[self.path.lam > self.lam][-1])

    @property
    def is_forced(self) -> bool:
        return self.path is not None and (self.failure is not None or self.path.cut_short)


class Rule(Protocol):
    """A way to choose the penalties, with whatever it adds to the equations."""

    def begin(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> Descent: ...

    def rough(self, descent: Descent) -> Floats:
        """Coefficients from far enough down the path, without tuning."""

    def choose(self, descent: Descent) -> Choice: ...

    def is_harmless(self, choice: Choice, descent: Descent) -> bool:
        """Whether a forced choice is about as good. It may raise, if the choice hides worse."""


def _pilot(stages: Sequence[Stage], problem: Problem, null: Coefs, rule: Rule) -> dict[str, Floats]:
    """Where later blocks are held while the earlier ones that depend on them are tuned.

    Under a nonlinear link the outcome models' slopes scale the weighting equations. A lam tuned
    with those models at their intercepts would be too large for the equations of the final fit.
    """
    coefs = dict(null)
    for k, stage in enumerate(stages):
        if any(earlier.depends_on(stage) for earlier in stages[:k]):
            coefs.update(stage.named(rule.rough(rule.begin(stage, problem, null, null))))
    return coefs


def _choose(rule: Rule, descent: Descent) -> Choice:
    if len(descent.grid):
        return rule.choose(descent)
    factor = descent.stage.factor
    return Choice(None, NEGLIGIBLE if ((factor > 0) & np.isfinite(factor)).any() else 0.0)


def _forced(rule: Rule, choice: Choice, descent: Descent) -> Note:
    block = descent.stage.block
    text = (
        f"The penalty of the {block.role} models ({', '.join(block.models)}) is larger than "
        "cross-validation would have it, because smaller ones gave equations with no "
        "solution. Terms that matter may have been left out: check balance(), and merge rare "
        "levels or coarsen terms with few rows in an arm."
    )
    return Note(text, None if rule.is_harmless(choice, descent) else ConvergenceWarning)


def follow_paths(
    stages: Sequence[Stage], problem: Problem, null: Coefs, rule: Rule, lams: Lams | None
) -> Solution:
    """Tune each block in turn, the earlier ones held at their solutions.

    Passing the chosen penalties to `at_given` gives the same solution.
    """
    pilot, blocks = _pilot(stages, problem, null, rule), [stage.block for stage in stages]
    choices = [Choice(None, float(lam)) for lam in lams or ()]
    while True:
        coefs, ready, doubtful = dict(pilot), [], []
        try:
            for k, stage in enumerate(stages):
                descent = rule.begin(stage, problem, null, coefs)
                if k == len(choices):
                    choices.append(_choose(rule, descent))
                coefs.update(stage.named(descent.down_to(choices[k].lam)))
                ready.append(replace(descent.stage, lam=choices[k].lam))
                if choices[k].is_forced:
                    doubtful.append((choices[k], descent))
            coefs, residual = solve_stages(ready, problem, problem.weights, coefs)
        except NoSolution as failure:
            k = blocks.index(failure.stage.block)
            if k == len(choices):
                raise
            choices[k].move_up(failure)
            del choices[k + 1 :]
        else:
            notes = tuple(_forced(rule, *pair) for pair in doubtful)
            return Solution(tuple(ready), coefs, residual, tuple(c.path for c in choices), notes)
