"""The specification check: what it finds, what it leaves alone, and what it does not depend on."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

import drsurvey as drs
from benchmarks import acic_data, specification_check
from drsurvey.estimation.equations import standardising
from drsurvey.fitted import record
from drsurvey.fitted import specification_check as module
from tests.fits import loaded, saved

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
FORMULA = "y ~ a + b + c + sex"


def people(n, rng):
    frame = pd.DataFrame(rng.uniform(-2, 2, (n, 3)), columns=["a", "b", "c"])
    return frame.assign(sex=rng.choice(["f", "m"], n))


def draw(missed=lambda x: x["a"] ** 2, n=3000, noise=1.0, seed=0):
    """A sample with no effect, in which a term that FORMULA lacks confounds."""
    rng = np.random.default_rng(seed)
    x = people(n, rng)
    term = (missed(x) - missed(x).mean()) / missed(x).std()
    t = rng.random(n) < expit(0.6 * term + 0.3 * x["c"])
    x = x.assign(t=1 * t, right=x["a"] + x["b"] + noise * rng.standard_normal(n))
    return x.assign(y=x["right"] + term)


SAMPLE, SURVEY = draw(), people(2000, np.random.default_rng(1))


def design(survey=SURVEY, **options):
    return drs.SurveyDesign(survey, np.full(len(survey), 100.0), **options)


def model(formula=FORMULA, sample=SAMPLE, **options):
    options = {"treatment": "t", "survey": design(), **options}
    return drs.DRSurveyModel.from_formula(formula, sample, **options)


def check(built, **options):
    """The fit, and the text of its warning if it has one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = built.fit(**options)
    assert all(issubclass(w.category, drs.DRSurveyWarning) for w in caught)
    return results, "".join(
        str(w.message) for w in caught if w.category is drs.SpecificationWarning
    )


def bias(text):
    return float(re.search(r"bias of \S+ is (\S+),", text)[1])


def remedy(text):
    return re.search("put (.*) in the formula", text)[1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "joint"},
        {"survey": None},
        {"survey": drs.SurveyDesign.census(SURVEY, contains_sample=False)},
        {"formula": "y ~ a + b", "sample_only": "~ c"},
        {"formula": "y ~ b + c", "sample_only": "~ a"},
    ],
    ids=lambda options: " ".join(map(str, options)),
)
@pytest.mark.parametrize("penalty", ["scad", None])
def test_without_noise_the_estimated_bias_is_the_error(options, penalty):
    results, text = check(model(sample=draw(noise=0.01), **options), penalty=penalty)
    assert bias(text) == pytest.approx(results.params["ATE"], rel=0.05)
    assert remedy(text) == "bs(a, df=4)"


def test_so_is_that_of_a_mean():
    x = draw(noise=0.01).query("t == 1").eval("y = right + a**2")
    truth = SURVEY.eval("a + b + a**2").mean()
    results, text = check(model("y ~ a + b", x, treatment=None))
    assert bias(text) == pytest.approx(results.params.iloc[0] - truth, rel=0.05)


@pytest.mark.parametrize("sample_only", [None, "~ c"])
def test_so_is_that_of_an_effect_that_curves_in_a_selected_sample(sample_only):
    x = draw(noise=0.01).query("t == 1").assign(t=lambda x: x.index % 2)
    built = model("y ~ a + b", x.eval("y = right + t * a**2"), sample_only=sample_only)
    results, text = check(built)
    error = results.params["ATE"] - SURVEY.eval("a**2").mean()
    assert bias(text) == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_under_a_link_the_bias_is_on_the_scale_of_the_estimate(family):
    x, rng = draw(n=30_000, noise=0), np.random.default_rng(2)
    y = rng.random(len(x)) < expit(x["y"] / 2) if family == "binomial" else None
    x["y"] = rng.poisson(np.exp(x["y"] / 3)) if y is None else 1 * y
    results, text = check(model(sample=x, family=family))
    assert bias(text) == pytest.approx(results.params["ATE"], abs=3 * results.bse["ATE"])
    assert bias(text) > 6 * results.bse["ATE"]


def test_it_names_the_effect_with_the_largest_bias():
    arm = np.where(SAMPLE["t"], "high", np.where(SAMPLE.index % 2, "low", "none"))
    text = check(model(sample=SAMPLE.assign(t=arm), reference="none"))[1]
    assert "high" in text and "low" not in text


