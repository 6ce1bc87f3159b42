"""pyplot for tests: without a screen, and without old matplotlib's quarrel with new pyparsing."""

import warnings

import pytest

_PYPARSING = "'[a-zA-Z]+' (argument is )?deprecated"

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", _PYPARSING)
    from matplotlib import pyplot

pyplot.switch_backend("agg")
draws = pytest.mark.filterwarnings(f"ignore:{_PYPARSING}")
