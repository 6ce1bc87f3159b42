import os
from pathlib import Path

import pandas as pd
import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of NHANES files and reference values, which is kept outside the repository."""
    if not SHARED_DATA.is_dir():
        reason = "the reference data are not in ../shared/data"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return SHARED_DATA


@pytest.fixture(scope="session")
def nhanes(shared_data):
    """The real example: frequent users of health care in 2015-2016, and the 2017-2018 survey."""
    earlier = pd.read_csv(shared_data / "nhanes_2015_2016.csv")
    survey = pd.read_csv(shared_data / "nhanes_2017_2018.csv")
    return earlier[earlier["frequent_user"] == 1], survey
