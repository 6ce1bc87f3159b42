"""The first promise: a program written against a release keeps working."""

import json
import pkgutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.released import calls, corrections


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


RELEASED = {
    f"{version} {name}": expected
    for version, release in corrections.RELEASES.items()
    for name, expected in read(release.ANSWERS).items()
}
CORRECTED = read(corrections.ANSWERS)
PATHS = """
    DRSurveyModel DRSurveyResults SurveyDesign load pool options survey.design.SurveyEstimate
    pooling.PooledResults datasets.make_example datasets.load_nhanes simulation.draw simulation.run
    simulation.Draw simulation.SimulationResults DataError ConvergenceError DRSurveyWarning
    DataWarning MissingDataWarning OverlapWarning ConvergenceWarning
    Margins datasets.make_cohort results.bounded.SensitivityResults
    results.projected.ProjectionResults
"""


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_call_gives_what_it_gave(name):
    expected = CORRECTED.get(name, RELEASED[name])
    for then, now in zip(expected, calls.answer(corrections.CALLS[name]), strict=True):
        then, now = pd.DataFrame(**then), pd.DataFrame(**now)
        assert list(now.index) == list(then.index)
        # A later release may add columns.
        now, then = now[then.columns].astype(float), then.astype(float)
        np.testing.assert_allclose(now, then, rtol=1e-8, atol=1e-11)


def test_the_changelog_lists_every_corrected_answer():
    changelog = (Path(__file__).parents[2] / "CHANGELOG.md").read_text(encoding="utf-8")
    listed = {
        n for words, names in corrections.REASONS.items() if words in changelog for n in names
    }
    assert listed == set(CORRECTED)


@pytest.mark.parametrize("name", corrections.RIDGE)
def test_the_corrected_ridge_moves_no_estimate_far(name):
    then, now = (pd.DataFrame(**answers[name][0]) for answers in (RELEASED, CORRECTED))
    assert ((now["estimate"] - then["estimate"]).abs() < 0.15 * then["std_err"]).all()


@pytest.mark.parametrize(
    "name", sorted(set().union(*corrections.DIAGNOSTICS.values()) - set(corrections.RIDGE))
)
def test_a_corrected_diagnostic_moves_nothing_else(name):
    for parts in zip(RELEASED[name], CORRECTED[name], strict=True):
        then, now = (pd.DataFrame(**part).astype(float) for part in parts)
        others = then.columns.difference(corrections.DIAGNOSTIC_COLUMNS, sort=False)
        np.testing.assert_allclose(now[others], then[others], rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("path", PATHS.split())
def test_a_released_name_is_where_it_was(path):
    module, _, name = f"drsurvey.{path}".rpartition(".")
    assert pkgutil.resolve_name(f"{module}:{name}") is not None
