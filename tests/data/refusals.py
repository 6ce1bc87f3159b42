"""The errors and warnings of queries: (id, call, class, pattern of the message)."""

from drsurvey import DataError, DataWarning
from tests.people import SURVEY, design, put


def is_low(hdl):
    return not hdl > 50


def ratio(a, b):
    return a / b + (b == "50")


# fmt: off
CASES = [
    ("two columns of numerals in a function",
        lambda: design(SURVEY.astype({"age": str, "hdl": str})).subset("@ratio(age, hdl) > 1"),
        DataError, r"whether .* uses 'age', 'hdl' as text or as numbers.*astype\(float\)"),
    ("characters in another case", lambda: design().subset("sex.str.startswith('M') or age > 60"),
        DataError, r"labels of sex by their letter case.*sex.str.lower\(\)"),
    ("a test that is true of a missing value",
        lambda: design(put(SURVEY, "hdl", None)).subset("hdl.map(@is_low)"),
        DataWarning, r"map\(\) is true in 1 row of the survey .* count as unknown"),
]
