"""Every error and warning of the package, with its message.

Each stage lists its own as `CASES` in a refusals.py beside its tests: (id, call, class, pattern of
the message).
"""

import re
import warnings
from importlib import import_module
from pathlib import Path

import pytest

from drsurvey import DRSurveyWarning

TESTS = Path(__file__).parent
TABLES = [
    path.relative_to(TESTS.parent).with_suffix("") for path in sorted(TESTS.rglob("refusals.py"))
]
CASES = [case for table in TABLES for case in import_module(".".join(table.parts)).CASES]


def _cases(warns):
    return [
        pytest.param(*case, id=name)
        for name, *case in CASES
        if issubclass(case[1], Warning) == warns
    ]


@pytest.mark.parametrize(("call", "kind", "pattern"), _cases(warns=False))
def test_errors_name_their_cause(call, kind, pattern):
    with pytest.raises(kind, match=pattern):
        call()


@pytest.mark.parametrize(("call", "kind", "pattern"), _cases(warns=True))
def test_warnings_name_their_cause_and_point_at_the_caller(call, kind, pattern):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DRSurveyWarning)
        call()
    found = [w for w in caught if w.category is kind and re.search(pattern, str(w.message))]
    assert found, [str(w.message) for w in caught]
    assert Path(found[0].filename).is_relative_to(TESTS)
