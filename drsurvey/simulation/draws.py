"""Simulate a non-probability sample and a reference survey from one of the paper's cases."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from drsurvey.exceptions import DataError
from drsurvey.model import DRSurveyModel
from drsurvey.simulation.cases import N_ACTIVE, N_COVARIATES, scenario, true_ate

POPULATION_SIZE = 50_000
SURVEY_FRACTION = 0.02
_COVARIATES = [f"x{j + 1}" for j in range(N_COVARIATES)]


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
