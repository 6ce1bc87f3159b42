"""From statsmodels' link and family objects to their names, which is all that a fit uses.

An object can have parameters that its name does not show, so it is also checked numerically.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.genmod.families import Family, links

from drsurvey._typing import Floats
from drsurvey.estimation.equations.links import LINKS
from drsurvey.exceptions import DataError

_PROBABILITY_LINKS = ("logit", "probit", "cloglog")
_FAMILY_LINKS = {
    "Gaussian": ("identity", "log", "inverse"),
    "Binomial": (*_PROBABILITY_LINKS, "log", "identity"),
    "Poisson": ("log", "identity"),
    "Gamma": ("log", "inverse", "identity"),
}
_POINTS = np.array([0.1, 0.45, 0.9, 2.5])


def _computes(function: Callable[[Floats], Any], expected: Floats) -> bool:
    try:
        with np.errstate(all="ignore"):
            return np.allclose(function(_POINTS), expected, rtol=1e-9, atol=0)
    except (AttributeError, TypeError, ValueError):
        return False


def _link_name(argument: str, link: Any, allowed: tuple[str, ...]) -> str:
    kind = link if isinstance(link, type) else type(link)
    # By the exact class, since Probit, CLogLog and links that we lack are subclasses of Logit.
    name = link if isinstance(link, str) else kind.__name__.lower().replace("_", "")
    name = "inverse" if name == "inversepower" else name
    if name not in allowed or not (isinstance(link, str) or kind.__module__ == links.__name__):
        shown = repr(link) if isinstance(link, str) else kind.__name__
        raise DataError(f"{argument} cannot be {shown}. Use one of {', '.join(allowed)}.")
    usual = LINKS[name].mean(_POINTS, 0)[0]
    if isinstance(link, links.Link) and not _computes(link.inverse, usual):
        raise DataError(
            f"{argument} is a {kind.__name__} with another distribution (dbn) or power than the "
            f"{name} link has. Only the standard links can be fitted: use {kind.__name__}() as it "
            f"comes, or another of {', '.join(allowed)}."
        )
    return name


def probability_link(argument: str, link: Any) -> str:
    return _link_name(argument, "logit" if link is None else link, _PROBABILITY_LINKS)


def weighting_link(argument: str, link: Any) -> str:
    return _link_name(argument, link, (*_PROBABILITY_LINKS, "log"))


def outcome_link(family: Family) -> str:
    name, trials = type(family).__name__, getattr(family, "n", 1)
    # A GLM of counts leaves an array of trials in its family, which the user did not put there.
    if (np.ndim(trials) == 0 and trials != 1) or not _computes(
        family.variance, type(family)().variance(_POINTS)
    ):
        raise DataError(
            f"The {name} family's variance or n was changed, which would have no effect: a family "
            f"enters the fit only through its link. Use a new {name}(link)."
        )
    return _link_name(f"The link of the {name} family", family.link, _FAMILY_LINKS[name])
