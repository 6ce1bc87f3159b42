import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import drsurvey as drs
from tests.fits import quick

SURVEY = drs.SurveyDesign(pd.DataFrame({"x": np.linspace(-1, 1, 400), "w": 100.0}), "w")


def costs(seed, n=200, sigma=2.0):
    rng = np.random.default_rng(seed)
    y = np.exp(7 + sigma * rng.normal(size=n))
    return pd.DataFrame({"x": rng.uniform(-1, 1, n), "y": y})


def fit(formula, data, **options):
    """The results, and the warning of skewness or None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = quick(formula, data, SURVEY, treatment=None, **options)
    return results, next((str(w.message) for w in caught if "skewed" in str(w.message)), None)


def test_most_draws_warn_including_those_that_missed_the_tail():
    fits = [fit("y ~ x", costs(seed)) for seed in range(60)]
    missed = [text for results, text in fits if results.conf_int().iloc[0, 1] < np.exp(9)]
    assert len(missed) >= 8 and np.mean([text is not None for text in missed]) > 0.7


@pytest.mark.parametrize(
    ("outcome", "truth"),
    [
        ("np.log1p(y)", stats.norm(7, 2).expect(lambda z: np.logaddexp(0, z))),
        ("np.minimum(y, 10000)", stats.norm(7, 2).expect(lambda z: np.exp(min(z, np.log(1e4))))),
    ],
)
def test_the_remedies_cover_and_do_not_warn(outcome, truth):
    fits = [fit(f"{outcome} ~ x", costs(seed)) for seed in range(60)]
    assert not any(text for _, text in fits)
    assert sum(truth in pd.Interval(*r.conf_int().iloc[0]) for r, _ in fits) >= 53


def test_a_plain_mean_follows_the_rule_of_skewness_over_root_n():
    for seed in range(12):
        data = costs(seed, sigma=1.0)
        skewness, (_, text) = stats.skew(data["y"]), fit("y ~ 1", data)
        if abs(skewness / np.sqrt(200) - 0.25) > 0.02:
            assert (text is not None) == (skewness / np.sqrt(200) > 0.25)
        assert text is None or f"skewness of {skewness:.1f}" in text


def test_people_and_clusters_count_and_rows_do_not():
    data = costs(0).assign(y=stats.lognorm(1.5).ppf(np.arange(0.5, 200) / 200), id=range(200))
    assert fit("y ~ 1", data)[1] and fit("I(-y) ~ 1", data)[1]
    assert fit("y ~ 1", data.loc[data.index.repeat(20)])[1] is None
    assert fit("y ~ 1", data.loc[data.index.repeat(20)], groups="id")[1]
    assert fit("y ~ 1", data.assign(n=20), freq_weights="n")[1] is None
