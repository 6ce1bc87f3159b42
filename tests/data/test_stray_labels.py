"""A few cells in another letter case give the result of the clean data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, design, model, notes, numbers, put


def typed(frame, column="sex", n=2):
    return frame.assign(**{column: frame[column].mask(frame.index < n, frame[column].str.upper())})


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize("owner", ["sample", "survey"])
def test_terms_queries_subgroups_and_new_data(owner, dtype):
    frame = typed({"sample": SAMPLE, "survey": SURVEY}[owner]).astype({"sex": dtype})
    before = frame.copy()
    for formula, subset in [("sex", None), ("I(sex == 'male')", None), ("age", "sex != 'male'")]:
        built, clean = (model(f"y ~ {formula}", subset=subset, **k) for k in ({owner: frame}, {}))
        assert_same(built, clean)
        assert f"a few cells of sex in the {owner}" in notes(built._analysis.study)
        lower = frame.assign(sex=frame["sex"].str.lower())
        assert_allclose(built.fit(None).predict(frame), clean.fit(None).predict(lower))
    found, expected = (model("y ~ age", **k).fit(None) for k in ({owner: frame}, {}))
    assert_allclose(found.subgroups("sex"), expected.subgroups("sex"))
    assert frame.equals(before)


def test_the_treatment_margins_arrays_and_a_domain():
    sample = SAMPLE.assign(arm=np.where(SAMPLE["t"], "drug", "none"))
    assert_same(model(sample=typed(sample, "arm"), treatment="arm", treated="drug"))
    table = drs.Margins({"sex": {"female": 0.5, "male": 0.5}})
    fits = [
        drs.DRSurveyModel(f["y"], f[["sex"]], f["t"], None, table) for f in (typed(SAMPLE), SAMPLE)
    ]
    assert_allclose(*map(numbers, fits))
    with pytest.warns(drs.DataWarning, match="a few cells of sex in the survey"):
        domain = design(typed(SURVEY)).subset("sex == 'male'").domain
    assert domain.tolist() == (SURVEY["sex"] == "male").tolist()


def test_letter_case_that_may_carry_meaning_is_kept():
    sample = put(SAMPLE.assign(gene=np.where(SAMPLE["smoker"], "AA", "bb"), n=1), "gene", "Aa")
    with pytest.warns(drs.DataWarning, match="differ only in spelling"):  # one row, many people
        built = model("y ~ age", put(sample, "n", 30), sample_only="~ gene", freq_weights="n")
    assert "gene[T.Aa]" in built.exog_names
    codes = {"AA": 0, "Aa": 7, "bb": 1}
    built = model("y ~ age", sample, names={"codes": codes}, sample_only="~ gene.map(codes)")
    assert built._analysis.study.exog[3, -1] == 7