def test_it_sees_a_curve_in_a_time_to_an_event():
    rng = np.random.default_rng(3)
    event, end = rng.exponential(np.exp(-SAMPLE["y"] / 2)), rng.exponential(3, len(SAMPLE))
    x = SAMPLE.assign(time=np.minimum(event, end), status=event < end)
    assert "bs(a, df=4)" in check(model("Surv(time, status) ~ a + b + c", x, horizon=1))[1]


@pytest.mark.parametrize(
    ("missed", "terms", "offered", "rest"),
    [
        (lambda x: x["a"] ** 2, "a + b + c", "bs(a, df=4)", "b + c"),
        (lambda x: x["a"] ** 2, "np.exp(a / 9) + b", "bs(np.exp(a / 9), df=4)", "b"),
        (lambda x: x["a"] * x["b"], "a + b + c", "a:b", "a + b + c"),
        (lambda x: x["a"] * x["b"], "bs(a, df=4) + b", "a:b", "bs(a, df=4) + b"),
        (lambda x: x["a"] * (x["sex"] == "m").sub(0.5), "a + b + sex", "a:sex", "a + b + sex"),
        (lambda x: np.cos(3 * x["a"]), "bs(a, df=4) + b", "bs(a, df=8)", "b"),
    ],
)
def test_the_terms_that_it_offers_remove_the_bias(missed, terms, offered, rest):
    x = draw(missed)
    assert remedy(check(model(f"y ~ {terms}", x))[1]) == offered
    results, text = check(model(f"y ~ {rest} + {offered}", x))
    assert not text and abs(results.tvalues["ATE"]) < 3


def test_the_spline_that_it_offers_has_no_knot_on_a_top_code():
    x = draw(lambda x: (x["a"].clip(upper=-0.3) + 1) ** 2).eval("a = a.clip(-2, -0.3)")
    x["y"] += x["a"] + x["b"] + np.random.default_rng(4).standard_normal(len(x)) - x["right"]
    x = x.rename(columns={"a": "a 1"})
    survey = design(SURVEY.assign(**{"a 1": SURVEY["a"].clip(upper=-0.3)}))
    offered = remedy(check(model("y ~ Q('a 1') + b", x, survey=survey))[1])
    assert offered == "bs(Q('a 1'), df=3)"
    assert not check(model(f"y ~ {offered} + b", x, survey=survey))[1]


@pytest.mark.parametrize(
    "formula",
    ["right ~ a + b + c", "y ~ a + I(a**2) + b", "y ~ cr(a, df=5) + b", "y ~ sex", "y ~ 1"],
)
def test_it_is_quiet_if_no_variable_of_the_formula_needs_another_term(formula):
    assert not check(model(formula))[1]


def test_it_is_quiet_about_a_curve_that_the_weights_balance():
    randomised = SAMPLE.assign(t=np.random.default_rng(5).integers(2, size=len(SAMPLE)))
    both = pd.concat([randomised, randomised.eval("t = 1 - t")], ignore_index=True)
    assert not check(model(sample=both))[1]


def test_it_does_not_depend_on_the_order_of_rows_or_on_units():
    def recoded(x):
        return x.assign(a=1000 - 50 * x["a"], b=x["b"] / 1e4).sample(frac=1, random_state=0)

    x = draw(lambda x: x["a"] ** 2 + x["a"] * x["b"])
    text = check(model(sample=x))[1]
    assert "curvature in a and interaction in a:b" in text
    assert check(model(sample=recoded(x), survey=design(recoded(SURVEY))))[1] == text
    scaled = check(model(sample=x.eval("y = 1000 * y + 5")))[1]
    assert bias(scaled) == pytest.approx(1000 * bias(text))


@pytest.fixture
def biases(monkeypatch):
    """A function that gives a fit's bias and that bias's standard error, however small."""
    found, original = [], module._large_biases
    monkeypatch.setattr(module, "_MIN_BIAS", 0)
    monkeypatch.setattr(module, "_large_biases", lambda *a: found.append(original(*a)) or {})

    def of(built, **options):
        check(built, **options)
        return np.array(found[-1][0][:2])

    return of


