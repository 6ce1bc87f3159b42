"""Sphinx settings. Build with `sphinx-build -W docs docs/_build`."""

from drsurvey import __version__

project = "drsurvey"
author = copyright = "The drsurvey developers"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
