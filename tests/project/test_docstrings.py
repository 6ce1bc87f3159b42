"""Everything that docs/api.rst lists has a numpydoc docstring, and can be imported as it says."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import drsurvey as drs

API = (Path(__file__).parents[2] / "docs" / "api.rst").read_text(encoding="utf-8")
# A class is listed with "()" if users get its instances from a call, and never construct it.
ENTRIES = re.findall(r"^\.\. auto(?:class|function):: ([\w.]+)(\(\))?$", API, re.MULTILINE)
STATSMODELS_HOOKS = {"initialize"}


def members(cls):
    """The public methods and properties that the package defines, inherited ones too."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        is_public = not name.startswith("_") and name not in STATSMODELS_HOOKS
        if is_public and owner.__module__.startswith("drsurvey"):
            yield name, getattr(cls, name)


def public_objects():
    """Each object's name, the object, and whether users call it."""
    for path, is_returned in ENTRIES:
        listed = pkgutil.resolve_name(":".join(path.rsplit(".", 1)))
        yield path, listed, not is_returned
        for name, member in members(listed) if inspect.isclass(listed) else ():
            if inspect.isroutine(member) or isinstance(member, property):
                yield f"{path}.{name}", member, True


def sections(docstring):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def omissions(obj, is_called):
    """What a docstring lacks. A property, or a method that only raises, needs just a sentence."""
    if not obj.__doc__:
        return ["a docstring"]
    if not callable(obj) or obj.__doc__.startswith("Not available"):
        return []
    found, signature = sections(obj.__doc__), inspect.signature(obj)
    entries = re.findall(r"^([^\s:][^:\n]*)", found.get("Parameters", ""), re.MULTILINE)
    described = {name.strip("\\* ") for entry in entries for name in entry.split(",")}
    arguments = [name for name in signature.parameters if name != "self"] if is_called else []
    lacks = [f"the parameter {name}" for name in arguments if name not in described]
    returns = not inspect.isclass(obj) and signature.return_annotation not in (None, "None")
    if returns and "Returns" not in found:
        lacks.append("Returns")
    if ">>>" not in found.get("Examples", ""):
        lacks.append("Examples")
    return lacks


@pytest.mark.parametrize(
    ("obj", "is_called"), [pytest.param(*rest, id=name) for name, *rest in public_objects()]
)
def test_a_public_docstring_has_parameters_returns_and_an_example(obj, is_called):
    assert omissions(obj, is_called) == []


def test_an_incomplete_docstring_is_noticed():
    def function(first, second) -> int:
        """Do something with second.

        Parameters
        ----------
        first : int
            Not the same as
            second
        """

    assert omissions(function, True) == ["the parameter second", "Returns", "Examples"]


@pytest.mark.parametrize(
    "path",
    [
        "results.bounded.SensitivityResults",
        "results.projected.ProjectionResults",
        "pooling.PooledResults",
        "survey.design.SurveyEstimate",
    ],
)
def test_an_older_path_leads_to_the_class_at_top_level(path):
    name = path.rpartition(".")[2]
    assert pkgutil.resolve_name(f"drsurvey:{path}") is getattr(drs, name)
    assert name in drs.__all__ and f"``drsurvey.{path}``" in API
