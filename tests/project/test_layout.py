"""A name means one thing, and a folder can be taken in at a glance."""

import ast
from collections import Counter
from pathlib import Path

import drsurvey

MODULES = [p for p in Path(drsurvey.__file__).parent.rglob("*.py") if p.name != "__init__.py"]


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_no_two_modules_share_a_name():
    assert not repeated(path.stem for path in MODULES)


def test_no_two_classes_or_functions_share_a_name():
    nodes = [node for path in MODULES for node in ast.parse(path.read_text("utf-8")).body]
    assert not repeated(n.name for n in nodes if isinstance(n, ast.ClassDef | ast.FunctionDef))


def test_no_folder_has_more_than_a_dozen_modules():
    assert max(Counter(path.parent for path in MODULES).values()) <= 12
