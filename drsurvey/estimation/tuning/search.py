"""Penalised fits: follow each block's path to its lam, then solve all blocks together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from drsurvey._typing import Floats
from drsurvey.estimation.equations.algebra import Coefs
from drsurvey.estimation.equations.problem import Problem
from drsurvey.estimation.solution import LamPath, Lams, Solution
from drsurvey.estimation.solving.alternation import solve_stages
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.estimation.solving.stages import Stage
from drsurvey.estimation.tuning.penalty_path import NEGLIGIBLE, PathFollower
from drsurvey.exceptions import ConvergenceWarning, Note


@dataclass
class Choice:
    """A block's lam, its path if it was tuned, and the first failure that forced lam up."""

    path: LamPath | None
    lam: float
    failure: NoSolution | None = None

    def increase(self, failure: NoSolution) -> None:
        """Take the next larger lam after a failure, or raise if there is none."""
        self.failure = self.failure or failure
        if self.path is None or self.lam >= self.path.lam[0]:
            raise self.failure
        self.lam = float(self.path.lam[self.path.lam > self.lam][-1])

    @property
    def is_forced(self) -> bool:
        """Whether lam is larger than the loss would have it, for want of a root."""
        return self.path is not None and (self.failure is not None or self.path.is_truncated)


class Tuner(Protocol):
    """A method of choosing the penalties, with whatever it adds to the equations."""

    def tick(self) -> object: ...

    def begin(self, stage: Stage, problem: Problem, null: Coefs, coefs: Coefs) -> PathFollower: ...

    def pilot(self, follower: PathFollower) -> Floats:
        """Rough coefficients from part of the way down the path, without cross-validation."""

    def choose(self, follower: PathFollower) -> Choice: ...

    def is_harmless(self, choice: Choice, follower: PathFollower) -> bool:
        """Whether a forced choice is about as good as the best. May raise `NoSolution`."""


def _pilot_coefs(
    stages: Sequence[Stage], problem: Problem, null: Coefs, tuner: Tuner
) -> dict[str, Floats]:
    """The values at which later blocks are fixed while earlier ones that depend on them are tuned.

    Under a nonlinear link the outcome models' slopes scale the weighting equations. A lam tuned
    with those models at their intercepts would be too large for the equations of the final fit.
    """
    coefs = dict(null)
    for k, stage in enumerate(stages):
        if any(earlier.depends_on(stage) for earlier in stages[:k]):
            coefs.update(stage.named(tuner.pilot(tuner.begin(stage, problem, null, null))))
    return coefs


def _choose(tuner: Tuner, follower: PathFollower) -> Choice:
    if len(follower.grid):
        return tuner.choose(follower)
    return Choice(None, NEGLIGIBLE if follower.stage.penalised.any() else 0.0)


def _forced_note(tuner: Tuner, choice: Choice, follower: PathFollower) -> Note:
    block = follower.stage.block
    text = (
        f"The penalty of the {block.role} models ({', '.join(block.models)}) is larger than "
        "cross-validation would have it, because smaller ones gave equations with no "
        "solution. Terms that matter may have been left out: check balance(), and merge rare "
        "levels or coarsen terms with few rows in an arm."
    )
    return Note(text, None if tuner.is_harmless(choice, follower) else ConvergenceWarning)


def follow_paths(
    stages: Sequence[Stage], problem: Problem, null: Coefs, tuner: Tuner, lams: Lams | None
) -> Solution:
    """Tune each block in turn, with the earlier ones fixed at their solutions, and solve them all.

    Given `lams`, nothing is tuned. Passing the chosen penalties back gives the same solution.
    """
    pilot, blocks = _pilot_coefs(stages, problem, null, tuner), [stage.block for stage in stages]
    choices = [Choice(None, float(lam)) for lam in lams or ()]
    while True:
        coefs, ready, forced = dict(pilot), [], []
        try:
            for k, stage in enumerate(stages):
                follower = tuner.begin(stage, problem, null, coefs)
                if k == len(choices):
                    choices.append(_choose(tuner, follower))
                coefs.update(stage.named(follower.finish(choices[k].lam)))
                ready.append(replace(follower.stage, lam=choices[k].lam))
                if choices[k].is_forced:
                    forced.append((choices[k], follower))
            coefs, residual = solve_stages(ready, problem, problem.weights, coefs)
        except NoSolution as failure:
            k = blocks.index(failure.stage.block)
            if k == len(choices):
                raise
            choices[k].increase(failure)
            del choices[k + 1 :]
        else:
            notes = tuple(_forced_note(tuner, *pair) for pair in forced)
            return Solution(tuple(ready), coefs, residual, tuple(c.path for c in choices), notes)
