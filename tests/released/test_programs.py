"""The first promise: a program written against a release keeps working."""

import json
import pkgutil

import numpy as np
import pandas as pd
import pytest

from tests.released.calls import ANSWERS, answer

EXPECTED = json.loads(ANSWERS.read_text(encoding="utf-8"))
PATHS = """
    DRSurveyModel DRSurveyResults SurveyDesign load pool options survey.design.SurveyEstimate
    pooling.PooledResults datasets.make_example datasets.load_nhanes simulation.draw simulation.run
    simulation.Draw simulation.SimulationResults DataError ConvergenceError DRSurveyWarning
    DataWarning MissingDataWarning OverlapWarning ConvergenceWarning
"""


@pytest.mark.parametrize("name", EXPECTED)
def test_a_released_call_gives_what_it_gave(name):
    for then, now in zip(EXPECTED[name], answer(name), strict=True):
        then, now = pd.DataFrame(**then), pd.DataFrame(**now)
        assert list(now.index) == list(then.index)
        # A later release may add columns.
        np.testing.assert_allclose(now[then.columns], then, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("path", PATHS.split())
def test_a_released_name_is_where_it_was(path):
    module, _, name = f"drsurvey.{path}".rpartition(".")
    assert pkgutil.resolve_name(f"{module}:{name}") is not None