@pytest.mark.parametrize("options", [{}, {"groups": "g"}, {"survey": None}], ids=str)
def test_frequency_weights_equal_repeated_rows(biases, options):
    x = draw(n=600).assign(n=lambda x: 1 + x.index % 4, g=lambda x: x.index % 50)
    formula, repeated = "y ~ a + bs(b, df=4) + c", x.loc[x.index.repeat(x["n"])]
    counted = biases(model(formula, x, freq_weights="n", **options))
    np.testing.assert_allclose(counted, biases(model(formula, repeated, **options)), rtol=1e-5)


def test_copies_of_a_row_in_its_group_add_no_precision(biases):
    x = draw(n=1000).assign(g=lambda x: x.index)
    once = biases(model("y ~ a", x, survey=None), penalty=None)
    copied = model("y ~ a", x.loc[x.index.repeat(9)], survey=None, groups="g")
    np.testing.assert_allclose(biases(copied, penalty=None), once, rtol=0.1)


def test_the_standard_error_allows_for_the_surveys_psus(biases):
    survey = SURVEY.assign(psu=pd.qcut(SURVEY["a"], 12, labels=False))
    plain, clustered = (
        biases(model(survey=design(survey, **options), treatment=None), penalty=None)
        for options in ({}, {"psu": "psu"})
    )
    assert clustered[0] == pytest.approx(plain[0]) and clustered[1] > 5 * plain[1]


def test_arrays_and_a_matrix_too_large_to_copy_give_the_same(biases, monkeypatch):
    columns, expected = ["a", "b", "c"], biases(model("y ~ a + b + c"))
    arrays = SAMPLE["y"], SAMPLE[columns], SAMPLE["t"], SURVEY[columns], np.full(2000, 100.0)
    monkeypatch.setattr(standardising, "MAX_COPIED", 0)
    np.testing.assert_allclose(biases(drs.DRSurveyModel(*arrays)), expected, rtol=1e-6)


def test_it_sees_past_sparse_columns():
    codes = sparse.random(len(SAMPLE), 200, 0.02, "csc", random_state=0)
    arrays = SAMPLE["y"], SAMPLE[["a", "b"]], SAMPLE["t"], SURVEY[["a", "b"]], np.full(2000, 100.0)
    assert remedy(check(drs.DRSurveyModel(*arrays, sample_only=codes))[1]) == "bs(a, df=4)"


def test_margins_are_not_checked():
    assert not check(model("y ~ a + b", survey=drs.Margins({"a": 0.1, "b": 0.0})))[1]


def test_the_note_reaches_summaries_saved_fits_and_pooled_fits():
    results, other = (check(model(sample=draw(seed=seed)))[0] for seed in (0, 2))
    for shown in (results, loaded(saved(results)), drs.pool([results, other])):
        assert "look misspecified" in " ".join(str(shown.summary()).split())


def test_a_loaded_model_is_checked_alike():
    results, text = check(model("y ~ bs(a, df=4) + b", draw(lambda x: np.cos(3 * x["a"]))))
    assert check(loaded(saved(results, remove_data=False)).model)[1] == text != ""


def test_it_changes_no_estimate_and_inner_fits_skip_it(monkeypatch):
    results, calls = check(model())[0], []
    monkeypatch.setattr(record, "warn_if_misspecified", lambda *a: calls.append(a) or ())
    pd.testing.assert_frame_equal(model().fit().summary_frame(), results.summary_frame())
    results.compare()
    results.sensitivity(benchmark="b")
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore:Dropped 5 sample rows")
def test_it_warns_on_a_setting_of_acic_whose_interval_misses(shared_data):
    data = acic_data.load(shared_data / "acic2016")
    results, text = check(acic_data.model(data, 6))
    error = results.params["ATE"] - data.truth.loc[6, "att"]
    assert error > 3 * results.bse["ATE"]
    assert bias(text) == pytest.approx(error, abs=2 * results.bse["ATE"])


@pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
def test_few_fits_of_the_benchmarks_right_models_warn():
    rng, scenarios = np.random.default_rng(0), specification_check.RIGHT
    rows = [specification_check.one_draw(None, *s, rng)["default"][0] for s in scenarios]
    assert sum(row["warned"] for row in rows) <= 2
