"""Sparse sample-only columns give the study that the same data give when dense."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import drsurvey as drs
from drsurvey.data.formulas import rank
from tests.codes import CODES, SAMPLE, model, of_arrays, sparsely

ROW = SAMPLE.index.to_numpy()
MESSY = SAMPLE.assign(
    dx_none=0.0,
    dx_all=1.0,
    dx_again=SAMPLE["dx3"],
    dx_not=1 - SAMPLE["dx4"],
    dx_sum=SAMPLE["dx1"] + 2 * SAMPLE["dx2"],
    dx_lab=SAMPLE["lab"] - 1e6 + SAMPLE["dx5"],
    dx_one=1.0 * (ROW == 20),
    dx_three=-2.0 * np.isin(ROW, (30, 31, 77)),
    dx_most=1.0 * (ROW != 40),
    dx_lost=1.0 * (ROW == 7),
    dx_gap=np.where(ROW == 7, np.nan, ROW % 17 == 0),
    dx_count=np.where(ROW % 50 == 3, 999, (ROW % 9 == 0) * (ROW % 4)),
    age=SAMPLE["age"].where(ROW % 40 != 9),
)


def assert_same_study(found, expected):
    found, expected = found._analysis.study, expected._analysis.study
    assert type(found.exog) is sparse.csc_array
    assert found.exog.dtype == np.float64
    np.testing.assert_array_equal(found.exog.toarray(), expected.exog)
    np.testing.assert_array_equal(found.target_exog, expected.target_exog)
    assert found.labels == expected.labels
    assert found.notes == expected.notes
    assert found.recipe.rare == expected.recipe.rare


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"extra": " + lab + dx0:age + dx1:dx2 + I(dx6 * dx7)"},
        {"freq_weights": "people"},
        {"groups": "patient", "subset": "bmi > 22"},
        {"formula": "y ~ age + I(2 * age) + sex"},
    ],
    ids=str,
)
def test_redundant_rare_and_incomplete_columns_are_read_as_dense_ones_are(options):
    found = model(sparsely(MESSY), **options)
    assert_same_study(found, model(MESSY, **options))
    assert not {"dx_none", "dx_all", "dx_again", "dx_not", "dx_sum"} & {*found.exog_names}


def test_the_rank_check_does_not_depend_on_its_strips():
    options = {"extra": " + lab", "formula": "y ~ age + sex + bmi + I(age - bmi)"}
    expected = model(MESSY, **options)
    with mock.patch.object(rank, "_STRIP", 3):
        assert_same_study(model(sparsely(MESSY), **options), expected)
    assert "lab" not in expected.exog_names


def test_with_more_columns_than_rows_duplicates_still_go():
    codes = np.random.default_rng(0).random((60, 80)) < 0.08
    wide = SAMPLE.iloc[:60].join(pd.DataFrame(1.0 * codes).add_prefix("dx_"))
    wide["dx_again"] = 3 * wide["dx0"]
    found = model(sparsely(wide))
    assert_same_study(found, model(wide))
    assert found.exog.shape[1] > 60
    assert "dx_again" not in found.exog_names


@pytest.mark.parametrize("kind", [int, bool, np.float32])
def test_any_type_of_number_will_do(kind):
    assert_same_study(model(sparsely(SAMPLE, kind)), model(SAMPLE))


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.dok_array])
def test_the_constructor_takes_scipy_matrices(kind):
    codes = SAMPLE[["lab", *CODES]].to_numpy(copy=True)
    codes[3, 5] = np.nan
    assert_same_study(of_arrays(kind(codes)), of_arrays(codes))


def test_repeated_and_zero_entries_mean_what_scipy_means_and_are_left_alone():
    once = sparse.csc_array(SAMPLE[CODES].to_numpy())
    values = np.repeat(once.data / 2 * (once.indices % 7 > 0), 2)
    twice = sparse.csc_array((values, np.repeat(once.indices, 2), 2 * once.indptr), once.shape)
    assert_same_study(of_arrays(twice), of_arrays(twice.toarray()))
    assert len(twice.data) == 2 * once.nnz


def test_the_constructor_takes_a_frame_of_sparse_and_dense_columns():
    frame = SAMPLE[[*CODES, "lab"]]
    assert_same_study(of_arrays(sparsely(frame)), of_arrays(frame))


def test_few_or_well_filled_columns_are_made_dense():
    assert isinstance(model(sparsely(SAMPLE.drop(columns=CODES[5:]))).exog, np.ndarray)
    filled = SAMPLE.assign(**{name: 1 - SAMPLE[name] for name in CODES})
    assert isinstance(model(sparsely(filled)).exog, np.ndarray)


def test_the_size_limit_counts_what_is_stored():
    with mock.patch.dict(vars(drs.options), max_design_bytes=60_000):
        model(sparsely(SAMPLE))
        with pytest.raises(drs.DataError, match="max_design_bytes"):
            model(SAMPLE)
    with (
        mock.patch.dict(vars(drs.options), max_design_bytes=30_000),
        pytest.raises(drs.DataError, match="max_design_bytes"),
    ):
        model(sparsely(SAMPLE))


def test_the_remedy_for_a_missing_fill_value_works():
    frame = SAMPLE.copy()
    frame[CODES] = SAMPLE[CODES].replace(0, np.nan).astype(pd.SparseDtype(float, np.nan))
    with pytest.raises(drs.DataError, match=r"frame\[columns\].fillna\(0\)"):
        model(frame)
    frame[CODES] = frame[CODES].fillna(0)
    assert_same_study(model(frame), model(SAMPLE))


def test_a_missing_fill_value_beside_zeros_means_missing():
    gaps = SAMPLE.assign(dx0=SAMPLE["dx0"].where(ROW % 3 == 0))
    held = sparsely(gaps).assign(dx0=gaps["dx0"].astype(pd.SparseDtype(float, np.nan)))
    assert_same_study(model(held), model(gaps))


@pytest.mark.parametrize("rows", [slice(None), slice(7, 8), slice(20, 21)])
def test_new_sparse_rows_stay_sparse_and_incomplete_ones_are_marked(rows):
    recipe = model(MESSY, " + dx0:age")._analysis.study.recipe
    found, expected = (recipe.build(f.iloc[rows])[0] for f in (sparsely(MESSY), MESSY))
    assert type(found) is sparse.csc_array
    coef = np.arange(found.shape[1])
    np.testing.assert_allclose(found @ coef, expected @ coef, rtol=1e-12)
