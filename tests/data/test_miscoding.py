"""Codes for missing or none are found, and real values that resemble them are not."""

import numpy as np
import pandas as pd
import pytest

from drsurvey import ConvergenceError, DataError, DataWarning
from drsurvey.data.columns import read_column
from drsurvey.data.miscoding import find_sentinels
from tests.people import SAMPLE, SURVEY, assert_same, design, model, put

N = 2000
_rng = np.random.default_rng(0)
QUANTITIES = {
    "age": _rng.integers(18, 86, N),
    "hdl": _rng.lognormal(3.9, 0.25, N).round(1),
    "cost": _rng.lognormal(5, 1, N).round() * _rng.integers(2, size=N),
    "hours": _rng.exponential(3, N).round(2),
    "visits": _rng.negative_binomial(0.6, 0.08, N),
}
REAL = {
    "centred age": QUANTITIES["age"] - 50,
    "age past 20": QUANTITIES["age"] - 20,
    "centred count": _rng.poisson(3, N) - 3,
    "z-score": _rng.normal(size=N).round(1),
    "clipped z-score": _rng.normal(size=N).clip(-3, 3),
    "change": _rng.normal(1, 2.5, N).round(),
    "mostly a gain": _rng.normal(20, 7, N).round(),
    "change in tens": 10 * _rng.binomial(6, 0.6, N) - 20,
    "effect coding": _rng.choice([-1, 1], N),
    "three-way": _rng.choice([-1, 0, 1], N),
    "no midpoint": _rng.choice([-2, -1, 1, 2], N),
    "odd steps": _rng.choice([-1, 1, 3, 5], N),
    "polity": _rng.integers(-9, 10, N),
    "score to 9": _rng.choice([5, 6, 7, 8, 9], N),
    "saturation": _rng.choice(np.arange(88, 100), N, p=[0.02] * 10 + [0.6, 0.2]),
    "top-coded age": _rng.integers(60, 100, N).clip(max=88),
    "mostly censored": _rng.exponential(200, N).round().clip(max=99),
    "top-coded income": _rng.lognormal(11, 1, N).round().clip(max=99_999),
    "byte": _rng.integers(0, 256, N),
    "top-coded long tail": (5 * _rng.pareto(0.5, N)).round().clip(max=99),
    "floored change": _rng.normal(5, 8, N).round().clip(min=-5),
    "change of a count": _rng.poisson(3, N) - _rng.poisson(1, N),
    "mostly no change": _rng.laplace(1, 2, N).round().clip(min=-6) * _rng.integers(2, size=N),
    "schooling past 5": _rng.integers(0, 21, N) - 5,
}
FALLS = np.r_[_rng.geometric(0.4, N), [40, 50, 76, 76] * 3]
NLSY = [-5, -4, -3, -2, -1]


def planted(values, codes, share=0.04):
    hit = np.random.default_rng(1).random(len(values)) < share
    values = np.array(values, dtype=float)
    values[hit] = np.resize(codes, hit.sum())
    return values


@pytest.mark.parametrize("name", QUANTITIES)
@pytest.mark.parametrize(
    "codes",
    [
        *([-1], [-9], [-9, -8, -7, -1], [-15, -1], [-99, -1], [-1, 99_999], [66_666, 99_999]),
        *([-(2**15)], [-(2**31)], [2**31 - 1], [2**16 - 1], [-(2.0**63)], [3.4028235e38]),
    ],
    ids=str,
)
def test_codes_are_found_in_any_positive_quantity(name, codes):
    assert find_sentinels(planted(QUANTITIES[name], codes)).tolist() == codes


@pytest.mark.parametrize(
    ("values", "codes", "share"),
    [
        (np.arange(N) % 30 + 1, [88], 0.6),
        (np.arange(N) % 30 + 1, [77, 88, 99], 0.95),
        (np.arange(N) % 60 + 1, [88], 0.6),
        (np.r_[np.arange(N) % 30 + 1, [120] * 9], [88], 0.7),
        (np.arange(N) % 2 + 1, [-9, -8, -7, -1], 0.6),
        (np.arange(N) % 2, [-9, -1], 0.1),
        (QUANTITIES["age"], [-1], 0.8),
        (QUANTITIES["age"], [255], 0.02),
        (QUANTITIES["cost"], [-5, -4, -3, -2, -1], 0.1),
        (FALLS, [88], 0.7),
        (FALLS, [88], 0.3),
        (np.arange(N) % 76 + 1, [88], 0.7),
        (_rng.poisson(2, N), NLSY, 0.1),
        (_rng.poisson(2, N), [-1], 0.25),
        (_rng.geometric(0.3, N) - 1, NLSY, 0.1),
        (_rng.normal(12, 4, N).round().clip(0, 20), NLSY, 0.1),
        (np.arange(5 * N) % 21, NLSY, 0.1),
        (REAL["centred age"], [-999], 0.02),
    ],
)
def test_codes_are_found_however_many_rows_hold_them(values, codes, share):
    assert find_sentinels(planted(values, codes, share)).tolist() == codes


