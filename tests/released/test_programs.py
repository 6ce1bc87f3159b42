"""The first promise: a program written against a release keeps working."""

import json
import pkgutil

import numpy as np
import pandas as pd
import pytest

from tests.released import calls, calls_0_2

RECORDED = [
    pytest.param(release.CALLS[name], expected, id=f"{version} {name}")
    for version, release in (("0.1.0", calls), ("0.2.0", calls_0_2))
    for name, expected in json.loads(release.ANSWERS.read_text(encoding="utf-8")).items()
]
PATHS = """
    DRSurveyModel DRSurveyResults SurveyDesign load pool options survey.design.SurveyEstimate
    pooling.PooledResults datasets.make_example datasets.load_nhanes simulation.draw simulation.run
    simulation.Draw simulation.SimulationResults DataError ConvergenceError DRSurveyWarning
    DataWarning MissingDataWarning OverlapWarning ConvergenceWarning
    Margins datasets.make_cohort results.bounded.SensitivityResults
    results.projected.ProjectionResults
"""


@pytest.mark.parametrize(("call", "expected"), RECORDED)
def test_a_released_call_gives_what_it_gave(call, expected):
    for then, now in zip(expected, calls.answer(call), strict=True):
        then, now = pd.DataFrame(**then), pd.DataFrame(**now)
        assert list(now.index) == list(then.index)
        # A later release may add columns.
        now, then = now[then.columns].astype(float), then.astype(float)
        np.testing.assert_allclose(now, then, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("path", PATHS.split())
def test_a_released_name_is_where_it_was(path):
    module, _, name = f"drsurvey.{path}".rpartition(".")
    assert pkgutil.resolve_name(f"{module}:{name}") is not None
