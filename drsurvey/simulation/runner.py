"""Running the replications, or those that a checkpoint lacks."""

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
from drsurvey.simulation.tallies import SimulationResults


def _read_cases(cases: Any) -> list[str]:
    several = isinstance(cases, Iterable) and not isinstance(cases, str)
    labels = list(dict.fromkeys(map(read_case, cases if several else [cases])))
    if not labels:
        raise DataError("cases is empty. Give at least one of 1 to 8, or 'S1' to 'S4'.")
    return labels


def _check_still_holds(store: Checkpoint, settings: Settings) -> None:
    """Repeat one stored replication, lest the tables mix two versions of an estimator."""
    task = next((task for task, row in store.rows.items() if not row["errors"]), None)
    if task is None:
        return
    again = replicate(settings, task)
    for key in (*ESTIMATORS, "ci_lower", "ci_upper"):
        then, now = store.rows[task].get(key, math.nan), again.get(key, math.nan)
        if not math.isclose(then, now, abs_tol=1e-6):
            raise DataError(
                f"The checkpoint {store.path} was made by another version of drsurvey or NumPy: "
                f"replication {task[1]} of Case {task[0]} had {key} = {then:.6f}, and now has "
                f"{now:.6f}. Start again with another file."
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

    Each replication calls :func:`draw` and computes five estimates of the effect:

    - ``naive``: outcome regression in the sample alone;
    - ``oracle``: the conventional doubly robust estimator, on the true predictors;
    - ``or``: outcome regression by SCAD likelihood, averaged over the survey;
    - ``ipw``: inverse probability weighting, by SCAD calibration of each arm;
    - ``proposed``: the default :meth:`~drsurvey.DRSurveyModel.fit`, with its 95% interval.

    A replication's numbers depend on ``rng``, its case, the outcome, the weighting and its own
    number alone: not on ``n_jobs``, the other cases, ``reps`` or an interruption.

    Parameters
    ----------
    cases : int, str or a list of them
        From 1 to 8 and ``"S1"`` to ``"S4"``.
    outcome : {"continuous", "binary"}
    reps : int
        Replications of each case. The paper has 500.
    n_jobs : int, optional
        Workers, as in joblib.
    rng : int, numpy.random.Generator or None
        The seed. To resume from a checkpoint, give the same whole number.
    weighting : {"conditional", "joint"}, optional
        The default is conditional in Cases 1 to 8 and joint in S1 to S4.
    checkpoint : path, optional
        A file to which each replication is appended as it ends. Those that it already holds are
        not computed again, so a later call can resume, or add cases and replications.
    progress : bool, optional
        Whether to show a bar. None shows one on long work in a terminal or notebook.

    Returns
    -------
    SimulationResults
        Failed fits and the warnings of single fits are counted there, and not raised.

    Raises
    ------
    DataError
        If the checkpoint is some other file, comes from other settings, or holds numbers that
        this version no longer gives. The file is left as it is.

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

    store = None if checkpoint is None else Checkpoint(checkpoint, settings)
    rows = dict(store.rows) if store else {}
    if store:
        with progress_bar(progress, "Checking the checkpoint"):
            _check_still_holds(store, settings)
    # The cases take turns, so that an interrupted run has about as much of each.
    tasks = [(case, k) for k in numbers for case in labels if (case, k) not in rows]
    finished = parallel.run_tasks(
        replicate, settings, tasks, n_jobs=n_jobs, progress=progress, label="Replications"
    )
    with closing(finished):
        for task, row in finished:
            rows[task] = row
            if store:
                store.append(row)
    return SimulationResults([rows[case, k] for case in labels for k in numbers], settings)
