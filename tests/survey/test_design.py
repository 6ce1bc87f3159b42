import pickle
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

from drsurvey.survey import SurveyDesign
from tests.survey.surveys import jackknife, small_survey

NESTED = {"strata": "stratum", "psu": "psu"}


@pytest.fixture
def frame():
    return small_survey()


def numbers(design):
    return pytest.approx([*astuple(design.mean("age")), *astuple(design.total("age"))], rel=1e-10)


def assert_same(design, other):
    assert numbers(design).expected == numbers(other)


def test_equal_weights_give_the_textbook_standard_errors(frame):
    n, weights = len(frame), np.full(len(frame), 4)
    assert SurveyDesign(frame, weights).mean("age").std_err == pytest.approx(frame["age"].sem())
    total = SurveyDesign(frame, weights, fpc=4 * n).total("age")
    assert total.std_err == pytest.approx(4 * n * frame["age"].sem() * np.sqrt(0.75))
    assert total.df == n - 1


CHANGES = {
    "row order": lambda f: f.sort_values("age"),
    "duplicate index": lambda f: f.set_axis([0] * len(f)),
    "multi-level index": lambda f: f.set_index(["stratum", "psu"], drop=False),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "text": lambda f: f.astype(str),
    "unused categories": lambda f: f.assign(stratum=pd.Categorical(f["stratum"], range(9, -1, -1))),
    "unique psus": lambda f: f.assign(psu=10 * f["stratum"] + f["psu"]),
    "long psu codes": lambda f: f.assign(psu=2**60 + f["psu"]),
    "psus that look alike": lambda f: f.assign(psu=["1.1" + "0" * psu for psu in f["psu"]]),
    "mixed spellings": lambda f: f.assign(
        stratum=[(s, f"{s} ", float(s))[i % 3] for i, s in enumerate(f["stratum"])]
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_frames_form_changes_nothing(change, frame):
    if change == "arrow":
        pytest.importorskip("pyarrow")
    changed, clean = (SurveyDesign(f, "weight", **NESTED) for f in (CHANGES[change](frame), frame))
    assert_same(changed, clean)
    assert_same(changed.subset("smoker != 1"), clean.subset("smoker != 1"))


@pytest.mark.parametrize("form", [pd.Series.copy, pd.Series.to_numpy, list, pd.Index])
def test_arrays_serve_as_column_names_do(form, frame):
    frame = frame.sort_values("age")
    weights, strata, psu = (form(frame[name]) for name in ("weight", "stratum", "psu"))
    assert_same(
        SurveyDesign(frame, weights, strata=strata, psu=psu),
        SurveyDesign(frame, "weight", **NESTED),
    )


def test_polars_frames_and_series_are_read(frame):
    polars = pytest.importorskip("polars")
    table = polars.from_pandas(frame)
    design = SurveyDesign(table, table["weight"], **NESTED).subset(table["age"] > 40)
    assert_same(design, SurveyDesign(frame, "weight", **NESTED).subset("age > 40"))


def test_fpc_as_counts_equals_fpc_as_fractions(frame):
    drawn = frame.groupby("stratum")["psu"].transform("nunique")
    assert_same(
        SurveyDesign(frame, "weight", **NESTED, fpc=8),
        SurveyDesign(frame, "weight", **NESTED, fpc=drawn / 8),
    )


def test_a_stratum_taken_whole_is_not_lonely():
    frame = small_survey((2, 1, 3))
    assert_same(
        SurveyDesign(frame, "weight", **NESTED, fpc=(frame["stratum"] == 1) * 1.0),
        SurveyDesign(frame, "weight", **NESTED, lonely_psu="certainty"),
    )


def test_adjust_centres_a_lonely_psu_at_the_mean_of_all_psus():
    frame = {"stratum": [1, 1, 2], "x": [1, 3, 8], "weight": [1, 1, 1]}
    total = SurveyDesign(frame, "weight", strata="stratum", lonely_psu="adjust").total("x")
    assert total.std_err**2 == pytest.approx((3 - 1) ** 2 + (8 - 4) ** 2)


def test_a_psu_of_weight_zero_stays_in_the_design(frame):
    empty = (frame["stratum"] == 0) & (frame["psu"] == 1)
    zeroed = frame.assign(weight=frame["weight"].mask(empty, 0), age=frame["age"].mask(empty))
    assert_same(
        SurveyDesign(zeroed, "weight", **NESTED),
        SurveyDesign(frame, "weight", **NESTED).subset(~empty),
    )


def test_the_zero_of_a_sas_file_is_zero():
    assert SurveyDesign({"w": [5.4e-79, 10, 20]}, "w").weights.tolist() == [0, 10, 20]


def test_missing_values_are_a_domain_and_are_counted(frame):
    known = frame.index >= 7
    mean = SurveyDesign(frame, "weight", **NESTED).mean(frame["age"].where(known))
    domain = SurveyDesign(frame, "weight", **NESTED).subset(known).mean("age")
    assert astuple(mean)[:4] == astuple(domain)[:4]
    assert (mean.nobs, mean.n_missing, domain.n_missing) == (len(frame) - 7, 7, 0)


def test_scale_to_rescales_all_rows_and_their_replicates(frame):
    replicates, scales = jackknife(frame)
    options = {"replicate_method": "jkn", "replicate_scales": scales}
    mean, total = frame["weight"].mean(), frame["weight"].sum()
    scaled = SurveyDesign(
        frame, frame["weight"] / mean, replicates=replicates / mean, scale_to=total, **options
    )
    original = SurveyDesign(frame, "weight", replicates=replicates.to_numpy(), **options)
    assert_same(scaled.subset("age > 40"), original.subset("age > 40"))
    assert scaled.is_scaled and not original.is_scaled


def test_jk1_of_a_plain_mean_is_its_standard_error(frame):
    n = len(frame)
    replicates = 10 * n / (n - 1) * (1 - np.eye(n))
    design = SurveyDesign(frame, np.full(n, 10), replicates=replicates, replicate_method="jk1")
    assert design.mean("age").std_err == pytest.approx(frame["age"].sem())


def test_sdr_gives_the_sum_of_squared_successive_differences(frame):
    signs = hadamard(64)[1 : len(frame) + 1]
    factors = 1 + (signs - np.roll(signs, -1, axis=0)) / 2**1.5
    replicates = frame[["weight"]].to_numpy() * factors
    design = SurveyDesign(frame, "weight", replicates=replicates, replicate_method="sdr")
    z = (frame["weight"] * frame["age"]).to_numpy()
    assert design.total("age").std_err ** 2 == pytest.approx(np.sum((z - np.roll(z, 1)) ** 2) / 2)
    assert design.plan.describe() == "64 replicate weights (sdr)"


def test_bootstrap_weights_give_the_sample_variance_of_their_totals(frame):
    rng = np.random.default_rng(0)
    changes = rng.standard_normal((len(frame), 50))
    replicates = frame[["weight"]].to_numpy() * (1 + changes - changes.mean(axis=1, keepdims=True))
    design = SurveyDesign(frame, "weight", replicates=replicates, replicate_method="bootstrap")
    totals = frame["age"].to_numpy() @ replicates
    assert design.total("age").std_err == pytest.approx(totals.std(ddof=1))


def test_the_design_and_the_users_frame_are_independent(frame):
    before = frame.copy()
    design = SurveyDesign(frame, "weight", **NESTED, scale_to=1e6)
    expected = numbers(design)
    pd.testing.assert_frame_equal(frame, before)
    frame.iloc[:10] = 0
    assert numbers(design).expected == expected


def test_a_pickled_design_gives_the_same_numbers(frame):
    design = SurveyDesign(frame, "weight", **NESTED).subset("age > 40")
    assert_same(pickle.loads(pickle.dumps(design)), design)


def test_repr_shows_the_design_and_no_rows(frame):
    design = SurveyDesign(frame, "weight", **NESTED, scale_to=1e6).subset("stratum == 0")
    for text in (repr(design), design._repr_html_()):
        assert "4 strata, 11 PSUs" in text and "1,000,000 (rescaled)" in text and "10 rows" in text
    assert "weights only" in repr(SurveyDesign(frame, "weight"))


SEVERAL = {
    "list": lambda f, names: names,
    "tuple": lambda f, names: tuple(names),
    "index": lambda f, names: f[names].columns,
    "frame": lambda f, names: f[names],
    "series": lambda f, names: [f[name] for name in names],
}


@pytest.mark.parametrize("form", SEVERAL)
def test_several_columns_are_crossed_and_remembered(form, frame):
    # Joined as text, ("1", "11") and ("11", "1") would be one stratum.
    frame = frame.assign(
        region=np.where(frame["stratum"] < 2, "1", "11"),
        area=np.where(frame["stratum"] % 2, "1", "11"),
        block=frame["psu"] // 2,
        side=frame["psu"] % 2,
    )
    strata, psu = (SEVERAL[form](frame, n) for n in (["region", "area"], ["block", "side"]))
    design = SurveyDesign(frame, "weight", strata=strata, psu=psu)
    assert_same(design, SurveyDesign(frame, "weight", **NESTED))
    assert design.design_columns == {"weight", "region", "area", "block", "side"}
    assert "If these are stages" in design.notes[0].text


def test_a_list_of_one_column_is_that_column(frame):
    design = SurveyDesign(frame, "weight", strata=["stratum"], psu=["stratum", "psu"])
    assert_same(design, SurveyDesign(frame, "weight", **NESTED))
    assert not design.notes
