"""The errors and warnings of queries: (id, call, class, pattern of the message)."""

from drsurvey import DataWarning
from tests.people import SURVEY, design, put


def is_low(hdl):
    return not hdl > 50


# fmt: off
CASES = [
    ("a test that is true of a missing value",
        lambda: design(put(SURVEY, "hdl", None)).subset("hdl.map(@is_low)"),
        DataWarning, r"map\(\) is true in 1 row of the survey .* count as unknown"),
]
