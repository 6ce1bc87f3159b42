"""One replication: a draw, the five estimators, and what the penalty selected."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from drsurvey.analysis import Analysis
from drsurvey.estimation import comparators, fitting
from drsurvey.estimation.estimators import Estimator
from drsurvey.estimation.influence import plug_in
from drsurvey.exceptions import ConvergenceError, DataError, DRSurveyWarning, Note
from drsurvey.parallel import ProcessWide
from drsurvey.results import DRSurveyResults
from drsurvey.simulation.cases import OUTCOMES, WRONG_MODELS, Scenario, scenario
from drsurvey.simulation.draws import Draw, draw

ESTIMATORS = ("naive", "oracle", "or", "ipw", "proposed")
MEASURES = ("sensitivity", "specificity", "mse_nonnull", "mse_null")
Row = dict[str, Any]
Task = tuple[str, int]  # a case, and the replication's number


@dataclass(frozen=True)
class Settings:
    """All that a replication depends on, apart from its case and its number."""

    seed: int
    outcome: str
    weighting: str | None

    def draw(self, case: str, number: int) -> Draw:
        key = (list(WRONG_MODELS).index(case), OUTCOMES.index(self.outcome), number)
        return draw(case, self.outcome, np.random.SeedSequence(self.seed, spawn_key=key))


@contextmanager
def _ignore_our_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DRSurveyWarning)
        yield


_QUIET = ProcessWide(_ignore_our_warnings)


def comparator_fits(
    analysis: Analysis, truth: Scenario, weighting_lam: float | None
) -> dict[str, tuple[Estimator, fitting.Options]]:
    """The four other estimators, each with the options that fit it.

    The proposed fit tunes its weighting penalty at constant outcome models, where its equations
    are the IPW's own. Given that `weighting_lam`, the IPW need not cross-validate them again.
    """
    problem, spec = analysis.problem, analysis.spec
    oracle = comparators.combined(problem, spec, "dr")
    support = {model.name: truth.support(model.name) for model in oracle.models}
    return {
        "naive": (comparators.within_sample(problem, spec, "or"), fitting.Options(penalty=None)),
        "oracle": (oracle, fitting.Options(penalty=None, support=support)),
        "or": (comparators.combined(problem, spec, "or"), fitting.Options()),
        "ipw": (
            comparators.combined(problem, spec, "ipw", calibrate_arms=True),
            fitting.Options(lam=None if weighting_lam is None else (weighting_lam,)),
        ),
    }


def _selection_measures(results: DRSurveyResults, truth: Scenario) -> Row:
    """As in the paper, the intercept is one of the non-null coefficients."""
    row = {}
    for name in results.coefs:
        true, chosen = truth.support(name), results.selected[name].to_numpy()
        row[f"sensitivity_{name}"] = float(chosen[true].mean())
        row[f"specificity_{name}"] = float((~chosen[~true]).mean())
        if name in truth.models and truth.models[name].is_linear:
            squares = (results.coefs[name].to_numpy() - truth.models[name].padded) ** 2
            row[f"mse_nonnull_{name}"] = float(squares[true].mean())
            row[f"mse_null_{name}"] = float(squares[~true].mean())
    return row


def _count_warnings(notes: tuple[Note, ...]) -> int:
    return sum(note.category is not None for note in notes)


def replicate(settings: Settings, task: Task) -> Row:
    """A row of plain values. An estimator that fails has no entry, and `errors` says why."""
    case, number = task
    data, truth = settings.draw(case, number), scenario(case, settings.outcome)
    row: Row = {"n_sample": len(data.sample), "n_survey": len(data.survey), "n_warnings": 0}
    errors, weighting_lam = [], None
    with _QUIET:
        model = data.model(settings.weighting)
        try:
            results = model.fit(progress=False)
        except (ConvergenceError, DataError) as error:
            errors.append(f"proposed: {error}")
        else:
            lower, upper = results.conf_int().loc["ATE"]
            row.update(proposed=float(results.params["ATE"]), std_err=float(results.bse["ATE"]))
            row.update(ci_lower=lower, ci_upper=upper, **_selection_measures(results, truth))
            record = results._record
            row["n_warnings"] = _count_warnings(
                record.input_notes + record.notes + record.inference.notes
            )
            weighting_lam = record.blocks[0].lam

    analysis = model._rows("The simulation")
    problem = analysis.problem
    for name, (estimator, options) in comparator_fits(analysis, truth, weighting_lam).items():
        try:
            coefs = fitting.fit(problem, estimator, options).coefs
        except (ConvergenceError, DataError) as error:
            errors.append(f"{name}: {error}")
        else:
            treated, control = (
                plug_in(problem, coefs, mean, problem.weights).estimate
                for mean in estimator.means.values()
            )
            row[name] = float(treated - control)
    return {"case": case, "replication": number, **row, "errors": "\n".join(errors)}
