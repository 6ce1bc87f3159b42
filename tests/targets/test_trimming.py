"""trimmed(): the part of the population that every arm covers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import Gaussian

import drsurvey as drs
from benchmarks.targets_real import NSW
from drsurvey.study.restriction import restrict
from tests import fits
from tests.targets.cases import SAMPLE, SURVEY, TARGETS, assert_agree, fitted, model, two
from tests.toy import toy

pytestmark = pytest.mark.filterwarnings("ignore::drsurvey.OverlapWarning")


def summed(results, frame):
    p, e = (results.predict(frame, which) for which in ("selection", "propensity"))
    return (1 / (p * e) + 1 / (p * (1 - e))).to_numpy()


def test_the_default_cut_minimises_the_criterion_and_refits_the_rest():
    data = toy(n=1500)
    x = data.x + np.eye(5)[1] * 0.5
    sample, survey = data.but(x=x).frames()
    design, formula = drs.SurveyDesign(survey, "weight"), "y ~ x1 + x2 + x3"
    results = model(design, formula, sample, "t").fit(None, cov_type="design")
    s, d = summed(results, survey), survey["weight"].to_numpy()
    best = min(s, key=lambda cut: (d * s)[s <= cut].sum() / d[s <= cut].sum() ** 2)
    rest = model(design.subset(s <= best), formula, sample[summed(results, sample) <= best], "t")
    found = results.trimmed()
    assert_agree(found, rest.fit(None, cov_type="design"))
    assert found.bse["ATE"] < results.bse["ATE"]
    assert f"{d[s <= best].sum() / d.sum():.1%} of the population is left" in " ".join(
        found.summary().notes
    )
    assert "most in x1 from" in " ".join(found.summary().notes)
    assert results.nobs == len(sample) > found.nobs


def test_a_level_that_is_cut_takes_its_column_along_and_keep_follows():
    rare = SAMPLE[(SAMPLE["sex"] == "male") | (SAMPLE.index % 40 == 0)]
    results = two(formula="sbp ~ sex + diabetes", sample=rare).fit(keep=["sex", "diabetes"])
    found = results.trimmed(summed(results, SURVEY.query("sex == 'male'")).max())
    men = two(formula="sbp ~ diabetes", sample=rare, subset="sex == 'male'")
    assert_agree(found, men.fit(keep="diabetes"))
    expected = men.fit(keep="diabetes").predict(rare)
    for fit in (found, fits.loaded(fits.saved(found))):
        with pytest.warns(drs.DataWarning, match="excluded.*no column for 'sex'"):
            np.testing.assert_allclose(fit.predict(rare), expected)
    np.testing.assert_allclose(found.predict(), expected[found.weights.index])


@pytest.mark.parametrize("target", [name for name in TARGETS if name != "margins"])
def test_a_trimmed_fit_is_a_whole_fit(target):
    results = model(target, groups="patient").fit()
    sums = (1 / results.predict(which="propensity")).sum(axis=1)
    if target != "sample":
        sums /= results.predict(which="selection")
    found = results.trimmed(sums.quantile(0.9))
    assert found.nobs < results.nobs
    assert str(found).startswith("Trimmed")
    whole = fits.loaded(fits.saved(found, remove_data=False))
    assert str(whole.summary()) == str(found.summary())
    assert_agree(whole.model.fit(), found)
    again = fits.loaded(fits.saved(results, remove_data=False)).trimmed(sums.quantile(0.9))
    assert_agree(again, found)
    assert again.weights.index.equals(found.weights.index)


def test_a_threshold_above_everyone_changes_nothing():
    found = fitted().trimmed(1e9)
    assert_agree(found, fitted())
    assert str(found).startswith("Population")
    assert "trimmed() cut nothing" in " ".join(found.summary().notes)
    pd.testing.assert_frame_equal(found.predict(SAMPLE), fitted().predict(SAMPLE))


def test_a_slight_cut_is_not_called_all_of_the_population():
    results = two().fit(None)
    found = results.trimmed(0.999 * summed(results, SURVEY).max())
    assert str(found).startswith("Trimmed population (over 99% of it)")


@pytest.mark.parametrize("kind", ["survey", "census"])
# Trimming goes by the weights. It mends neither the skewness of earnings nor one variable's range.
@pytest.mark.filterwarnings("ignore:The outcome re78 is too skewed")
def test_the_warning_offers_a_trim_that_carries_nsw_to_part_of_cps(shared_data, kind):
    trial, people = (pd.read_csv(shared_data / f"{name}.csv") for name in ("nsw", "cps"))
    design = drs.SurveyDesign.census(people)
    if kind == "survey":
        design = drs.SurveyDesign(people.assign(w=5000.0), "w")
    with pytest.warns(drs.OverlapWarning, match=r"results\.trimmed\(\)"):
        results = model(design, NSW, trial, "treat").fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error", drs.OverlapWarning)
        warnings.filterwarnings("ignore", ".*its range in the")
        found = results.trimmed()
    assert found.bse["ATE"] < results.bse["ATE"] / 3
    means = trial.groupby("treat")["re78"].mean()
    assert abs(found.params["ATE"] - (means[1] - means[0])) < found.bse["ATE"]


@pytest.mark.filterwarnings("ignore::drsurvey.MissingDataWarning")
def test_what_a_cut_leaves_of_groups_and_levels_is_counted_on_the_rows_with_an_outcome():
    rng, row = np.random.default_rng(0), np.arange(600)
    x, seen = rng.normal(size=600), row < 400
    t = rng.random(600) < 1 / (1 + np.exp(-x))
    tail, middle = np.abs(x) > 1.5, np.flatnonzero(seen & t & (np.abs(x) < 0.3))
    frame = pd.DataFrame({"x": x, "t": t, "y": np.where(seen, rng.normal(size=600), np.nan)})
    frame["site"] = np.where(seen & ~tail, row % 10, row)
    frame["mark"] = np.where(seen & t, (x < -1.5) | (row == middle[0]), row % 9 == 0)
    options = {"treatment": "t", "survey": None, "groups": "site"}
    whole = drs.DRSurveyModel.from_formula("y ~ x + mark", frame, **options)._analysis.study
    assert not whole.recipe.rare and not any("groups" in note.text for note in whole.notes)
    cut = restrict(whole, ~tail, ~tail, Gaussian(), "the middle")
    assert any("only 10 groups" in note.text for note in cut.notes)
    assert cut.recipe.rare == ("mark",)
