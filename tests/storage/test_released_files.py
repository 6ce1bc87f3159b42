import json

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import drsurvey as drs
from drsurvey.storage.archive import VERSION
from tests.fits import loaded, saved
from tests.storage.fixtures import FOLDER, numbers

FILES = sorted(FOLDER.glob("v*/*.drs"))


def test_every_format_version_has_files():
    assert {path.parent.name for path in FILES} == {f"v{k + 1}" for k in range(VERSION)}


@pytest.mark.filterwarnings("ignore:This fit is trimmed")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_file_gives_what_it_gave_when_it_was_written(path):
    expected = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    results = drs.load(path)
    found = numbers(results, expected["has_rows"])
    for name, parts in expected["numbers"].items():
        then = pd.DataFrame(**parts)
        if name == "subgroups" and path.parent.name == "v2":
            then = then.drop(columns="estimate")  # corrected since: see the changelog
        now = pd.DataFrame(**found[name])[then.columns]
        assert_frame_equal(now, then, rtol=1e-8, atol=1e-14, obj=name)
    notes = " ".join(results.summary(models=True).notes)
    assert all(text in notes for text in expected["notes"])
    if expected["has_rows"]:
        # The saved design gives a variance again, though its last digits may move with releases.
        again = results.get_robustcov_results(results.cov_type)
        assert again.bse.to_numpy() == pytest.approx(results.bse.to_numpy(), rel=0.1)


@pytest.mark.filterwarnings("ignore:The outcome admissions is too skewed")
@pytest.mark.parametrize("name", ["rows_rates", "rows_sample_frequencies"])
def test_the_repeated_rows_of_version_2_become_frequencies_and_can_be_saved_again(name):
    old, new = (drs.load(FOLDER / version / f"{name}.drs") for version in ("v2", "v3"))
    assert len(old.model.endog) == len(new.model.endog) < old.nobs
    again = loaded(saved(old, remove_data=False))
    assert_frame_equal(again.subgroups("sex"), old.subgroups("sex"))
    fits = (results.model.fit(None).summary_frame() for results in (again, new))
    assert_frame_equal(*fits, rtol=1e-8)
