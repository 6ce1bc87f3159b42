"""What "." stands for, and a variable times itself."""

import numpy as np
import pytest

import drsurvey as drs
from tests.people import SAMPLE, SURVEY, assert_same, model, notes, study

ALL = "age + sex + grade + smoker + hdl"


@pytest.mark.parametrize(
    ("short", "long"),
    [
        (".", ALL),
        (". - hdl - grade + C(grade)", "age + sex + smoker + C(grade)"),
        (". + I(age**2)", f"{ALL} + I(age**2)"),
        (". - w", ALL),
        (". * age", f"({ALL}) + age:(sex + grade + smoker + hdl)"),
        (".**2", f"({ALL})**2"),
    ],
)
def test_a_dot_is_the_shared_columns_written_out(short, long):
    assert_same(model(f"y ~ {short}"), model(f"y ~ {long}"))


@pytest.mark.parametrize("options", [{"treatment": "t ~ ."}, {"selection": "~ ."}])
def test_the_other_formulas_take_a_dot(options):
    assert_same(model("y ~ age", **options), model(f"y ~ {ALL}"))


def test_it_leaves_out_the_design_the_responses_and_the_groups_and_says_what_it_meant():
    extra = {"clinic": lambda f: f.index % 40}
    sample = SAMPLE.assign(w=SAMPLE["lab"], psu=SAMPLE.index % 3, Stratum=SAMPLE.index % 7, **extra)
    survey = SURVEY.assign(y=SURVEY["w"] + 9, **extra)
    found = study("np.log(y) ~ .", sample, survey, treatment="I(hdl > 50)", groups="clinic")
    assert "'.' stands for 'age', 'sex', 'grade', 'smoker'." in notes(found)


def test_it_leaves_out_replicate_weights():
    names = [f"r{k}" for k in range(30)]
    factors = np.random.default_rng(0).exponential(size=(30, len(SURVEY)))
    survey = SURVEY.assign(**{n: f * SURVEY["w"] for n, f in zip(names, factors, strict=True)})
    design = drs.SurveyDesign(survey, "w", replicates=names, replicate_method="bootstrap")
    assert_same(
        model("y ~ .", SAMPLE.assign(r1=SAMPLE["lab"]), design), model(f"y ~ {ALL}", survey=design)
    )


def test_it_takes_names_that_need_quotes():
    sample, survey = (
        f.rename(columns={"hdl": "hdl (mg/dL)", "grade": "class"}) for f in (SAMPLE, SURVEY)
    )
    assert_same(model("y ~ .", sample, survey), model(f"y ~ {ALL}"))
    assert_same(model('y ~ . - Q("class")', sample, survey), model(f"y ~ {ALL} - grade"))


@pytest.mark.parametrize("terms", ["age*age", "age:age", "sex*age*age", "(age + hdl)*age"])
def test_a_number_times_itself_warns_and_enters_once(terms):
    with pytest.warns(drs.DataWarning, match=r"age \+ I\(age\*\*2\)"):
        built = model(f"y ~ {terms}")
    assert not any((built.exog == SAMPLE[["age"]].to_numpy() ** 2).all(axis=0))


def test_the_remedy_gives_the_square():
    assert (model("y ~ age + I(age**2)").exog[:, 2] == SAMPLE["age"] ** 2).all()
