"""Frames that have been through files give the clean fit, or an error that names the cause."""

import io

import pandas as pd
import pytest

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, model, put

HOLED = put(put(SAMPLE, "hdl", None, [4]), "sex", None, [8])
LABELS = {"sex": {1: "male", 2: "female"}}


def _coded(frame):
    return frame.assign(sex=frame["sex"].map({"male": 1, "female": 2}))


def through_csv(frame, path):
    frame.astype(object).to_csv(path, index=False)
    return pd.read_csv(path)


def through_parquet(frame, path):
    pytest.importorskip("pyarrow")
    frame.to_parquet(path)
    return pd.read_parquet(path, dtype_backend="pyarrow")


def through_stata(frame, path):
    frame.astype({"hdl": "float32", "age": "int8"}).to_stata(path, write_index=False)
    return pd.read_stata(path)


def through_labelled_stata(frame, path):
    _coded(frame).to_stata(path, write_index=False, value_labels=LABELS)
    return pd.read_stata(path)


def through_spss(frame, path):
    pytest.importorskip("pyreadstat").write_sav(frame, str(path))
    return pd.read_spss(path)


def through_labelled_spss(frame, path):
    writer = pytest.importorskip("pyreadstat")
    writer.write_sav(_coded(frame), str(path), variable_value_labels=LABELS)
    return pd.read_spss(path)


def through_sas(frame, path):
    pytest.importorskip("pyreadstat").write_xport(frame, str(path), file_format_version=5)
    return pd.read_sas(path, format="xport", encoding=None)


@pytest.mark.parametrize(
    "trip",
    [
        through_csv,
        through_parquet,
        through_stata,
        through_labelled_stata,
        through_spss,
        through_labelled_spss,
        through_sas,
    ],
)
def test_a_round_trip_of_either_frame_gives_the_same_fit(trip, tmp_path):
    sample, survey = trip(HOLED, tmp_path / "sample"), trip(SURVEY, tmp_path / "survey")
    expected = model(sample=SAMPLE.drop([4, 8]))
    assert_same(model(sample=sample), expected)
    assert_same(model(sample=sample, survey=survey), expected)


def _read(text, **options):
    return pd.read_csv(io.BytesIO(text.encode()), **options)


def _csv(**options):
    return HOLED.astype(object).to_csv(index=False, lineterminator="\n", **options)


SAVED_WELL = {
    "byte-order mark": "\ufeff" + _csv(),
    "padded labels": _csv().replace(",male,", ", male  ,"),
    "empty rows": _csv() + "\n,,,,,,,,\n,,,,,,,,\n",
    "blank cells": _csv(na_rep=" "),
    "Windows line ends": _csv().replace("\n", "\r\n"),
}


@pytest.mark.parametrize("text", SAVED_WELL.values(), ids=SAVED_WELL)
def test_harmless_habits_in_a_csv_file_give_the_clean_fit(text):
    assert_same(model(sample=_read(text)), model(sample=HOLED))


SAVED_BADLY = {
    "semicolons": (_csv(sep=";"), {}, "sep=';'"),
    "tabs": (_csv(sep="\t"), {}, r"sep='\\t'"),
    "decimal commas": (_csv(sep=";").replace(".", ","), {"sep": ";"}, "decimal=','"),
    "misread byte-order mark": ("ï»¿" + _csv(), {}, "Did you mean 'ï»¿age'"),
    "title row": ("Patients,,,,,,,,\n" + _csv(), {}, "skiprows="),
    "cased labels": (_csv().replace(",male,", ",Male,", 50), {}, "spelt differently"),
    "full stops": (_csv(na_rep="."), {}, r"'\.'.*na_values="),
    "repeated header": (_csv() + _csv(), {}, "mostly numbers, but has the text 'age'"),
}


@pytest.mark.parametrize(("text", "options", "cause"), SAVED_BADLY.values(), ids=SAVED_BADLY)
def test_ambiguous_csv_files_are_refused_with_the_cause(text, options, cause):
    with pytest.raises(drs.DataError, match=cause):
        model(sample=_read(text, **options))
