"""However a column is stored, the fit is that of the clean frames."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import Binomial

from drsurvey.data import table
from drsurvey.data.columns import as_numbers
from drsurvey.data.levels import stack_levels
from tests.people import (
    FORMULA,
    SAMPLE,
    SURVEY,
    assert_same,
    model,
    notes,
    put,
    study,
)

STORED = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "int8": lambda f: f.astype({"age": "int8", "grade": "uint8"}),
    "float32": lambda f: f.astype({"hdl": "float32", "age": "Float32"}),
    "float codes": lambda f: f.astype({"grade": float}),
    "bool": lambda f: f.astype({"smoker": bool}),
    "nullable bool": lambda f: f.astype({"smoker": "boolean"}),
    "bool as text": lambda f: f.assign(smoker=f["smoker"].map({0: "FALSE", 1: "True"})),
    "decimal": lambda f: f.assign(hdl=[Decimal(str(x)) for x in f["hdl"]]),
    "objects": lambda f: f.astype(object),
    "text": lambda f: f.astype(str),
    "bytes": lambda f: f.assign(sex=[x.encode() for x in f["sex"]]),
    "padded": lambda f: f.assign(sex=[" " * (i % 2) + x + "\xa0" for i, x in enumerate(f["sex"])]),
    "sparse": lambda f: f.astype({"smoker": pd.SparseDtype(float, 0.0)}),
    "categorical": lambda f: f.astype({"sex": "category", "grade": "category"}),
    "unused categories": lambda f: f.assign(sex=pd.Categorical(f["sex"], ["x", "male", "female"])),
    "sas zeros": lambda f: f.assign(smoker=f["smoker"].replace(0, 2.0**-260)),
    "duplicate index": lambda f: f.set_axis(np.arange(len(f)) % 7),
    "shuffled index": lambda f: f.set_axis(np.arange(len(f))[::-1]),
    "multi-level index": lambda f: f.set_index(["sex", "grade"], drop=False),
    "extra columns": lambda f: f.assign(empty=np.nan, day=pd.Timestamp(2020, 1, 1), other="."),
    "duplicate extra columns": lambda f: pd.concat([f, *[f["age"].rename("z")] * 2], axis=1),
    "dict": lambda f: f.to_dict("list"),
    "records": lambda f: f.to_records(index=False),
}


@pytest.mark.parametrize("store", STORED.values(), ids=STORED)
def test_storage_of_either_frame_does_not_change_the_design(store):
    clean = study()
    for found in (study(sample=store(SAMPLE)), study(survey=store(SURVEY))):
        assert found.labels == clean.labels
        for field in ("endog", "arms", "exog", "target_exog"):
            np.testing.assert_equal(getattr(found, field), getattr(clean, field))


def test_polars_frames_give_the_clean_fit():
    polars = pytest.importorskip("polars")
    assert_same(model(sample=polars.from_pandas(SAMPLE), survey=polars.from_pandas(SURVEY)))


@pytest.mark.parametrize(
    ("dtype", "blank"), [("Float64", pd.NA), (object, pd.NA), (object, None), (object, "  ")]
)
def test_every_kind_of_missing_value_drops_the_row(dtype, blank):
    sample = put(SAMPLE, "hdl", blank).astype({"hdl": dtype})
    assert_same(model(sample=sample), model(sample=SAMPLE.drop(3)))


def test_nan_inside_an_arrow_column_is_missing():
    arrow = pytest.importorskip("pyarrow")
    values = arrow.array(put(SAMPLE, "hdl", np.nan)["hdl"].to_numpy(), from_pandas=False)
    assert study(sample=SAMPLE.assign(hdl=pd.arrays.ArrowExtensionArray(values))).labels.n_dropped


def test_single_precision_keeps_a_value_on_its_side_of_a_threshold():
    typed = [6.1, 0.007, 9.99999, 123456.7, -35.1, 0.0, 3e9]
    assert as_numbers(pd.Series(typed, dtype="float32"), "sample", "x").tolist() == typed


def test_single_precision_values_move_by_less_than_their_own_rounding():
    values = np.random.default_rng(0).lognormal(0, 12, 20_000).astype(np.float32)
    np.testing.assert_array_equal(as_numbers(values, "sample", "x").astype(np.float32), values)


def test_numbers_held_as_text_are_noted_with_a_pointer_to_c():
    found = study("y ~ age + grade", SAMPLE.astype({"grade": str}))
    assert found.labels.columns == ("Intercept", "age", "grade")
    assert "sample does not store them so: 'grade'" in notes(found) and "C()" in notes(found)


def test_a_categorical_of_numbers_is_categorical():
    found = study("y ~ grade", SAMPLE.astype({"grade": "category"}))
    assert found.labels.columns == ("Intercept", "grade[T.2]", "grade[T.3]")


def test_the_order_of_categories_counts_only_when_both_frames_agree():
    def ordered(frame, levels):
        return frame.assign(sex=pd.Categorical(frame["sex"], levels))

    sample = ordered(SAMPLE, ["male", "female"])
    assert (
        model("y ~ sex", sample, ordered(SURVEY, ["male", "female"])).exog_names[1]
        == "sex[T.female]"
    )
    assert (
        model("y ~ sex", sample, ordered(SURVEY, ["female", "male"])).exog_names[1] == "sex[T.male]"
    )


def test_ordered_categories_can_be_compared():
    def graded(frame):
        labels = frame["grade"].map({1: "low", 2: "mid", 3: "high"})
        return frame.assign(grade=pd.Categorical(labels, ["low", "mid", "high"], ordered=True))

    found = study("y ~ I(grade >= 'mid')", graded(SAMPLE), graded(SURVEY))
    np.testing.assert_array_equal(found.exog[:, 1], SAMPLE["grade"] >= 2)


def test_accents_match_however_they_are_composed():
    sample = SAMPLE.replace({"female": "f\u00e9m"})
    assert_same(model(sample=sample, survey=SURVEY.replace({"female": "fe\u0301m"})))


@pytest.mark.parametrize(
    "labels", [("<40", ">=40"), ("+", "-"), ("None", "Some"), ("20-39", "40+")]
)
def test_labels_that_resemble_numbers_or_marks_are_labels(labels):
    names = dict(zip(["female", "male"], labels, strict=True))
    assert_same(model(sample=SAMPLE.replace(names), survey=SURVEY.replace(names)))


def test_numbers_and_text_may_mix_under_c():
    def staged(frame):
        return frame.assign(grade=frame["grade"].map({1: "1", 2: "2", 3: "3a"}))

    assert_same(model(sample=staged(SAMPLE), survey=staged(SURVEY)))


def test_names_with_spaces_and_accents_work_through_q():
    names = {"age": "âge (ans)", "t": "on drug", "y": "blood pressure"}
    built = model(
        'Q("blood pressure") ~ bs(Q("âge (ans)"), df=3)',
        SAMPLE.rename(columns=names),
        SURVEY.rename(columns=names),
        treatment="on drug",
    )
    assert_same(built, model("y ~ bs(age, df=3)"))


def test_a_boolean_outcome_counts_true_as_one():
    expected = model("event ~ age", family=Binomial())
    assert_same(model("event ~ age", SAMPLE.astype({"event": bool}), family=Binomial()), expected)
    assert_same(model("I(y > 122) ~ age", family=Binomial()), expected)
    assert_same(
        model("event ~ age", SAMPLE.astype({"event": "category"}), family=Binomial()), expected
    )


@pytest.mark.parametrize(
    ("levels", "treated"),
    [
        (("placebo", "drug"), "drug"),
        ((2, 1), 1),
        ((1.0, 2.0), "2"),
        ((False, True), None),
        (("False", "True"), "True"),
        ((1, 0), 0),
    ],
)
def test_any_two_levels_make_a_treatment(levels, treated):
    sample = SAMPLE.assign(t=[levels[t] for t in SAMPLE["t"]])
    assert_same(model(sample=sample, treated=treated))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_units_of_covariates_and_outcome_do_not_matter(unit):
    formula = "y ~ age + bs(age, df=4) + hdl * sex"
    sample = SAMPLE.assign(age=SAMPLE["age"] * unit, y=SAMPLE["y"] * unit)
    scaled = model(formula, sample, SURVEY.assign(age=SURVEY["age"] * unit)).fit(penalty=None)
    plain = model(formula).fit(penalty=None)
    np.testing.assert_allclose(scaled.params / unit, plain.params, rtol=1e-7)
    np.testing.assert_allclose(scaled.bse / unit, plain.bse, rtol=1e-7)


def test_the_users_frames_are_not_changed():
    def doubled(x):
        x *= 2
        return x

    sample, survey = put(SAMPLE.astype({"grade": str}), "hdl", np.nan), SURVEY.copy()
    before = sample.copy(deep=True)
    model(FORMULA + " + doubled(hdl)", sample, survey, {"doubled": doubled}).fit(penalty=None)
    pd.testing.assert_frame_equal(sample, before)
    pd.testing.assert_frame_equal(survey, SURVEY)


def test_long_frames_whose_columns_are_not_kept_give_the_same_design(monkeypatch):
    sample = put(SAMPLE, "hdl", np.nan).astype({"hdl": "float32", "age": str})
    expected = study(FORMULA + " + hdl:sex", sample)
    monkeypatch.setattr(table, "_CACHED_ROWS", 10)
    found = study(FORMULA + " + hdl:sex", sample)
    np.testing.assert_array_equal(found.exog, expected.exog)
    assert found.notes == expected.notes


def test_a_zero_misread_from_a_sas_transport_file_is_restored():
    assert as_numbers(np.array([1, 2, 3, 4, 2.0**-260]), "", "")[-1] == 0


def test_a_long_table_holds_no_copy_of_numbers(monkeypatch):
    monkeypatch.setattr(table, "_CACHED_ROWS", 10)
    frame = pd.DataFrame({"x": np.arange(40.0), "k": np.arange(40)})
    whole = table.Table(frame, "sample")
    part = whole.narrow(frame["k"].to_numpy() > 3)
    assert np.shares_memory(whole["x"], frame["x"].to_numpy())
    for rows, column in ((whole, "k"), (part, "x")):
        assert not np.shares_memory(rows[column], rows[column])


@pytest.mark.parametrize("n_levels", [126, 127, 128, 129])
def test_small_codes_hold_every_level(n_levels):
    labels = [f"site {k:03}" for k in range(n_levels)]
    frame = pd.DataFrame({"site": [*labels, None]})
    coded = stack_levels([table.Table(frame, "sample")], "site")
    assert coded.occurring() == labels
    assert coded.codes.tolist() == [*range(n_levels), -1]
