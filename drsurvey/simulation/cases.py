"""The data-generating models of the paper's twelve cases, and their true treatment effects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import erf, expit, ndtr

from drsurvey._typing import Floats
from drsurvey.checks import check_option
from drsurvey.exceptions import DataError

OUTCOMES = ("continuous", "binary")
# The misspecified working models of each case. A case's position here is part of its seed.
MISSPECIFIED = {
    "1": (),
    "2": ("selection",),
    "3": ("treatment",),
    "4": ("selection", "treatment"),
    "5": ("outcome",),
    "6": ("outcome", "selection"),
    "7": ("outcome", "treatment"),
    "8": ("outcome", "selection", "treatment"),
    "S1": (),
    "S2": ("weighting",),
    "S3": ("outcome",),
    "S4": ("outcome", "weighting"),
}
N_COVARIATES = 50
N_ACTIVE = 5  # no true model uses a later covariate


@dataclass(frozen=True)
class Predictor:
    """A data-generating model on the link scale: ``outer(intercept + slopes @ inner(x))``."""

    coefs: tuple[float, ...]  # the intercept, then the slopes of the first covariates
    inner: Callable[[Floats], Floats] | None = None
    outer: Callable[[Floats], Floats] | None = None

    def __call__(self, x: Floats) -> Floats:
        used = x[:, : len(self.coefs) - 1]
        terms = self.inner(used) if self.inner else used
        return self.transform(self.coefs[0] + terms @ np.array(self.coefs[1:]))

    def transform(self, index: Floats) -> Floats:
        return self.outer(index) if self.outer else index

    @property
    def is_linear(self) -> bool:
        return self.inner is None and self.outer is None

    @property
    def padded(self) -> Floats:
        """The intercept and the coefficients of all covariates, with zeros for the inactive."""
        return np.pad(self.coefs, (0, N_COVARIATES + 1 - len(self.coefs)))


@dataclass(frozen=True)
class Scenario:
    """The data-generating models of one case, for one type of outcome."""

    case: str
    outcome: str
    models: Mapping[str, Predictor]  # named like the working models

    @property
    def weighting(self) -> str:
        return "joint" if self.case.startswith("S") else "conditional"

    def covariates(self, rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
        normal = rng.standard_normal(shape)
        # Half a squared normal is gamma with mean and variance 1/2, and is quicker to draw.
        return normal**2 / 2 if self.weighting == "joint" else normal

    def arm_probabilities(self, x: Floats) -> tuple[Floats, Floats]:
        """P(selected and treated | x) and P(selected and untreated | x)."""
        if self.weighting == "conditional":
            p, e = (expit(self.models[name](x)) for name in ("selection", "treatment"))
            return p * e, p * (1 - e)
        p1, p0 = (expit(self.models[name](x)) for name in ("weight_treated", "weight_control"))
        excess = np.maximum(p1 + p0, 1.0)
        return p1 / excess, p0 / excess

    def mean_outcome(self, predictor: Floats) -> Floats:
        return expit(predictor) if self.outcome == "binary" else predictor

    def support(self, model: str) -> np.ndarray:
        """A mask of a working model's non-null coefficients, with the intercept first."""
        # A weighting model that the case does not define depends on the same three covariates.
        slopes = self.models.get(model, Predictor((0, 1, 1, 1))).padded[1:]
        return np.append(True, slopes != 0)


def _conditional_models(misspecified: tuple[str, ...], outcome: str) -> dict[str, Predictor]:
    selection, treatment = Predictor((-2.3, 0.5, 0.5, 0.5)), Predictor((-1, -0.5, -0.5, -0.5))
    if "selection" in misspecified:
        selection = Predictor((0, 1, 1, 1), lambda x: 1.0 * (x > 1), lambda n: n**2 - 3.2)
    if "treatment" in misspecified:
        treatment = Predictor(
            treatment.coefs, lambda x: np.column_stack([x[:, :2] ** 2, x[:, 2] > 0.5])
        )
    inner = np.abs if "outcome" in misspecified else None
    base, size = (1.0, 1.0) if outcome == "continuous" else (-3.0 if inner else -1.0, 0.5)
    return {
        "selection": selection,
        "treatment": treatment,
        "outcome_treated": Predictor((base + size, 3 * size, *[size] * 4), inner),
        "outcome_control": Predictor((base, *[size] * 5), inner),
    }


