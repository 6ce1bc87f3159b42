"""The errors and warnings of columns and queries: (id, call, class, pattern of the message)."""

import pandas as pd

from drsurvey import DataError, DataWarning
from tests.data.test_times import S, V
from tests.people import SURVEY, design, model, put


def is_low(hdl):
    return not hdl > 50


def ratio(a, b):
    return a / b + (b == "50")


# fmt: off
CASES = [
    ("dates in one data set", lambda: model("y ~ seen.dt.month", S, V.assign(seen=V["age"])),
        DataError, "'seen' of the survey must hold dates, as"),
    ("dates as text in one data set", lambda: model("y ~ age", S, V.assign(seen="1/6/2020"),
        subset="seen > '2020-03-01'"), DataError, "'seen' of the survey holds text.*to_datetime"),
    ("text against a date", lambda: design().subset("sex == Timestamp('2020-01-01')"),
        DataError, "compares text with a date"),
    ("two time zones", lambda: model("y ~ local.dt.month", S, V.assign(local=V["seen"])),
        DataError, "must hold dates in the time zone Asia/Tokyo.*tz_convert"),
    ("a time without its zone", lambda: model("y ~ I(local == t0)", S, V, {"t0": pd.Timestamp(0)}),
        DataError, "only one of the times compared has a time zone"),
    ("a term that is a duration", lambda: model("y ~ I(end - seen)", S, V),
        DataError, r"holds Timedelta values.*dt\.days"),
    ("bands in the survey", lambda: model(survey=SURVEY.assign(age=SURVEY["age"] // 5 * 5)),
        DataWarning, r"age seems to be rounded or in bands in the survey.*sample_only='~ age'"),
    ("a top-code", lambda: model(survey=SURVEY.assign(age=SURVEY["age"].clip(upper=68))),
        DataWarning, r"top-coded in the survey.*np.minimum\(age, 68\)"),
    ("two columns of numerals in a function",
        lambda: design(SURVEY.astype({"age": str, "hdl": str})).subset("@ratio(age, hdl) > 1"),
        DataError, r"whether .* uses 'age', 'hdl' as text or as numbers.*astype\(float\)"),
    ("characters in another case", lambda: design().subset("sex.str.startswith('M') or age > 60"),
        DataError, r"labels of sex by their letter case.*sex.str.lower\(\)"),
    ("a test that is true of a missing value",
        lambda: design(put(SURVEY, "hdl", None)).subset("hdl.map(@is_low)"),
        DataWarning, r"map\(\) is true in 1 row of the survey .* count as unknown"),
]
