"""A survey's design in a file with rows."""

from typing import Any

import numpy as np

from drsurvey.storage.array_checks import StoredArrays
from drsurvey.storage.frame_arrays import (
    Arrays,
)
from drsurvey.storage.values import Plain, take
from drsurvey.survey.design import SurveyDesign
from drsurvey.survey.replicates import METHODS, Replicates
from drsurvey.survey.sampling import Clusters


def write_design(design: SurveyDesign, arrays: Arrays) -> Plain:
    plan, document = design._plan, {"scaled": design._scaled, "poisson": design._weights_only}
    arrays["design/weights"], arrays["design/domain"] = design.weights, design.domain
    if design._target != "survey":
        return document
    if isinstance(plan, Replicates):
        arrays["design/replicates"], arrays["design/scales"] = plan.weights, plan.scales
        return {**document, "replicate_method": plan.method}
    arrays["design/psu"], arrays["design/stratum"] = plan.psu, plan.stratum
    arrays["design/unsampled"] = plan.unsampled
    return {**document, "fpc": design._has_fpc, "lonely_psu": plan.lonely_psu}


def read_design(d: Plain, stored: StoredArrays, frame: Any, target: str) -> SurveyDesign:
    n = len(frame)
    # The constructor takes an agency's columns; the file holds what was made of them. Its
    # doubts about the weights are among the saved notes, and are not raised again.
    design = SurveyDesign._standing_for(target, frame)
    design.weights = stored.numbers("design/weights", n, least=0)
    design.weights.flags.writeable = False
    design = design.subset(stored.flags("design/domain", n))
    design._scaled, design._weights_only = take(d, "scaled", bool), take(d, "poisson", bool)
    if target != "survey":
        return design
    if "replicate_method" in d:
        scales = stored.numbers("design/scales", None, least=0)
        weights = stored.numbers("design/replicates", n, len(scales), order="K")
        method = take(d, "replicate_method", set(METHODS))
        design._plan = Replicates(weights=weights, scales=scales, method=method)
        return design
    design._has_fpc = take(d, "fpc", bool)
    unsampled = stored.numbers("design/unsampled", None, least=0, most=1)
    stratum = stored.codes("design/stratum", None, len(unsampled))
    if (np.diff(stratum) < 0).any():
        raise ValueError("design/stratum is out of order")
    design._plan = Clusters(
        psu=stored.codes("design/psu", n, len(stratum)),
        stratum=stratum,
        size=np.bincount(stratum),
        unsampled=unsampled,
        lonely_psu=take(d, "lonely_psu", {"raise", "certainty", "adjust", "average"}),
    )
    return design
