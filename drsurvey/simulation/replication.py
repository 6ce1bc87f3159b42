"""One replication: simulate the data, compute five estimators, and score variable selection."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from drsurvey.estimation.estimators import comparators
from drsurvey.estimation.fitting import FitOptions, fit
from drsurvey.estimation.inference.influence import plug_in
from drsurvey.estimation.solution import Solution
from drsurvey.exceptions import ConvergenceError, DataError, collecting_notes
from drsurvey.fitted.analysis import Analysis
from drsurvey.model import analysis_of
from drsurvey.results.single import DRSurveyResults, solved
from drsurvey.simulation.cases import MISSPECIFIED, OUTCOMES, Draw, Scenario, draw, scenario

ESTIMATORS = ("naive", "oracle", "or", "ipw", "proposed")
MEASURES = ("sensitivity", "specificity", "mse_nonnull", "mse_null")
Row = dict[str, Any]
Task = tuple[str, int]  # a case, and the replication's number


@dataclass(frozen=True)
class Settings:
    """The settings shared by all replications of a study."""

    seed: int
    outcome: str
    weighting: str | None

    def draw(self, case: str, number: int) -> Draw:
        key = (list(MISSPECIFIED).index(case), OUTCOMES.index(self.outcome), number)
        return draw(case, self.outcome, np.random.SeedSequence(self.seed, spawn_key=key))


def _comparator(name: str, analysis: Analysis, truth: Scenario, proposed: Solution | None) -> float:
    """The point estimate of a comparison estimator. No table uses its variance."""
    problem, spec, coefs = analysis.problem, analysis.spec, None
    if name == "naive":
        estimator = comparators.within_sample(problem, spec, "or")
        options = FitOptions(penalty=None)
    elif name == "oracle":
        estimator = comparators.combined(problem, spec, "dr")
        support = {model.name: truth.support(model.name) for model in estimator.models}
        options = FitOptions(penalty=None, support=support)
    else:
        estimator = comparators.combined(problem, spec, name, calibrate_arms=True)
        options = FitOptions()
    if name == "ipw" and proposed is not None and spec.outcome_link == "identity":
        # With linear outcome models, the proposed fit's weighting equations are the IPW's.
        coefs = proposed.coefs
    coefs = coefs or fit(problem, estimator, options).coefs
    treated, control = (
        plug_in(problem, coefs, mean, problem.weights).estimate for mean in estimator.means.values()
    )
    return float(treated - control)


def _selection_measures(results: DRSurveyResults, truth: Scenario) -> Row:
    """Sensitivity, specificity and MSE. As in the paper, the intercept counts as non-null."""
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


def replicate(settings: Settings, task: Task) -> Row:
    """One replication, as a JSON-serialisable row. `errors` explains any missing estimate."""
    case, number = task
    data, truth = settings.draw(case, number), scenario(case, settings.outcome)
    row: Row = {"n_sample": len(data.sample), "n_survey": len(data.survey), "n_warnings": 0}
    errors, proposed = [], None
    with collecting_notes([]):  # warnings are counted, not raised
        model = data.model(settings.weighting)
        try:
            results = model.fit(cv=5, progress=False)
        except (ConvergenceError, DataError) as error:
            errors.append(f"proposed: {error}")
        else:
            lower, upper = results.conf_int().loc["ATE"]
            row.update(proposed=float(results.params["ATE"]), std_err=float(results.bse["ATE"]))
            row.update(ci_lower=lower, ci_upper=upper, **_selection_measures(results, truth))
            found = solved(results)
            row["n_warnings"] = sum(bool(note.category) for note in found.record.all_notes)
            proposed = found.solution

    for name in ESTIMATORS[:-1]:
        try:
            row[name] = _comparator(name, analysis_of(model), truth, proposed)
        except (ConvergenceError, DataError) as error:
            errors.append(f"{name}: {error}")
    return {"case": case, "replication": number, **row, "errors": "\n".join(errors)}
