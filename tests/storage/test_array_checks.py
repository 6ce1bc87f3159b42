"""Whatever a file declares, loading it takes little memory, and gives a fit or a DataError."""

import json
import struct
import tracemalloc
import warnings
import zipfile
from functools import cache

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import drsurvey as drs
from tests.fits import SAMPLE, SURVEY, design, edited, loaded, quick, saved
from tests.storage.fixtures import FOLDER
from tests.storage.packing import as_array, as_member, members, packed

MEMORY = 20e6  # bytes; the files have under 0.2e6
HUGE = 10**8
ODD = [None, True, -1, 0, 1, 7, HUGE, 2**70, 0.5, -1e300, "", "x", "nan", [], [HUGE], [[]], {}]


@cache
def file(kind="clusters"):
    if kind == "sparse":
        return (FOLDER / "v2" / "rows_sparse.drs").read_bytes()
    sample, survey = SAMPLE[::12].assign(patient=lambda f: f.index // 24), SURVEY[::10]
    sample = sample.set_axis([f"p{k}" for k in sample.index])
    plan = design(survey)
    if kind == "replicates":
        factors = np.random.default_rng(0).choice([0.5, 1.5], (len(survey), 8))
        options = {"replicate_method": "fay", "fay_rho": 0.5}
        plan = drs.SurveyDesign(
            survey, "weight", replicates=survey[["weight"]].to_numpy() * factors, **options
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", drs.DRSurveyWarning)
        results = quick("sbp ~ center(age) + sex", sample, plan, groups="patient")
    return saved(results, remove_data=kind == "no rows")


def attempt(content):
    """The fit, or the refusal."""
    tracemalloc.start()
    try:
        return loaded(content)
    except drs.DataError as error:
        assert not isinstance(error.__cause__, MemoryError)
        return error
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < MEMORY


def refused(content, cause):
    found = attempt(content)
    return isinstance(found, drs.DataError) and cause in str(found)


def with_array(name, change, kind="clusters", shape=None):
    parts = members(file(kind))
    return packed(parts | {f"{name}.npy": as_member(change(as_array(parts[f"{name}.npy"])), shape)})


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_a_compressed_file_is_not_unpacked_and_opens_once_it_is_stored(method):
    parts = members(file("no rows"))
    parts["fit.json"] += b" " * int(MEMORY if method == zipfile.ZIP_DEFLATED else 1)
    content = packed(parts, method)
    assert refused(content, "compressed members")
    assert saved(loaded(packed(members(content)))) == file("no rows")


@pytest.mark.parametrize("sizes", [(HUGE, HUGE), (10, HUGE)])
def test_a_member_cannot_declare_more_than_the_file_has(sizes):
    content = bytearray(file("no rows"))
    struct.pack_into("<II", content, content.rindex(b"PK\1\2") + 20, *sizes)
    assert refused(bytes(content), "declare")


@pytest.mark.parametrize("shape", [(HUGE,), (HUGE, 0), (-1,), (2**40, 2**40), (3,)])
def test_an_array_cannot_declare_another_size_than_it_has(shape):
    assert refused(with_array("design/weights", np.array, shape=shape), "design/weights.npy")


@pytest.mark.parametrize("value", [-2, HUGE])
@pytest.mark.parametrize(
    "name",
    [
        "sample/positions",
        "survey/positions",
        "sample/groups",
        "sample/index0",
        "design/psu",
        "design/stratum",
        "survey/column1",
    ],
)
def test_positions_and_codes_lie_in_their_range(name, value):
    content = with_array(name, lambda array: np.append(array[:-1].astype(int), value))
    assert refused(content, f"{name} has values out of range")


def test_the_declared_length_of_the_sample_takes_no_memory():
    found = attempt(edited(file(), lambda d: d["rows"]["sample"].update(n=HUGE)))
    assert found.weights.equals(loaded(file()).weights)


def test_a_small_part_of_a_sample_keeps_its_place_in_it():
    with pytest.warns(drs.DataWarning, match="is a mask"):
        results = quick(subset=SAMPLE.index % 3 == 1)
    found = loaded(saved(loaded(saved(results, remove_data=False)), remove_data=False))
    for by in ("sex", (SAMPLE["smoker"], SURVEY["smoker"])):
        assert_frame_equal(found.subgroups(by), results.subgroups(by))


def test_one_array_cannot_fill_many_columns():
    def repeat(document):
        columns = document["rows"]["survey_columns"]
        columns += [columns[0] | {"name": str(k)} for k in range(9)]

    assert refused(edited(file(), repeat), "is used twice")


def test_one_long_label_cannot_be_spelt_out_for_every_row():
    def lengthen(document):
        document["rows"]["sample_index"][0]["labels"][0] = "x" * 400_000

    assert refused(edited(with_array("sample/index0", np.zeros_like), lengthen), "times its size")


def test_text_among_numbers_is_not_padded_to_its_longest():
    def spoil(document):
        [state] = document["recipe"]["factors"][0]["states"]
        state["shift"] = ["x" * 10_000] + [""] * 10_000

    assert refused(edited(file("no rows"), spoil), "damaged")


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def places(node):
    """Every entry of the document, as its container and its key there."""
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 3)):
            yield node, key
            yield from places(node[key])


