"""How strong observed terms are, on the scale of the hidden causes: a fit with and without them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from drsurvey import parallel
from drsurvey._typing import Bools, Floats
from drsurvey.data.messages import listing, suggestion
from drsurvey.estimation import fitting
from drsurvey.estimation.fitting import FitOptions
from drsurvey.exceptions import ConvergenceError, DataError
from drsurvey.fitted.record import Record
from drsurvey.fitted.solved import Solved
from drsurvey.study.lookup.term_names import keep_mask

_BELOW_ONE = 1 - 1e-9


def read_benchmarks(benchmark: Any) -> dict[str, list[str]]:
    """Each benchmark's label and names. Several names are taken one by one, then together."""
    if benchmark is None:
        return {}
    if isinstance(benchmark, Mapping):
        return {str(label): _benchmark_names(names) for label, names in benchmark.items()}
    names = _benchmark_names(benchmark)
    return {name: [name] for name in names} | ({" + ".join(names): names} if names[1:] else {})


def _benchmark_names(given: Any) -> list[str]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(
            'benchmark takes the names of variables or terms, as in ["age", "sex"], or named sets '
            f'of them, as in {{"labs": ["hdl", "iron"]}}, not {given!r}.'
        )
    return list(dict.fromkeys(names))


def _columns_of(record: Record, name: str) -> Bools:
    """Every column that uses a variable, or that contains a term.

    An interaction that stayed would stand in for the term that was taken out.
    """
    recipe = record.recipe
    factors = [{factor for factor, _ in column.pieces} for column in recipe.columns]
    variables = [{v for f in own for v in recipe.factors[f].variables} for own in factors]
    if any(name in own for own in variables):
        return np.array([name in own for own in variables])
    try:
        named = [factors[j] for j in keep_mask(record.labels, name).nonzero()[0] if j]
    except DataError:
        named = []
    if not named:
        known = list(dict.fromkeys(v for own in variables for v in sorted(own)))
        raise DataError(
            f"benchmark names {name!r}, which is not a variable or a term of the model."
            f"{suggestion(name, known)} Choose from {listing(known, 12) or 'a model with terms'}."
        )
    return np.array([named[0] <= own for own in factors])


def _simplest(record: Record, columns: Bools) -> list[int]:
    """Those of the columns whose term contains none of the others'.

    Balancing every interaction exactly would spread the weights by chance, and overstate cf_d.
    """
    terms = {j: {f for f, _ in record.recipe.columns[j].pieces} for j in columns.nonzero()[0]}
    return [int(j) for j, own in terms.items() if not any(term < own for term in terms.values())]


def _measured(fit: Solved, options: FitOptions | None) -> Floats:
    """Each effect, its residuals' squares and its weights' squares, under other options."""
    if options is not None:
        analysis = fit.analysis
        fit = replace(fit, solution=fitting.fit(analysis.problem, analysis.estimator, options))
    effects = fit.effects_among(fit.sandwich.estimates()).values
    return np.vstack([effects, fit.sandwich.squares().values.reshape(2, -1)])


def _long_and_short(job: tuple[Sequence[Solved], dict], task: tuple[int, str]) -> Floats:
    """Both are solved at the fit's own penalties, so that they differ by the terms alone."""
    (fits, benchmarks), (position, label) = job, task
    fit = fits[position]
    record, options = fit.record, fit.record.options
    columns = np.any([_columns_of(record, name) for name in benchmarks[label]], axis=0)
    long = None
    if options.penalty is not None:
        options = replace(options, lam=tuple(block.lam for block in record.blocks))
        long = replace(options, keep=tuple(sorted({*options.keep, *_simplest(record, columns)})))
    short = replace(options, support=dict.fromkeys(record.links, ~columns))
    try:
        return np.array([_measured(fit, long), _measured(fit, short)])
    except ConvergenceError as error:
        raise ConvergenceError(
            f"The benchmark {label!r} needs a fit in which it is not penalised, and one without "
            f"it, and one of those failed. Choose another, or merge its rare levels. {error}"
        ) from None


def measure_benchmarks(
    fits: Sequence[Solved], benchmark: Any, n_jobs: int | None, progress: bool | None
) -> dict[str, pd.DataFrame]:
    """For each effect, a row for each benchmark."""
    benchmarks = read_benchmarks(benchmark)
    for name in (name for names in benchmarks.values() for name in names):
        _columns_of(fits[0].record, name)
    tasks = [(position, label) for label in benchmarks for position in range(len(fits))]
    job = [replace(fit) for fit in fits], benchmarks
    done = dict(
        parallel.run_tasks(
            _long_and_short, job, tasks, n_jobs=n_jobs, progress=progress, label="Benchmarks"
        )
    )
    effects = fits[0].effect_names
    shape = len(benchmarks), len(fits), 2, 3, len(effects)
    long, short = (
        np.reshape([done[task] for task in tasks], shape).mean(axis=1).transpose(1, 3, 2, 0)
    )
    index = pd.Index(list(benchmarks), name="benchmark")
    return {name: _gains(long[k], short[k], index) for k, name in enumerate(effects)}


def _gains(long: Floats, short: Floats, index: pd.Index) -> pd.DataFrame:
    change, of_outcome, of_weights = (short - long) * np.array([[1], [1], [-1]])
    most = np.sqrt(np.maximum(of_outcome, 0) * np.maximum(of_weights, 0))
    columns = {
        "cf_y": np.clip(of_outcome / long[1], 0, _BELOW_ONE),
        # A gain, which may pass 1. No hidden cause has such a share, and the bias has no bound.
        "cf_d": np.clip(of_weights / short[2], 0, 1),
        "rho": np.divide(
            change, np.maximum(most, np.abs(change)), out=0 * change, where=change != 0
        ),
        "delta_theta": change,
    }
    return pd.DataFrame(columns, index=index)