def _joint_models(misspecified: tuple[str, ...], outcome: str) -> dict[str, Predictor]:
    treated, control = Predictor((-3.4, 1, 0.5, -0.5)), Predictor((-2, -1, -0.5, -0.5))
    if "weighting" in misspecified:
        treated = Predictor((-1, 0.5, 0.5, -0.5), outer=lambda index: index**2 - 4.2)
        control = Predictor((-0.5, -0.5, -0.5, 0.5), outer=lambda index: index**2 - 4)
    coefs: tuple[tuple[float, ...], ...]
    outer: Callable[[Floats], Floats]
    if outcome == "continuous":
        coefs, outer = ((-0.5, 1.3, 0.3, 0, 1, 1), (-0.5, 0.3, 0, 0, 1, 1)), _log_square
    else:
        coefs, outer = ((-1.5, 0.5, 0.5, 0.5, 0.5), (-2, 0.3, 0.3, 0.5, 0.5)), np.square
    g1, g0 = (Predictor(arm, outer=outer if "outcome" in misspecified else None) for arm in coefs)
    return {
        "weight_treated": treated,
        "weight_control": control,
        "outcome_treated": g1,
        "outcome_control": g0,
    }


def _log_square(index: Floats) -> Floats:
    return np.log(index**2)


def read_case(case: Any) -> str:
    label = str(case).upper() if isinstance(case, (str, Integral)) else None
    if label not in MISSPECIFIED:
        raise DataError(f"case={case!r} is not known. Choose one of 1 to 8, or 'S1' to 'S4'.")
    return label


def scenario(case: Any, outcome: str) -> Scenario:
    label = read_case(case)
    check_option("outcome", outcome, OUTCOMES)
    build = _joint_models if label.startswith("S") else _conditional_models
    return Scenario(label, outcome, build(MISSPECIFIED[label], outcome))


def _expected_outcome(truth: Scenario, model: Predictor) -> float:
    """The mean potential outcome, by numerical integration over the linear index.

    The index is a sum of independent terms, so its distribution is their convolution, which is
    computed on a lattice by the fast Fourier transform.
    """
    cdf: Callable[[Floats], Floats]
    if truth.weighting == "joint":
        mean, cdf = 0.5, lambda z: erf(np.sqrt(np.maximum(z, 0)))
    elif model.inner is np.abs:
        mean, cdf = np.sqrt(2 / np.pi), lambda z: np.maximum(2 * ndtr(z) - 1, 0)
    else:
        mean, cdf = 0.0, ndtr
    intercept, *slopes = model.coefs
    if truth.outcome == "continuous" and model.outer is None:
        return intercept + mean * sum(slopes)
    # The logarithm has a pole 0.5 from the intercept. A sum over a lattice loses its
    # first-order error when the pole lies a sixth of a step from a node.
    size, step = 2**17, 0.5 / (1000 + 1 / 6)
    nodes = step * np.fft.fftfreq(size, 1 / size)
    spectrum = np.ones(size // 2 + 1, dtype=complex)
    for slope in filter(None, slopes):
        spectrum *= np.fft.rfft(cdf((nodes + step / 2) / slope) - cdf((nodes - step / 2) / slope))
    return float(
        np.sum(np.fft.irfft(spectrum) * truth.mean_outcome(model.transform(intercept + nodes)))
    )


@cache
def true_ate(case: str, outcome: str) -> float:
    """The superpopulation ATE: exact for linear means, and otherwise accurate to 1e-5."""
    truth = scenario(case, outcome)
    treated, control = (truth.models[f"outcome_{arm}"] for arm in ("treated", "control"))
    return float(_expected_outcome(truth, treated) - _expected_outcome(truth, control))
