"""The checks of the data count people, so aggregated rows are treated as the repeated rows are."""

import warnings

import numpy as np
import pandas as pd
import pytest

import drsurvey as drs
from tests.fits import loaded, saved

_rng = np.random.default_rng(0)
SURVEY = pd.DataFrame({"x": _rng.integers(0, 2, 400), "z": _rng.integers(0, 6, 400), "w": 500.0})
CELLS = pd.MultiIndex.from_product([range(2)] * 3, names=["x", "t", "y"]).to_frame(index=False)


def build(formula, sample, survey=SURVEY, treatment="t", **options):
    """The model, and the text of its warnings."""
    design = drs.SurveyDesign(survey, weights="w")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = drs.DRSurveyModel.from_formula(
            formula, sample, treatment=treatment, survey=design, **options
        )
    return model, [str(warning.message) for warning in caught]


def repeated(sample):
    return sample.loc[sample.index.repeat(sample["n"])]


def with_z(counts):
    return CELLS.merge(pd.DataFrame({"z": list(counts), "n": list(counts.values())}), how="cross")


@pytest.mark.parametrize(
    ("sample", "expected"),
    [
        (with_z({100: 50, 300: 50}), "different scales"),
        (with_z({-1: 9, 0: 50}), "never negative"),
        (with_z({**dict.fromkeys(range(6), 20), 99: 7}), "has 99 in 56 of its 1,016"),
        (with_z({**dict.fromkeys(range(6), 1), 6: 3}), "33% of the sample has z outside"),
    ],
)
def test_miscoding_is_judged_by_people(sample, expected):
    found = build("y ~ x + z", sample, freq_weights="n")[1]
    assert any(expected in text for text in found)
    assert [text.replace("people", "rows") for text in found] == [
        text.replace("people", "rows") for text in build("y ~ x + z", repeated(sample))[1]
    ]


def test_a_redundant_column_is_dropped_from_a_table_with_as_many_columns_as_rows():
    def indicators(data):
        return data.assign(**{name: (data["z"] % 3 == k) * 1 for k, name in enumerate("abc")})

    sample = indicators(pd.DataFrame({"z": [0, 1, 2, 2], "y": [1.0, 2, 3, 5], "n": 50}))
    arguments = (indicators(SURVEY), None)
    found = build("y ~ a + b + c", sample, *arguments, freq_weights="n")[0]
    expected = build("y ~ a + b + c", repeated(sample), *arguments)[0]
    assert found.exog.shape[1] == expected.exog.shape[1] == 3


@pytest.mark.filterwarnings("ignore::drsurvey.DRSurveyWarning")
def test_the_order_of_a_scale_is_saved_if_each_level_has_enough_people():
    def graded(data):
        return data.assign(g=pd.Categorical.from_codes(data["x"], ["low", "high"], ordered=True))

    sample, survey = graded(CELLS.assign(n=np.arange(50, 58))), SURVEY[["w"]]
    options = {"freq_weights": "n", "sample_only": "I(g > 'low')"}
    sample = sample.assign(z=[0, 1, 1, 0, 1, 0, 1, 0])
    fit = build("y ~ z", sample, survey.assign(z=SURVEY["x"]), **options)[0].fit(None)
    new = sample.astype({"g": object})
    pd.testing.assert_series_equal(loaded(saved(fit)).predict(new), fit.predict(new))


def test_stray_text_is_refused_if_most_people_have_numbers():
    sample = with_z({"1": 50, "refused": 1, "unknown": 1})
    with pytest.raises(drs.DataError, match="mostly numbers"):
        build("y ~ x", sample, freq_weights="n", sample_only="z")
