"""The bootstrap: reweight both data sets, and solve again at the chosen penalties."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drsurvey import parallel
from drsurvey._typing import Floats
from drsurvey.estimation.equations.problem import Problem, Weights
from drsurvey.estimation.estimators.definitions import Estimator
from drsurvey.estimation.fitting import solve_again
from drsurvey.estimation.inference.estimates import effect_contrasts
from drsurvey.estimation.inference.influence import plug_in, unsampled_root
from drsurvey.estimation.solution import Solution
from drsurvey.estimation.solving.nonconvergence import NoSolution
from drsurvey.exceptions import ConvergenceError
from drsurvey.survey.sampling import Sampling


@dataclass(frozen=True)
class _Job:
    problem: Problem
    sampling: Sampling
    estimator: Estimator
    solution: Solution
    seed: int
    outcome: Callable[[Weights], Floats] | None  # for an outcome that is itself estimated


def _replicate(job: _Job, number: int) -> Floats:
    """One replicate's means, NaN if it has no solution. Its number alone decides its draws."""
    problem, rng = job.problem, np.random.default_rng([job.seed, 1, number])
    n = problem.n_groups or problem.n_sample
    # Drawing n - 1 of n, as Rao and Wu do for the survey, is unbiased with few groups too.
    counts = problem.units_drawn(np.bincount(rng.integers(n, size=n - 1), minlength=n))
    sample = counts * (n / (n - 1)) * problem.unit_weights()
    if job.estimator.finite:
        own = problem.join(problem.weights)
        sample = own + (sample - own) * unsampled_root(problem, job.estimator, job.solution.coefs)
    weights = problem.split(sample, job.sampling.resample(rng))
    means = job.estimator.means.values()
    with np.errstate(all="ignore"):
        try:
            if job.outcome is not None:
                problem = problem.with_outcome(job.outcome(weights))
            coefs = solve_again(job.solution, problem, weights)
        except NoSolution:
            return np.full(len(means), np.nan)
        return np.array([plug_in(problem, coefs, mean, weights).estimate for mean in means])


def bootstrap_cov(
    problem: Problem,
    sampling: Sampling,
    estimator: Estimator,
    solution: Solution,
    *,
    n_boot: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
    outcome: Callable[[Weights], Floats] | None = None,
) -> tuple[Floats, int]:
    """The covariance over the replicates that have a solution, and the number that have none."""
    job = _Job(problem, sampling, estimator, solution, seed, outcome)
    done = dict(
        parallel.run_tasks(
            _replicate, job, range(n_boot), n_jobs=n_jobs, progress=progress, label="Bootstrap"
        )
    )
    means = np.array([done[number] for number in range(n_boot)])
    solved = means[np.isfinite(means).all(axis=1)]
    if len(solved) < max(2, n_boot / 2):
        raise ConvergenceError(
            f"{n_boot - len(solved)} of {n_boot} bootstrap replicates have no solution, so the "
            "rest would understate the variance. The fit leans on a few rows: merge rare levels, "
            "use fewer terms, or use cov_type='sandwich'."
        )
    cov = np.cov(effect_contrasts(len(problem.arms)) @ solved.T)
    return np.atleast_2d(cov), n_boot - len(solved)
