"""One variable in two types or spellings gives the clean result."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.io.stata import StataMissingValue

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, design, model, notes, put


def noted(built):
    return notes(built._analysis.study)


@pytest.mark.parametrize("name", ["AGE", "Age", " age ", "age\u00a0", "\ufeffage", "ａｇｅ"])
@pytest.mark.parametrize("which", ["sample", "survey"])
def test_a_name_in_another_spelling_is_matched_with_a_note(name, which):
    frame = {"sample": SAMPLE, "survey": SURVEY}[which].rename(columns={"age": name})
    built = model(**{which: frame})
    assert_same(built)
    assert f"Read the {which}'s columns {name!r} as 'age'" in noted(built)


def test_names_are_matched_in_queries_subgroups_arrays_and_new_data():
    upper = SURVEY.rename(columns={"age": "AGE", "sex": "SEX", "hdl": "HDL"})
    built, clean = (model("y ~ age", survey=f, subset="hdl > 40") for f in (upper, SURVEY))
    found, expected = built.fit(penalty=None), clean.fit(penalty=None)
    assert_allclose(found.subgroups("sex")["estimate"], expected.subgroups("sex")["estimate"])
    assert_allclose(found.predict(upper), expected.predict(SURVEY))
    arrays = drs.DRSurveyModel(SAMPLE["y"], SAMPLE[["age"]], SAMPLE["t"], upper[["AGE"]], design())
    assert_same(arrays, model("y ~ age"))


def test_the_surveys_weight_is_not_taken_for_the_patients():
    with pytest.raises(drs.DataError, match="survey has no column 'W'"):
        model("y ~ W", SAMPLE.assign(W=SAMPLE["hdl"]))


@pytest.mark.parametrize(
    "respell",
    [str.upper, str.title, " {}\t".format, lambda text: unicodedata.normalize("NFD", text)],
)
def test_levels_in_another_spelling_are_the_same_levels(respell):
    sample, survey = (f.replace({"sex": {"female": "féminin"}}) for f in (SAMPLE, SURVEY))
    other = survey.assign(sex=survey["sex"].map(respell))
    for formula, subset in (
        ("y ~ age * sex", None),
        ("y ~ I(sex == 'féminin')", None),
        ("y ~ sex.map({'féminin': 1, 'male': 3})", None),
        ("y ~ age", "sex != 'féminin'"),
    ):
        built, clean = (model(formula, sample, f, subset=subset) for f in (other, survey))
        assert_same(built, clean)
        assert_allclose(built.fit(penalty=None).predict(other), clean.fit(None).predict(survey))


@pytest.mark.parametrize(
    "test", ["{}.str.startswith('m')", "not {}.str.contains('fe')", "{}.str[0] != 'f'", "{} > 'g'"]
)
def test_a_query_on_characters_does_not_narrow_two_spellings_differently(test):
    sample, survey = (f.assign(sex=f["sex"].str.upper()) for f in (SAMPLE, SURVEY))
    query = test + " or smoker == 1"
    expected = model("y ~ age", subset="sex == 'male' or smoker == 1")
    assert_same(model("y ~ age", survey=survey, subset=query.format("sex")), expected)
    with pytest.raises(drs.DataError, match="misses the sample's labels of sex by their letter"):
        model("y ~ age", sample, subset=query.format("sex"))
    assert_same(model("y ~ age", sample, subset=query.format("sex.str.lower()")), expected)


def test_a_query_sees_one_label_in_the_samples_spelling():
    sample, survey = (
        f.assign(g=f["grade"].map({1: "Low", 2: "Mid", 3: "Top"})) for f in (SAMPLE, SURVEY)
    )
    built = model("y ~ age", sample, survey.replace("Mid", "mid"), subset="g.str.match('Low|Mid')")
    assert_same(built, model("y ~ age", subset="grade < 3"))


@pytest.mark.parametrize("idle", ["sex.str.startswith('M')", "sex.str.contains('x')"])
def test_a_query_may_allow_for_a_spelling_that_does_not_occur(idle):
    domain = design().subset(f"sex.str.startswith('m') or {idle}").domain
    assert domain.tolist() == (SURVEY["sex"] == "male").tolist()


def test_a_respelt_level_is_noted():
    built = model(survey=SURVEY.assign(sex=SURVEY["sex"].str.upper()))
    assert "Read the survey's levels" in noted(built) and "'MALE'" in noted(built)


def test_a_spelling_with_a_rival_is_refused():
    survey = put(SURVEY.assign(sex=SURVEY["sex"].str.upper()), "sex", "Male", range(9))
    with pytest.raises(drs.DataError, match="spelt differently"):
        model(survey=survey)


@pytest.mark.parametrize(
    "store", [lambda x: x, lambda x: x.astype(object).map(str), lambda x: x.astype(object)]
)
def test_integer_and_float_edges_are_the_same_bands(store):
    edges = np.array([0, 40, 60, 120])
    sample, survey = (f.assign(band=pd.cut(f["age"], edges)) for f in (SAMPLE, SURVEY))
    floats = survey.assign(band=store(pd.cut(survey["age"], edges * 1.0)))
    assert_same(model("y ~ band", sample, floats), model("y ~ band", sample, survey))


@pytest.mark.parametrize("mark", [StataMissingValue(102), ".a", ".Z", "._"])
@pytest.mark.parametrize("column", ["age", "sex", "y", "t"])
def test_extended_missing_values_are_missing(mark, column):
    assert_same(model(sample=put(SAMPLE, column, mark)), model(sample=SAMPLE.drop(index=3)))


@pytest.mark.parametrize("both", [False, True])
def test_a_measurement_with_one_value_label_stays_a_measurement(both):
    def labelled(frame):
        ages = [*np.unique(frame["age"]).tolist(), "Refused"]
        return frame.assign(age=pd.Categorical(frame["age"], ages, ordered=True))

    with pytest.warns(drs.DataWarning, match="is read as a number"):
        built = model("y ~ age", labelled(SAMPLE) if both else SAMPLE, labelled(SURVEY))
    assert_same(built, model("y ~ age"))


def schooled(frame):
    return frame.assign(years=6 + frame["age"] % 12)


def through_stata(frame, path):
    frame.to_stata(path, value_labels={"years": {-9: "refused"}}, write_index=False)
    return pd.read_stata(path)


@pytest.mark.parametrize("both", [False, True])
def test_a_short_measurement_with_a_value_label_warns_and_the_remedies_work(both, tmp_path):
    plain = schooled(SAMPLE), schooled(SURVEY)
    sample, survey = (through_stata(frame, tmp_path / "file.dta") for frame in plain)
    frames = sample if both else plain[0], survey
    with pytest.warns(drs.DataWarning, match="years is a Categorical of 12 numbers.*as categories"):
        model("y ~ years", *frames)
    assert_same(model("y ~ I(years)", *frames), model("y ~ years", *plain))
    assert model("y ~ C(years)", *frames).exog_names == model("y ~ C(years)", *plain).exog_names


@pytest.mark.parametrize(
    ("n", "ordered", "both"),
    [(3, False, False), (5, True, False), (7, True, True), (12, False, True)],
)
def test_a_categorical_of_codes_made_on_purpose_does_not_warn(n, ordered, both, recwarn):
    sample, survey = (f.assign(code=f["age"] % n) for f in (SAMPLE, SURVEY))
    dtype = {"code": pd.CategoricalDtype(range(n), ordered)}
    built = model("y ~ code", sample.astype(dtype), survey.astype(dtype) if both else survey)
    assert len(built.exog_names) == n and not recwarn


def test_a_value_label_that_rows_hold_is_refused_by_name():
    survey = put(SURVEY, "age", "80 or over").astype({"age": "category"})
    with pytest.raises(drs.DataError, match="mostly numbers, but has the text '80 or over'"):
        model("y ~ age", survey=survey)
