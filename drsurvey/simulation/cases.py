"""The paper's twelve cases: their data-generating models, true effects and simulated data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import erf, expit, ndtr

from drsurvey._typing import Floats
from drsurvey.checks import check_option
from drsurvey.exceptions import DataError
from drsurvey.model import DRSurveyModel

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
POPULATION_SIZE = 50_000
SURVEY_FRACTION = 0.02
_COVARIATES = [f"x{j + 1}" for j in range(N_COVARIATES)]


class Predictor(NamedTuple):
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
    if outcome == "continuous":
        g1, g0 = Predictor((-0.5, 1.3, 0.3, 0, 1, 1)), Predictor((-0.5, 0.3, 0, 0, 1, 1))
    else:
        g1, g0 = Predictor((-1.5, 0.5, 0.5, 0.5, 0.5)), Predictor((-2, 0.3, 0.3, 0.5, 0.5))
    if "outcome" in misspecified:
        outer = np.square if outcome == "binary" else lambda index: np.log(index**2)
        g1, g0 = (g._replace(outer=outer) for g in (g1, g0))
    return {
        "weight_treated": treated,
        "weight_control": control,
        "outcome_treated": g1,
        "outcome_control": g0,
    }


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
    means = truth.mean_outcome(model.transform(intercept + nodes))
    return float(np.sum(np.fft.irfft(spectrum) * means))


@cache
def true_ate(case: str, outcome: str) -> float:
    """The superpopulation ATE: exact for linear means, and otherwise accurate to 1e-5."""
    truth = scenario(case, outcome)
    treated, control = (truth.models[f"outcome_{arm}"] for arm in ("treated", "control"))
    return float(_expected_outcome(truth, treated) - _expected_outcome(truth, control))


@dataclass(frozen=True, eq=False)
class Draw:
    """A simulated non-probability sample and reference survey, as :func:`draw` returns them.

    Attributes
    ----------
    case : str
        The simulation scenario, from ``"1"`` to ``"S4"``.
    outcome : {"continuous", "binary"}
        The type of outcome.
    sample : DataFrame
        The outcome ``y``, ``treatment`` and the covariates ``x1`` to ``x50``.
    survey : DataFrame
        The sampling weight ``weight`` and the same covariates.

    References
    ----------
    Du, J., Shi, X., Zeng, D. and Mukherjee, B. Doubly robust causal inference through penalized
    bias-reduced estimation: combining non-probability samples with designed surveys.

    Examples
    --------
    >>> import drsurvey as drs
    >>> data = drs.simulation.draw("S1", "binary", rng=0)
    >>> list(data.sample.columns[:3]), list(data.survey.columns[:2])
    (['y', 'treatment', 'x1'], ['weight', 'x1'])
    """

    case: str
    outcome: str
    sample: pd.DataFrame = field(repr=False)
    survey: pd.DataFrame = field(repr=False)

    @property
    def true_ate(self) -> float:
        """The superpopulation average treatment effect, the same for every draw of the case."""
        return true_ate(self.case, self.outcome)

    @property
    def formula(self) -> str:
        """The formula of the working models, linear in all the covariates."""
        return "y ~ " + " + ".join(_COVARIATES)

    def model(self, weighting: str | None = None) -> DRSurveyModel:
        """Build the model of :attr:`formula`, Gaussian or binomial according to the outcome.

        Parameters
        ----------
        weighting : {"conditional", "joint"}, optional
            The form of the weighting models. The default is conditional in Cases 1 to 8 and joint
            in S1 to S4.

        Returns
        -------
        DRSurveyModel
            The model, not yet fitted.

        Examples
        --------
        >>> import drsurvey as drs
        >>> results = drs.simulation.draw(1, rng=0).model().fit()
        >>> list(results.params.index)
        ['ATE', 'mean_treated', 'mean_control']
        """
        default = scenario(self.case, self.outcome).weighting
        return DRSurveyModel(
            self.sample["y"],
            self.sample[_COVARIATES],
            self.sample["treatment"],
            self.survey[_COVARIATES],
            self.survey["weight"],
            family="binomial" if self.outcome == "binary" else "gaussian",
            weighting=default if weighting is None else weighting,
        )


def draw(case: int | str, outcome: str = "continuous", rng: Any = None) -> Draw:
    """Draw a non-probability sample and a reference survey from a population of 50,000.

    Parameters
    ----------
    case : {1, ..., 8, "S1", ..., "S4"}
        The paper's simulation scenario. It decides which linear working models are misspecified:
        none (1, S1); selection (2); treatment (3); both of those (4, S2); outcome (5, S3); or
        outcome together with selection (6), treatment (7) or both (8, S4).
    outcome : {"continuous", "binary"}
        The type of outcome.
    rng : int, numpy.random.Generator or None
        The seed or random number generator.

    Returns
    -------
    Draw
        The two data sets and the true average treatment effect.

    Notes
    -----
    The design differs from the paper's, or fills in what it leaves open, in four ways:

    - The survey includes each person with probability 0.02, independently of the sample, so a
      person can be in both. The paper draws the sample from people not in the survey. That
      multiplies the selection probability by 0.98, so that no logistic model is exactly correct.
    - The nonlinear selection model counts how many of ``x1``, ``x2`` and ``x3`` exceed 1. The
      paper's formula has the second of them twice.
    - In S2 and S4 the two arms' probabilities can add to more than 1. They are then both divided
      by their sum. In S1 and S3 they never do.
    - A continuous outcome has standard normal noise in S1 to S4 too.

    References
    ----------
    Du, J., Shi, X., Zeng, D. and Mukherjee, B. Doubly robust causal inference through penalized
    bias-reduced estimation: combining non-probability samples with designed surveys.

    Examples
    --------
    >>> import drsurvey as drs
    >>> data = drs.simulation.draw(1, rng=0)
    >>> data.true_ate
    1.0
    """
    truth = scenario(case, outcome)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise DataError(
            f"rng must be a whole number of at least 0, a NumPy generator or None, not {rng!r}."
        ) from None
    active = truth.covariates(generator, (POPULATION_SIZE, N_ACTIVE))
    p_treated, p_control = truth.arm_probabilities(active)
    for_sample, for_survey = generator.random((2, POPULATION_SIZE))
    in_sample, in_survey = for_sample < p_treated + p_control, for_survey < SURVEY_FRACTION
    treated = (for_sample < p_treated)[in_sample]

    # The inactive covariates are independent of the rest, so only observed people need them.
    observed = in_sample | in_survey
    noise = truth.covariates(generator, (int(observed.sum()), N_COVARIATES - N_ACTIVE))
    x = np.hstack([active[observed], noise])
    x_sample = x[in_sample[observed]]
    g1, g0 = (truth.models[f"outcome_{arm}"](x_sample) for arm in ("treated", "control"))
    mean = truth.mean_outcome(np.where(treated, g1, g0))
    y = generator.binomial(1, mean) if outcome == "binary" else generator.normal(mean)

    sample = pd.DataFrame(x_sample, columns=_COVARIATES)
    sample.insert(0, "treatment", treated.astype(np.int64))
    sample.insert(0, "y", y)
    survey = pd.DataFrame(x[in_survey[observed]], columns=_COVARIATES)
    survey.insert(0, "weight", 1 / SURVEY_FRACTION)
    return Draw(truth.case, outcome, sample, survey)
