"""Code sees codes as the frame holds them, and can still compute with numbers held as text."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import drsurvey as drs
from tests import people
from tests.fits import loaded, saved
from tests.people import SAMPLE, SURVEY, assert_same, design, model

WANTED = ["250.00", "021"]
RATES = {"02139": 1.0, "10001": 3.0, "00501": 7.0}


def is_wanted(codes):
    return np.array([code in WANTED for code in codes])


def doubled(x):
    return x * 2


NAMES = {"WANTED": WANTED, "RATES": RATES, "is_wanted": is_wanted, "doubled": doubled}


def coded(frame):
    rng, n = np.random.default_rng(len(frame)), len(frame)
    return frame.assign(
        dx=rng.choice(["250.00", "250.0", "401.10", "021", "21"], n),
        icd=rng.choice(["1E2", "100", "V45.1"], n),
        zip=rng.choice(list(RATES), n),
        flags=rng.integers(0, 8, n),
    )


S, V = coded(SAMPLE), coded(SURVEY)
CONDITIONS = [
    "dx == '250.0'",
    "dx.isin(WANTED)",
    "dx.str.endswith('0')",
    "dx.str.len() == 3",
    "is_wanted(dx)",
    "icd == '1E2'",
    "zip.map(RATES) > 2",
    "zip.between('00000', '09999')",
    "zip.str[:2] == '02'",
    "zip.astype('int') > 2000",
    "(flags & 4) > 0",
]


def by_pandas(code, frame):
    return np.asarray(eval(code, {"np": np, "pd": pd, **NAMES}, dict(frame)), dtype=float)


def in_query(code):
    for name in NAMES:
        code = code.replace(name, "@" + name)
    return code


@pytest.mark.parametrize("code", CONDITIONS)
def test_a_term_gives_what_pandas_gives_in_the_fit_and_after_loading(code):
    built = model(f"y ~ I({code})", S, V, NAMES)
    assert_array_equal(built.exog[:, 1], by_pandas(code, S))
    assert_array_equal(built._analysis.study.target_exog[:, 1], by_pandas(code, V))
    results = built.fit(penalty=None)
    again = loaded(saved(results), namespace=NAMES)
    assert_allclose(again.predict(S), results.predict())
    assert_allclose(again.predict(S.iloc[[7]]), results.predict().iloc[[7]])


@pytest.mark.parametrize("code", CONDITIONS)
def test_a_query_gives_what_pandas_gives(code):
    query = in_query(code)
    assert_array_equal(design(V).subset(query).domain, by_pandas(code, V))
    built = drs.DRSurveyModel.from_formula("y ~ age", S, query, treatment="t", survey=design(V))
    assert_array_equal(built.endog, S["y"][by_pandas(code, S) == 1])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_treatment_and_outcome_see_the_codes(dtype):
    outcome, treatment = "zip.str.startswith('0')", "dx.isin(WANTED)"
    sample = S.astype({"dx": dtype, "zip": dtype})
    found = model(f"{outcome} ~ age", sample, V, NAMES, treatment=treatment)
    plain = S.assign(y=by_pandas(outcome, S), t=by_pandas(treatment, S))
    assert_same(found, model("y ~ age", plain))


def test_codes_that_spell_one_number_are_levels_of_their_own():
    sample, survey = (f.assign(dx="code " + f["dx"]) for f in (S, V))
    assert_same(model("y ~ C(dx)", S, V), model("y ~ dx", sample, survey))


@pytest.mark.parametrize(
    "code",
    [
        "age * 2",
        "age + hdl",
        "age > hdl",
        "np.log(hdl)",
        "doubled(age)",
        "age.isin([50, 51, 52, 53])",
        "np.maximum(age, 40)",
        "age.where(age > 40, 40)",
        "age * (zip == '02139')",
        "np.where(zip == '02139', age, 0)",
    ],
)
def test_arithmetic_works_on_numbers_held_as_text(code):
    sample, survey = (f.astype({"age": str, "hdl": str}) for f in (S, V))
    assert_allclose(model(f"y ~ I({code})", sample, survey, NAMES).exog[:, 1], by_pandas(code, S))


def test_not_of_an_indicator_is_its_opposite():
    found = model("y ~ I(~smoker * (grade == 1) * age)").exog[:, 1]
    assert_array_equal(found, (1 - S["smoker"]) * (S["grade"] == 1) * S["age"])


def test_a_column_can_be_both_a_code_and_a_number_when_that_is_spelt_out():
    code = "zip.isin(['02139', '00501']) * zip.astype(float)"
    assert_allclose(model(f"y ~ I({code})", S, V).exog[:, 1], by_pandas(code, S))


def counted(function, calls):
    """The function, recording its calls. A fit also tries a term on single rows."""

    def call(x):
        calls.extend([x.dtype] if len(x) > 1 else [])
        return function(x)

    return call


@pytest.mark.parametrize(
    ("code", "function", "n_calls"),
    [
        ("f(hdl) > 100", doubled, 1),
        ("f(flags) > 6", doubled, 1),
        ("f(sex)", lambda x: x == "male", 1),
        ("f(dx)", is_wanted, 1),
        ("f(dx) * age * grade * zip.astype('float') > 1e5", is_wanted, 1),
        ("f(age * grade) > 200", doubled, 1),
        ("f(age) > 100", doubled, 2),
        ("f(grade)", lambda x: x.isin([1, 2]), 2),
    ],
)
def test_a_function_is_called_once_or_falls_back_once(code, function, n_calls):
    sample, survey = (f.astype({"age": str, "grade": str}) for f in (S, V))
    in_term, in_subset = [], []
    built = model(f"y ~ I({code})", sample, survey, {"f": counted(function, in_term)})
    f = counted(function, in_subset)  # noqa: F841
    domain = design(survey).subset(code.replace("f(", "@f(")).domain
    assert len(in_term) == len(in_subset) == n_calls
    assert_array_equal(built.exog[:, 1], eval(code, {"f": function}, dict(S)))
    assert_array_equal(domain, eval(code, {"f": function}, dict(V)))


def test_a_function_of_two_columns_of_numerals_needs_their_types_spelt_out():
    def weighted(codes, age):
        return codes.isin(WANTED) * age

    frames, names = [f.astype({"age": str}) for f in (S, V)], {"weighted": weighted}
    with pytest.raises(drs.DataError, match="cannot be told whether .* 'dx', 'age' as text"):
        model("y ~ weighted(dx, age)", *frames, names)
    for term in ("weighted(dx, age.astype(float))", "weighted(dx.astype(str), age)"):
        built = model(f"y ~ {term}", *frames, names)
        assert_array_equal(built.exog[:, 1], weighted(S["dx"], S["age"]))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.astype(str).str.zfill(3).str[:2].isin(["03", "04"]),
        lambda x: x.map(lambda value: len(f"{value}") * value),
        lambda x: x & 1,
    ],
)
def test_a_function_that_needs_integers_gets_them(function):
    built = model("y ~ f(age)", names={"f": function})
    assert_array_equal(built.exog[:, 1], function(SAMPLE["age"]))


def test_integers_do_not_overflow_in_a_function():
    built = model("y ~ f(age)", names={"f": lambda x: x**12 / 1e20})
    assert_allclose(built.exog[:, 1], SAMPLE["age"].astype(float) ** 12 / 1e20)


def test_not_of_a_code_other_than_0_and_1_is_refused():
    with pytest.raises(drs.DataError, match="cannot be computed"):
        model("y ~ I(~grade)")


def test_a_function_that_holds_no_text_gets_several_columns_of_numerals_as_numbers():
    def ratio(a, b):
        return a / b

    as_text = {"age": str, "hdl": str}
    options = {"treatment": "t", "survey": people.design(people.SURVEY.astype(as_text))}
    found = drs.DRSurveyModel.from_formula(
        "y ~ ratio(age, hdl)", people.SAMPLE.astype(as_text), **options
    )
    np.testing.assert_allclose(found.exog[:, 1], people.SAMPLE["age"] / people.SAMPLE["hdl"])
