"""Run the simulation study, resuming from a checkpoint if there is one."""

import math
import os
from collections.abc import Iterable
from contextlib import closing
from typing import Any

from drsurvey import parallel
from drsurvey.checks import check_count, check_option, check_workers, read_seed
from drsurvey.exceptions import DataError
from drsurvey.progress import progress_bar
from drsurvey.simulation.cases import OUTCOMES, read_case
from drsurvey.simulation.checkpoint import Checkpoint
from drsurvey.simulation.replication import ESTIMATORS, Settings, replicate
from drsurvey.simulation.results import SimulationResults


def _read_cases(cases: Any) -> list[str]:
    several = isinstance(cases, Iterable) and not isinstance(cases, str)
    labels = list(dict.fromkeys(map(read_case, cases if several else [cases])))
    if not labels:
        raise DataError("cases is empty. Give at least one of 1 to 8, or 'S1' to 'S4'.")
    return labels


def _check_reproducible(saved: Checkpoint, settings: Settings) -> None:
    """Recompute one stored replication, so that results never mix two versions of an estimator."""
    task = next((task for task, row in saved.rows.items() if not row["errors"]), None)
    if task is None:
        return
    repeated = replicate(settings, task)
    for key in (*ESTIMATORS, "ci_lower", "ci_upper"):
        stored, current = saved.rows[task].get(key, math.nan), repeated.get(key, math.nan)
        if not math.isclose(stored, current, abs_tol=1e-6):
            raise DataError(
                f"The checkpoint {saved.path} was made by another version of drsurvey or NumPy: "
                f"replication {task[1]} of Case {task[0]} had {key} = {stored:.6f}, and now has "
                f"{current:.6f}. Start again with another file."
            )


def run(
    cases: int | str | Iterable[int | str],
    outcome: str,
    reps: int,
    n_jobs: int | None = None,
    rng: Any = 0,
    *,
    weighting: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> SimulationResults:
    """Run the paper's simulation study, or a part of it.

    Each replication calls :func:`draw` and computes five estimates of the average treatment effect:

    - ``naive``: outcome regression in the non-probability sample alone;
    - ``oracle``: the conventional doubly robust (AIPW) estimator, given the true predictors;
    - ``or``: outcome regression by SCAD-penalised likelihood, averaged over the survey;
    - ``ipw``: inverse probability weighting, by SCAD-penalised calibration of each arm;
    - ``proposed``: :meth:`~drsurvey.DRSurveyModel.fit` with the paper's five-fold
      cross-validation (``cv=5``), and its 95% confidence interval.

    A replication's results depend only on ``rng``, its case, the outcome, the weighting and its
    number. They do not depend on ``n_jobs``, the other cases, ``reps`` or an interruption.

    Parameters
    ----------
    cases : int, str or a list of them
        The scenarios of :func:`draw`, from 1 to 8 and ``"S1"`` to ``"S4"``.
    outcome : {"continuous", "binary"}
        The type of outcome.
    reps : int
        The number of replications of each case. The paper has 500.
    n_jobs : int, optional
        The number of parallel workers, as in joblib.
    rng : int, numpy.random.Generator or None
        The seed. To resume from a checkpoint, give the same integer.
    weighting : {"conditional", "joint"}, optional
        The form of the weighting models. The default is conditional in Cases 1 to 8 and joint in
        S1 to S4.
    checkpoint : path, optional
        A file to which each finished replication is appended. Replications already in it are not
        computed again, so a later call can resume, or add cases and replications.
    progress : bool, optional
        Whether to show a progress bar. None shows one on long work in a terminal or notebook.

    Returns
    -------
    SimulationResults
        The estimates of every replication. Failed fits and warnings are counted, not raised.

    Raises
    ------
    DataError
        If the file is not a checkpoint, was made with other settings, or holds results that this
        version does not reproduce. The file is left unchanged.

    References
    ----------
    Du, J., Shi, X., Zeng, D. and Mukherjee, B. Doubly robust causal inference through penalized
    bias-reduced estimation: combining non-probability samples with designed surveys.

    Examples
    --------
    >>> import drsurvey as drs
    >>> study = drs.simulation.run([1, "S1"], "continuous", reps=1)
    >>> list(study.coverage().index)
    ['1', 'S1']
    """
    labels = _read_cases(cases)
    check_option("outcome", outcome, OUTCOMES)
    check_option("weighting", weighting, ("conditional", "joint", None))
    check_workers(n_jobs, progress)
    numbers = range(check_count("reps", reps, 1))
    settings = Settings(read_seed(rng), outcome, weighting)

    saved = None if checkpoint is None else Checkpoint(checkpoint, settings)
    rows = dict(saved.rows) if saved else {}
    if saved:
        with progress_bar(progress, "Checking the checkpoint"):
            _check_reproducible(saved, settings)
    # Interleave the cases, so that an interrupted run has about as many replications of each.
    tasks = [(case, k) for k in numbers for case in labels if (case, k) not in rows]
    finished = parallel.run_tasks(
        replicate, settings, tasks, n_jobs=n_jobs, progress=progress, label="Replications"
    )
    with closing(finished):
        for task, row in finished:
            rows[task] = row
            if saved:
                saved.append(row)
    return SimulationResults([rows[case, k] for case in labels for k in numbers], settings)
