import datetime
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from drsurvey import DRSurveyModel, SurveyDesign
from drsurvey.data.columns import read_cells
from drsurvey.data.queries.selection import Query
from drsurvey.data.table import Table
from tests.people import SAMPLE

OLD = 60


@pytest.fixture(params=["numpy", "nullable"])
def design(request):
    frame = pd.DataFrame(
        {
            "age": [30, 50, 70, np.nan],
            "sex": ["age", None, "male", "female"],
            "blood pressure": [np.nan, 120, 150, 130],
            "weight": 10.0,
        }
    )
    return SurveyDesign(frame.convert_dtypes() if request.param == "nullable" else frame, "weight")


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("age != 50", [0, 2]),
        ("not (age < 40)", [1, 2]),
        ("sex not in ['male']", [0, 3]),
        ("sex != 'age'", [2, 3]),
        ("`blood pressure` != 120", [2, 3]),
        ("sex.str.contains('male')", [2, 3]),
        ("age.isna() or age > 60", [2, 3]),
        ("age > @OLD", [2]),
    ],
)
def test_a_missing_value_in_a_queried_column_is_outside(design, query, rows):
    assert np.flatnonzero(design.subset(query).domain).tolist() == rows


def test_a_query_sees_the_callers_variables(design):
    sex = [30, 50]
    assert design.subset("age in @sex").domain.sum() == len(sex)


@pytest.mark.parametrize(
    "mask",
    [
        [True, None, False, True],
        np.array([1, np.nan, 0, 1]),
        pd.array([True, pd.NA, False, True], dtype="boolean"),
        pd.Series([True, np.nan, False, True]),
    ],
)
def test_a_missing_value_in_a_mask_is_outside(design, mask):
    assert design.subset(mask).domain.tolist() == [True, False, False, True]


def test_subsets_narrow_one_another_and_leave_the_parent_whole(design):
    narrowed = design.subset("age > 40").subset("age < 60")
    assert narrowed.domain.tolist() == [False, True, False, False]
    assert len(narrowed.data) == len(narrowed.weights) == 4
    assert narrowed.is_domain and not design.is_domain


STATES = ["06", "36"]


@pytest.mark.parametrize(
    ("values", "query"),
    [
        (["0", " 1", "2", ""], "x != 1"),
        (pd.Categorical(["0", "1", "2", None]), "x != 1"),
        (["01", "06", "02", None], "x != '06'"),
        (["01", "06", "02", "36"], "x not in @STATES"),
        (["01", "16", "02", "36"], "x.str.startswith('0')"),
        (["female", "male ", "female", " "], "x != 'male'"),
        ([b"female", b"male", b"female", b""], "x == 'female'"),
        (np.array([6.1, 6.0, 7.0, np.nan], dtype=np.float32), "x - 6.1 >= 0"),
        (np.array([50, 20, 70, 30], dtype=np.int8), "x * x > 1000"),
        ([500_000, 20, 700_000, 30], "x**4 > 1e20"),
        (np.array([5, 60, 7, 70], dtype=np.uint64), "x - 50 < 0"),
        ([False, True, False, None], "not x"),
        (pd.Categorical(["high", "low", "mid", None], ["low", "mid", "high"], True), "x > 'low'"),
        (pd.to_datetime(["2020", "2010", "2021", None]), "x > '2015-01-01'"),
    ],
)
def test_how_a_column_is_stored_does_not_change_the_domain(values, query):
    design = SurveyDesign(pd.DataFrame({"x": values, "weight": 10.0}), "weight")
    assert design.subset(query).domain.tolist() == [True, False, True, False]


@pytest.mark.parametrize(("n_rows", "shown"), [(9, "pid // ... != ..."), (10, "pid // 10 != 7")])
def test_a_query_on_the_sample_alone_is_saved_without_what_picks_out_a_few(n_rows, shown):
    sample = SAMPLE.assign(pid=np.arange(len(SAMPLE)))
    model = DRSurveyModel.from_formula(
        "y ~ age", sample, f"pid // {n_rows} != 7", treatment="t", survey=None
    )
    assert f"The sample is narrowed to {shown}." in [n.public for n in model._analysis.study.notes]


@pytest.mark.parametrize(
    "query",
    [
        "band != @old",
        "band < @old",
        "band in [@young, @old]",
        "seen > @day",
        "seen.between(@day, '2020-01-05')",
        "k == (1, 2)",
        "k not in (1, 2)",
    ],
)
def test_intervals_dates_and_tuples_select_what_pandas_selects(query):
    young, old = pd.Interval(0, 40), pd.Interval(65, 120)  # noqa: F841
    day = datetime.date(2020, 1, 3)
    data = pd.DataFrame(
        {
            "band": pd.cut([30, 50, 70, 80, 45, 90], [0, 40, 65, 120]),
            "seen": pd.date_range("2020-01-01", periods=6),
            "k": range(6),
        }
    )
    found = SurveyDesign(data, [50.0] * 6).subset(query).domain
    day = pd.Timestamp(day)
    assert np.flatnonzero(found).tolist() == data.query(query, engine="python").index.tolist()


def test_a_column_of_date_objects_is_compared_as_dates():
    days = [datetime.date(2020, 1, k) for k in (1, 2, 3)]
    design = SurveyDesign({"seen": [*days, None], "w": 9}, "w")
    assert design.subset("seen != '2020-01-02'").domain.tolist() == [True, False, True, False]


@pytest.mark.parametrize("query", ["flag + k > 1", "(k > 0) + flag > 1", "(k > 0) * flag"])
def test_arrow_booleans_can_be_counted(query):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"flag": [True, True, False], "k": [1, 0, 1], "w": 9})
    design = SurveyDesign(frame.convert_dtypes(dtype_backend="pyarrow"), "w")
    assert design.subset(query).domain.tolist() == [True, False, False]


def test_queries_and_narrowed_tables_share_one_reading_of_a_column():
    table = Table(SAMPLE, "sample")
    with mock.patch("drsurvey.data.table.read_cells", wraps=read_cells) as read:
        men = table.narrow(Query(table, "sex == 'male'", "sample").rows())
        assert men["sex"].categories.tolist() == men.text("sex").categories.tolist() == ["male"]
    assert read.call_count == 1
