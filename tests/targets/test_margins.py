"""A population known by a published table."""

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.targets.cases import REGISTER as R
from tests.targets.cases import SAMPLE, TABLE, assert_agree, model, tabled, two

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
AGE, SEX = {"age": R["age"].mean()}, {"sex": R["sex"].value_counts(normalize=True)}
BY_SEX = R.groupby("sex", observed=True)
CELLS = R.value_counts(["sex", "diabetes"])
MALE_AGE = (R["age"] * (R["sex"] == "male")).mean()
# fmt: off
TABLES = [
    ("age + sex", AGE | SEX),
    ("C(race, Sum)", {"race": 100 * R["race"].value_counts(normalize=True)}),
    ("standardize(age) + I(age**2)", AGE | {"I(age ** 2)": (R["age"] ** 2).mean()}),
    ("C(diabetes)", {"diabetes": R["diabetes"].mean()}),
    ("diabetes", {"diabetes": R["diabetes"].value_counts()}),
    ("I(age > 60)", {"I(age > 60)": (R["age"] > 60).mean()}),
    ("I(age > 60)", {"I(age > 60)": (R["age"] > 60).value_counts()}),
    ("sex * diabetes", {"sex:diabetes": CELLS}),
    ("sex * diabetes", {"diabetes:sex": CELLS.unstack().to_dict()}),
    ("sex * diabetes", SEX | {"sex:diabetes": BY_SEX["diabetes"].mean()}),
    ("age * sex", SEX | {"age:sex": BY_SEX["age"].mean()}),
    ("age * sex", AGE | SEX | {"age:sex[T.male]": MALE_AGE}),
    ("age * hdl", AGE | {"hdl": R["hdl"].mean(), "hdl:age": (R["age"] * R["hdl"]).mean()}),
    ("age * diabetes", {"diabetes": R["diabetes"].mean(),
                        "age:diabetes": R.groupby("diabetes")["age"].mean()}),
]
# fmt: on


@pytest.mark.parametrize(("terms", "table"), TABLES, ids=[terms for terms, _ in TABLES])
def test_margins_equal_a_census_with_those_means(terms, table):
    formula = f"sbp ~ {terms}"
    expected = two("census", formula, selection_link="log").fit()
    assert_agree(two(drs.Margins(table), formula).fit(), expected)


@pytest.mark.parametrize(
    "options",
    [{"treatment": None}, {"treatment": "drug"}, {"sample_only": "~ creatinine"}],
    ids=str,
)
@pytest.mark.parametrize("link", ["log", "logit"])
def test_so_they_do_in_every_mode_and_under_either_link(options, link):
    register = drs.SurveyDesign.census(R, contains_sample=False)
    table = drs.Margins(AGE | {"sex": R["sex"].value_counts()})
    found, expected = (
        model(target, "sbp ~ age + sex", selection_link=link, **options).fit()
        for target in (table, register)
    )
    assert_agree(found, expected)
    np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-6)


def test_unpenalised_the_weights_reproduce_the_table():
    weights = two("margins", population_size=5e6).fit(None).weights
    for _, arm in SAMPLE.groupby("severe_obesity"):
        w = weights[arm.index]
        found = [w.sum(), *(w @ x / w.sum() for x in (arm["age"], arm["sex"] == "male"))]
        assert found == pytest.approx([5e6, 50, 0.49])


def test_the_outcome_models_are_linear_whatever_the_family():
    formula = "hypertension ~ age + sex"
    results = two("margins", formula, family="binomial").fit(None)
    assert_agree(results, two("margins", formula).fit(None))
    notes = " ".join(results.summary().notes)
    assert "outcome models are linear" in notes
    assert "No term uses the margins of 'diabetes'" in notes


def test_a_dot_stands_for_the_columns_with_a_margin():
    assert sorted(tabled("sbp ~ .").exog_names) == sorted(tabled().exog_names)


def test_the_table_is_copied_and_shown():
    given = TABLE | {"sex": pd.Series(TABLE["sex"])}
    table = drs.Margins(given)
    given["sex"]["male"] = 0.2
    assert "sex: female 0.51, male 0.49" in repr(table)


@pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
@pytest.mark.parametrize(
    "options",
    [{"treatment": None}, {}, {"treatment": "severe_obesity"}, {"sample_only": "~ hdl"}],
    ids=str,
)
def test_margins_that_cannot_hold_together_warn(options):
    sample = SAMPLE.assign(young=1 * (SAMPLE["age"] < 45), old=1 * (SAMPLE["age"] > 65))

    def fit(young):
        table = drs.Margins({"young": young, "old": 0.5})
        return model(table, "sbp ~ young + old", sample, **options).fit()

    with pytest.warns(drs.DataWarning, match="No weights can bring"):
        assert "No weights can bring" in " ".join(fit(0.6).summary().notes)
    assert "No weights" not in " ".join(fit(0.4).summary().notes)


def test_margins_must_agree_to_within_the_spread_of_the_people_not_of_the_rows():
    sample = SAMPLE.assign(n=np.where((SAMPLE["age"] - 50).abs() < 5, 100, 1))
    table = drs.Margins(TABLE | {"age:sex": {"female": 50.5, "male": 50.5}})
    two(table, "sbp ~ age * sex + diabetes", sample)
    with pytest.raises(drs.DataError, match="disagree on the mean of age"):
        two(table, "sbp ~ age * sex + diabetes", sample, freq_weights="n")


def _banded(frame):
    return frame.assign(old=1 * (frame["age"] > 45), low=1 * (frame["hdl"] < 45))


B = _banded(R)
SWAPPED = B.value_counts(["diabetes", "old"])
OLD_BY_DIABETES = {"old:diabetes": B.value_counts(["old", "diabetes"]).to_dict()}
THREE = {"old:low:diabetes": B.value_counts(["old", "low", "diabetes"]).to_dict()}


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        *(
            ({"old:diabetes": value}, OLD_BY_DIABETES)
            for value in (
                SWAPPED,
                SWAPPED.rename_axis(["DIABETES", "Old"]),
                SWAPPED.rename_axis(["dm", "old"]),
                SWAPPED.rename_axis(["diabetes", None]),
                SWAPPED.to_frame(),
                SWAPPED.unstack(),
                SWAPPED.unstack(0),
                pd.crosstab(B["diabetes"], B["old"], normalize=True),
                {level: SWAPPED[level] for level in (0, 1)},
            )
        ),
        ({"old:low:diabetes": pd.crosstab([B["low"], B["diabetes"]], B["old"])}, THREE),
        (
            {"diabetes": B["diabetes"].mean(), "old:diabetes": B.groupby("diabetes")["old"].mean()},
            OLD_BY_DIABETES,
        ),
    ],
)
def test_a_table_is_read_by_the_names_of_its_indexes(table, expected):
    formula = "sbp ~ old * diabetes" + " + low" * (expected is THREE)
    fits = (two(drs.Margins(t), formula, _banded(SAMPLE)).fit(None) for t in (table, expected))
    np.testing.assert_allclose(*(fit.params for fit in fits), rtol=1e-6)


def test_an_index_may_be_named_after_the_source_of_a_variable():
    cells = R.groupby(["diabetes", R["age"] > 45]).size()
    expected = two(drs.Margins(OLD_BY_DIABETES), "sbp ~ old * diabetes", _banded(SAMPLE)).fit(None)
    for term in ("old", "I(age > 45)"):
        table = drs.Margins({f"{term}:diabetes": cells})
        assert_agree(two(table, f"sbp ~ {term} * diabetes", _banded(SAMPLE)).fit(None), expected)
