"""What a summary prints is enough to repeat the fit, and so is `results.lam`."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import drsurvey as drs
from drsurvey.estimation.tuning import sketch
from tests import fits
from tests.toy import toy

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")
DATA, RNG = toy(p=8), np.random.default_rng(0)
TIME, STATUS = RNG.exponential(np.exp(-DATA.x[:, 1] / 2)), RNG.random(900) < 0.7
PENALTIES = {"SCAD": "scad", "MCP": "mcp", "adaptive": "alasso", "lasso": "lasso"}
MODELS = {
    "continuous": DATA.model,
    "binary": toy("binary", p=8).model,
    "groups": lambda: DATA.model(groups=np.arange(900) // 3),
    "censored": lambda: DATA.but(y=TIME).model(status=STATUS, horizon=1),
    "no selection": lambda: DATA.but(y=RNG.normal(size=900), xa=DATA.x[:700]).model(),
    "example": fits.model,
    "sample_only": lambda: fits.model(sample_only="~ creatinine"),
}


def typed_in(results):
    """The arguments of fit(), from the text of the summary alone."""
    facts = dict(results.summary().tables[1].data)
    everything, variance = " ".join(facts.values()), facts["Variance"]
    arguments = {
        "penalty": PENALTIES[re.match(r"\w+", facts["Penalty"])[0]],
        "lam": [float(number) for number in re.findall(r"(\S+) \(\w+\)", facts["lam"])],
        "ridge": "ridge=True" in facts["lam"],
        "refit": "refitted" in facts["Penalty"],
        "keep": re.findall(r"(?:\(.*?\)|[^, ])+", facts.get("Never penalised", "")),
        "solver": facts["Solver"].partition(",")[0],
        "cov_type": re.match(r"\w+", variance)[0],
    }
    for name, pattern in {"cv": r"(\d+)-fold", "rng": r"rng=(\d+)"}.items():
        if found := re.search(pattern, everything):
            arguments[name] = int(found[1])
    if replicates := re.search(r"(\d+) replicates", variance):
        arguments["cov_kwds"] = {"n_boot": int(replicates[1])}
    return arguments


def assert_summary_repeats(results):
    again = results.model.fit(**typed_in(results))
    assert again.summary().tables[0].data == results.summary().tables[0].data
    assert again.selected.equals(results.selected)
    assert ((again.params - results.params).abs() < 1e-4 * results.bse).all()
    assert_allclose(again.bse, results.bse, rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("cv", ["loo", 5])
@pytest.mark.filterwarnings("ignore:The sample and the target share rows")
def test_the_summary_repeats_a_tuned_fit(name, cv):
    assert_summary_repeats(MODELS[name]().fit(cv=cv))


@pytest.mark.parametrize(
    "keywords",
    [
        {"penalty": "mcp", "refit": True},
        {"penalty": "lasso", "solver": "lqa"},
        {"penalty": "alasso"},
        {"penalty": "alasso", "cv": 3, "rng": 8},
        {"penalty": "alasso", "lam": 0.002, "cv": 3, "rng": 8},
        {"lam": 0.03, "ridge": True, "cov_type": "design"},
        {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 5}, "rng": 8},
        {"keep": ["sex", "bs(age, df=4)[1]"]},
    ],
    ids=str,
)
def test_the_summary_repeats_a_fit_with_any_option(keywords):
    assert_summary_repeats(fits.model().fit(**keywords))


def test_the_summary_repeats_a_later_bootstrap_from_a_file():
    results = DATA.model().fit().get_robustcov_results("bootstrap", n_boot=5, rng=8)
    assert_summary_repeats(results)
    assert typed_in(fits.loaded(fits.saved(results))) == typed_in(results)


def test_the_summary_repeats_a_sketched_fit(monkeypatch):
    monkeypatch.setattr(sketch, "TUNING", replace(sketch.TUNING, sketch_units=1500))
    assert_summary_repeats(toy(n=14_000, m=8000).model().fit())


def test_results_lam_repeats_the_fit_however_it_is_passed():
    model = DATA.model()
    tuned = model.fit()
    first, second = tuned.lam
    for lam in ([first, second], (first, float(second)), pickle.loads(pickle.dumps(tuned)).lam):
        again = model.fit(lam=lam)
        assert_allclose(again.params, tuned.params, rtol=1e-9)
        assert_allclose(model.fit(lam=again.lam).params, tuned.params, rtol=1e-9)
    assert model.fit(lam=first).params.equals(model.fit(lam=float(first), ridge=True).params)


def test_an_explicit_ridge_overrides_what_results_lam_implies():
    model = DATA.model()
    lam = model.fit().lam
    plain = model.fit(lam=list(map(float, lam)))
    assert model.fit(lam=lam, ridge=False).params.equals(plain.params)
    assert not np.allclose(model.fit(lam=lam).params, plain.params, rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "ridge"), [({}, True), ({"cv": 3}, False), ({"penalty": None}, False)], ids=str
)
def test_ridge_may_state_what_the_tuning_does_anyway(keywords, ridge):
    model = DATA.model()
    assert model.fit(**keywords, ridge=ridge).params.equals(model.fit(**keywords).params)


def test_a_given_ridge_survives_a_file():
    results = DATA.model().fit(lam=0.05, ridge=True)
    loaded = fits.loaded(fits.saved(results))
    assert isinstance(loaded, drs.DRSurveyResults) and "ridge=True" in str(loaded.summary())
    assert DATA.model().fit(lam=loaded.lam).params.equals(results.params)