def test_rare_codes_are_found_beside_a_common_one():
    values = np.r_[planted(FALLS, [88], 0.7), [77] * 10, [99] * 5]
    assert find_sentinels(values).tolist() == [77, 88, 99]


def test_codes_are_found_when_skips_far_outnumber_refusals():
    codes = [-1, -2, -2, -3, *[-4] * 20, *[-5] * 16]
    values = planted(np.random.default_rng(0).poisson(2, N), codes, 0.1)
    assert find_sentinels(values).tolist() == NLSY


@pytest.mark.parametrize("name", [*REAL, *QUANTITIES])
def test_real_values_are_not_codes(name):
    assert not len(find_sentinels({**REAL, **QUANTITIES}[name].astype(float)))


def test_missing_values_do_not_hide_codes():
    survey = put(put(SURVEY, "age", None), "age", -9, rows=(5, 6))
    with pytest.warns(DataWarning, match="'age' of the survey has -9 in 2"):
        model("y ~ sex", survey=survey, subset="age < 60")
    with pytest.warns(DataWarning, match="'age' .* has -9 in 2"):
        design(survey).mean("age")


def test_replacing_the_codes_gives_the_clean_fit():
    coded = put(SAMPLE, "age", -7, rows=range(5))
    with pytest.warns(DataWarning, match="has -7 in 5 of its 300 rows"):
        model(sample=coded)
    assert_same(model(sample=coded.replace({"age": {-7: np.nan}})), model(sample=SAMPLE[5:]))


def test_a_fit_that_a_code_defeats_names_the_code():
    with pytest.warns(DataWarning, match="has -2147483648"):
        built = model("y ~ age", survey=put(SURVEY, "age", -(2**31)))
    with pytest.raises(ConvergenceError, match="first: Column 'age' .* has -2147483648") as caught:
        built.fit(None)
    assert isinstance(caught.value, DataError)


def numeric_columns(frame):
    for name in frame:
        values = read_column(frame[name], "file", name)
        if isinstance(values, np.ndarray):
            yield name, values[~np.isnan(values)]


def test_clean_public_data_have_no_codes_even_centred_differenced_or_top_coded(shared_data):
    rng, checked = np.random.default_rng(0), 0
    for path in sorted(shared_data.glob("*.csv")):
        for name, x in numeric_columns(pd.read_csv(path)):
            forms = [x, x - x.mean(), x - np.round(x.mean()), x - np.median(x)]
            forms.append(np.minimum(x, np.quantile(x, 0.8)))
            if len(x) > 100:  # the replicate factors are not measurements
                forms.append(x - rng.permutation(x))
            assert not any(len(find_sentinels(form)) for form in forms), (path.name, name)
            checked += 1
    assert checked > 100


def test_raw_nhanes_files_have_only_the_agencys_codes(shared_data):
    found = {}
    for path in sorted((shared_data / "nhanes_xpt").glob("*.gz")):
        frame = pd.read_sas(path, format="xport", compression="gzip", encoding="latin-1")
        for name, values in numeric_columns(frame):
            if len(codes := find_sentinels(values)):
                found[name] = found.get(name, set()) | set(codes)
    # Laboratory values, body measures, pressures, ages, top-coded sizes and weights have none.
    measured = ("LB", "BMX", "BPX", "RID", "WT", "SDMV", "SEQN", "INDFMPIR", "DMDHHS", "DMDFMS")
    assert not [name for name in found if name.startswith(measured)]
    assert all(len(set(f"{code:.0f}")) == 1 for codes in found.values() for code in codes)
    assert found["DID040"] == {666, 999} and found["DID320"] == {5555, 6666, 7777, 9999}
    assert found["HUQ051"] == {77, 99} and found["BPQ020"] == {9}
