"""The errors of saving and loading."""

import io
import pickle
import zipfile

from drsurvey.exceptions import DataError, DataWarning
from tests import drawing  # noqa: F401  (imports matplotlib without warnings)
from tests.fits import (
    SAMPLE,
    edited,
    loaded,
    quick,
    saved,
)
from tests.storage.packing import members, packed


def rowless():
    return loaded(saved(quick()))


def altered(change, **options):
    return loaded(edited(saved(quick(), **options), change))


# fmt: off
CASES = [
    ("rare level", lambda: saved(quick(sample=SAMPLE.assign(twin=SAMPLE.index < 4),
        sample_only="~ twin")), DataWarning, "1 level with under five rows.*twin = 1"),
    ("empty which", lambda: rowless().predict(SAMPLE, which=""), DataError, "which='' is not"),
    ("weights without rows", lambda: rowless().weights,
     DataError, "weights needs the rows of data.*remove_data=False"),
    ("overlap plot without rows", lambda: rowless().plot_overlap(),
     DataError, r"plot_overlap\(\) needs the rows"),
    ("saving rows that are gone", lambda: saved(rowless(), remove_data=False),
     DataError, r"save\(remove_data=False\) needs the rows"),
    ("remove_data", lambda: saved(quick(), remove_data="no"),
     DataError, "remove_data must be True or False"),
    ("text file", lambda: quick().save(io.StringIO()),
     DataError, "open in binary mode, not StringIO"),
    ("path of a folder", lambda: quick().save("absent/"), OSError, "not end in a file's name"),
    ("namespace", lambda: loaded(saved(quick()), namespace=len),
     DataError, "namespace must be a dict"),
    ("cut file", lambda: loaded(saved(quick())[:-40]), DataError, "is cut short"),
    ("pickle", lambda: loaded(pickle.dumps([1])),
     DataError, r"not written by results.save\(\).*pickle.load"),
    ("foreign file", lambda: altered(lambda d: d.update(format="other")),
     DataError, "is not a fit saved by drsurvey"),
    ("damaged file", lambda: altered(lambda d: d["estimates"]["values"].pop()),
     DataError, "is damaged.*values has the wrong size"),
    ("newer file", lambda: altered(lambda d: d.update(version=99, written_by="9.1")),
     DataError, "format version 99, from drsurvey 9.1.*Upgrade"),
    ("compressed file", lambda: loaded(packed(members(saved(quick())), zipfile.ZIP_DEFLATED)),
     DataError, "has compressed members.*without compression"),
]
# fmt: on
