import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats.weightstats import DescrStatsW

import drsurvey as drs
from tests.fits import SAMPLE, SURVEY, edited, loaded, model, quick, saved

RACES = sorted(set(SAMPLE["race"]))
SHARES = SURVEY.groupby("race")["weight"].sum() / SURVEY["weight"].sum()


def test_a_reference_cell_matches_weighted_statistics():
    def cell(frame):
        return 1.0 * ((frame["race"] == RACES[0]) & (frame["sex"] == "female"))

    results = model("sbp ~ sex * race").fit()
    population, treated = DescrStatsW(cell(SURVEY), SURVEY["weight"]), SAMPLE["severe_obesity"] == 1
    x, w = cell(SAMPLE)[treated], results.weights[treated]
    expected = (np.array([x.mean(), np.average(x, weights=w)]) - population.mean) / population.std
    row = results.balance(all_levels=True).loc[f"sex[female]:race[{RACES[0]}]"]
    assert_allclose(row[["treated_before", "treated_after"]], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sbp ~ {}", {}),
        ("sbp ~ sex * {}", {}),
        ("sbp ~ age * {}", {"survey": drs.SurveyDesign.census(SURVEY, sampled=True)}),
        ("sbp ~ {}", {"survey": drs.Margins({"race": SHARES.to_dict()})}),
        ("sbp ~ age", {"sample_only": "~ {}"}),
    ],
)
def test_the_differences_do_not_depend_on_the_reference_or_the_contrast(formula, options):
    found = []
    for coding in ("race", f"C(race, Treatment({RACES[-1]!r}))", "C(race, Sum)"):
        own = {k: v.format(coding) if isinstance(v, str) else v for k, v in options.items()}
        results = quick(formula.format(coding), **own)
        before = results.balance(all_levels=True)["treated_before"]
        assert_allclose(results.diagnostics()["max_smd_before"].iloc[0], before.abs().max())
        found.append(np.sort(before))
    assert_allclose(found[1:], [found[0]] * 2, atol=1e-7)


def test_an_imbalanced_reference_level_is_named_in_the_warning():
    rng = np.random.default_rng(0)
    sample = SAMPLE.assign(site=rng.choice(list("abcdefg"), len(SAMPLE), p=[0.46, *[0.09] * 6]))
    survey = drs.SurveyDesign(
        SURVEY.assign(site=rng.choice(list("abcdefg"), len(SURVEY))), "weight"
    )
    with pytest.warns(drs.OverlapWarning, match=r"of site\[a\] \(\+0\.\d+\)"):
        model("sbp ~ site", sample, survey, treatment=None).fit(lam=10)


def test_the_levels_are_saved_and_a_file_may_lack_them():
    results = quick("sbp ~ race")
    assert len(results.balance()) + 1 == len(results.balance(all_levels=True)) == len(RACES)
    again = loaded(saved(results))
    assert_frame_equal(again.balance(all_levels=True), results.balance(all_levels=True))
    older = loaded(edited(saved(results), lambda d: d["diagnostics"].pop("levels")))
    assert_frame_equal(older.balance(all_levels=True), results.balance())