def in_document(rng, content):
    parts = members(content)
    document = json.loads(parts["fit.json"])
    node, key = pick(rng, list(places(document)))
    if rng.random() < 0.15:
        del node[key]
    else:
        node[key] = pick(rng, ODD + [node[key] * 2] if isinstance(node[key], list) else ODD)
    return packed(parts | {"fit.json": json.dumps(document)})


def in_an_array(rng, content):
    parts = members(content)
    name = pick(rng, [name for name in parts if name != "fit.json"])
    array, shape, way = as_array(parts[name]), None, rng.integers(4)
    if way == 0:
        array = array.astype(float if array.dtype.kind == "f" else int)
        odd = [-1, 0, 7, HUGE] + [np.nan, np.inf] * (array.dtype.kind == "f")
        array.flat[rng.integers(array.size)] = pick(rng, odd)
    elif way == 1:
        array = array.astype(pick(rng, ["?", "i8", ">f8", "c16", "U3"]))
    elif way == 2:
        array = pick(rng, [array[1:], array[::-1], array[None], array[:0], array.flat[0]])
    else:
        shape = tuple(pick(rng, [0, 1, -1, HUGE, len(array)]) for _ in range(rng.integers(1, 4)))
    return packed(parts | {name: as_member(array, shape)})


def in_the_bytes(rng, content):
    """Mostly in the directory at the end, where the sizes and offsets are."""
    start = pick(rng, [0, *[content.index(b"PK\1\2")] * 3])
    place, changed = rng.integers(start, len(content) - 4), bytearray(content)
    changed[place : place + 4] = pick(rng, [rng.bytes(4), b"\xff" * 4, bytes(4), b"", rng.bytes(9)])
    return bytes(changed)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("no rows", in_document),
        ("clusters", in_document),
        ("clusters", in_an_array),
        ("replicates", in_an_array),
        ("replicates", in_the_bytes),
    ],
)
def test_a_file_changed_at_random_is_refused_or_gives_a_fit_that_works(kind, change, rounds=40):
    rng, n_refused = np.random.default_rng(0), 0
    for _ in range(rounds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # lest a warning, made an error, pass for a refusal
            found = attempt(change(rng, file(kind)))
            if isinstance(found, drs.DataError):
                n_refused += 1
                continue
            assert str(found.summary(models=True)) and len(found.effect()) == 1
            assert saved(loaded(saved(found))) == saved(found)
            if kind != "no rows":
                assert len(found.weights) == found.nobs
            if change is in_the_bytes:
                assert saved(found, remove_data=False) == file(kind)
    assert n_refused > rounds / 2


SPARSE_DAMAGE = {
    "negative": lambda a: np.r_[-1, a[1:]],
    "huge": lambda a: np.r_[a[:-1], HUGE],
    "reversed": lambda a: a[::-1],
    "repeated": lambda a: np.r_[a[:1], a[:1], a[2:]],
    "short": lambda a: a[:-1],
    "fractional": lambda a: a + 0.5,
}


@pytest.mark.parametrize("damage", SPARSE_DAMAGE)
@pytest.mark.parametrize("name", ["matrix/rows", "matrix/starts", "column5/rows"])
def test_a_sparse_array_cannot_point_outside_itself(name, damage):
    assert refused(with_array(f"sample/{name}", SPARSE_DAMAGE[damage], "sparse"), name)
