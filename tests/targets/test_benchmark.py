"""The benchmark's data have the truths that it claims."""

import numpy as np
import pytest

from benchmarks import targets


@pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
@pytest.mark.parametrize("scenario", targets.SCENARIOS, ids=str)
def test_a_draw_is_estimated_near_its_truth(scenario):
    for row, truth in targets.one_draw(None, *scenario, np.random.default_rng(0)).values():
        assert abs(row["estimate"] - truth) < 4 * row["std_err"]
