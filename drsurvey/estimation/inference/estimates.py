"""Estimates that travel with each row's influence, so that any function of them has a variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from drsurvey._typing import Bools, Floats, Ints
from drsurvey.survey.sampling import Sampling


def effect_contrasts(n_arms: int) -> Floats:
    """Each arm's mean less that of the last, the reference; then the means themselves."""
    means = np.eye(n_arms)
    return np.vstack([means[:-1] - means[-1], means])


def sample_cov(terms: Floats, groups: Ints | None, frequencies: Floats | None) -> Floats:
    """The sample's part of a covariance: a sum of outer products over units, or over groups.

    `terms` is rows by estimates, and holds the contribution of one of the row's units.
    """
    totals = terms if frequencies is None else terms * frequencies[:, None]
    if groups is not None:
        terms = totals = np.column_stack([np.bincount(groups, column) for column in totals.T])
    cov = totals.T @ terms
    return (cov + cov.T) / 2


@dataclass(frozen=True)
class Spread:
    """A covariance and the first estimate's degrees of freedom, without the rows behind them."""

    cov: Floats
    df: float

    def through(self, jacobian: Floats) -> Spread:
        return Spread(jacobian @ self.cov @ jacobian.T, self.df)


@dataclass(frozen=True)
class Influence:
    """How each row moves some estimates. The arrays are rows by estimates."""

    sampling: Sampling
    survey: Floats  # per unit of the row's weight
    domain: Bools  # the survey rows that an estimate is about
    sample: Floats
    loading: Floats  # in proportion to the weight of the row's outcome
    groups: Ints | None = None
    frequencies: Floats | None = None

    def through(self, jacobian: Floats) -> Influence:
        moved = {n: getattr(self, n) @ jacobian.T for n in ("survey", "sample", "loading")}
        return replace(self, domain=self.domain @ (jacobian.T != 0), **moved)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        sample = sample_cov(self.sample, self.groups, self.frequencies)
        return self.sampling.cov(self.survey), sample

    @property
    def cov(self) -> Floats:
        return np.add(*self._parts)

    @cached_property
    def df(self) -> float:
        """Satterthwaite's, for the first estimate, from the survey's part and the sample's.

        The sample's has the degrees of freedom that it would if residuals were normal with one
        variance: a few heavy weights make a sum of squares noisy however many rows there are.
        """
        shares, f = np.square(self.loading[:, :1]), self.frequencies
        total = shares.sum() if f is None else f @ shares[:, 0]
        sample = total**2 / sample_cov(shares, self.groups, f)[0, 0] - 1 if total else 1.0
        each = np.maximum([self.sampling.df(self.domain[:, 0]), sample], 1.0)
        variances = np.array([part[0, 0] for part in self._parts])
        return float(1 / (np.square(variances / variances.sum()) / each).sum())


@dataclass(frozen=True)
class Estimates:
    values: Floats
    spread: Influence | Spread

    @property
    def cov(self) -> Floats:
        return self.spread.cov

    @property
    def df(self) -> float:
        return self.spread.df

    @property
    def first(self) -> tuple[float, float, float]:
        """The first estimate, its standard error and its degrees of freedom."""
        return self.values[0], np.sqrt(self.cov[0, 0]), self.df

    def through(self, values: Floats, jacobian: Floats) -> Estimates:
        """A smooth function of the estimates, by the delta method."""
        return Estimates(values, self.spread.through(jacobian))

    def pick(self, position: int) -> Estimates:
        """One of the estimates, with degrees of freedom of its own if the rows are there."""
        return self.through(self.values[[position]], np.eye(len(self.values))[[position]])

    def with_effects(self) -> Estimates:
        """Put the effects before the arms' means."""
        return contrasted(self, effect_contrasts(len(self.values)))

    def without_rows(self, cov: Floats | None = None) -> Estimates:
        """Effects and means for a record, with another covariance if one is given.

        A record has one number of degrees of freedom: the least of the effects'.
        """
        df = min([self.df, *(self.pick(k).df for k in range(1, len(self.values) // 2))])
        return Estimates(self.values, Spread(self.cov if cov is None else cov, df))


def side_by_side(parts: Sequence[Estimates]) -> Estimates:
    """Estimates from the same rows as one, so that they have a joint covariance."""
    first = parts[0].spread
    by_estimate = [f.name for f in fields(first) if np.ndim(getattr(first, f.name)) == 2]
    joined: dict[str, Any] = {
        name: np.hstack([getattr(p.spread, name) for p in parts]) for name in by_estimate
    }
    return Estimates(np.concatenate([p.values for p in parts]), replace(first, **joined))


def contrasted(estimates: Estimates, contrasts: Floats) -> Estimates:
    return estimates.through(contrasts @ estimates.values, contrasts)
