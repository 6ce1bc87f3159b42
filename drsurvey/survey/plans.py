"""Sampling plans: how a data set's rows were drawn, and hence which variance estimator applies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.serialisation.stored_arrays import Arrays, StoredArrays
from drsurvey.serialisation.values import Plain, take
from drsurvey.survey.sampling import (
    Clusters,
    ClusterSampling,
    NoSampling,
    PoissonSampling,
    ReplicateSampling,
    Sampling,
)

LONELY_PSU_RULES = ("raise", "certainty", "adjust", "average")
REPLICATE_METHODS = ("brr", "fay", "jk1", "jkn", "sdr", "bootstrap")


class SamplingPlan(ABC):
    """The part of a design that does not depend on the variables or on the domain."""

    contains_sample: bool | None = None  # only a census can state it

    @abstractmethod
    def sampling(self, weights: Floats, rows: Ints, *, fixed_size: bool = False) -> Sampling:
        """The variance estimator for totals over `rows`, given the weights of all rows.

        With `fixed_size`, independent rows count as a sample of fixed size, as in R's survey.
        """

    @abstractmethod
    def describe(self) -> str:
        """The plan in one short line."""

    def save(self, arrays: Arrays) -> Plain:
        """Add the plan's arrays to those of a saved fit, and return its other values."""
        return {}


@dataclass(frozen=True)
class StratifiedClusters(SamplingPlan):
    """Primary sampling units drawn within strata."""

    clusters: Clusters
    has_fpc: bool

    def sampling(self, weights: Floats, rows: Ints, *, fixed_size: bool = False) -> Sampling:
        return ClusterSampling(weights, self.clusters, rows)

    def describe(self) -> str:
        clusters = self.clusters
        parts = [f"{len(clusters.size):,} strata"] if len(clusters.size) > 1 else []
        parts.append(f"{len(clusters.stratum):,} PSUs")
        if self.has_fpc:
            parts.append("fpc")
        if clusters.lonely.any():
            parts.append(f"{clusters.lonely.sum():,} lonely ({clusters.lonely_psu})")
        return ", ".join(parts)

    def save(self, arrays: Arrays) -> Plain:
        for name in ("psu", "stratum", "unsampled"):
            arrays[f"design/{name}"] = getattr(self.clusters, name)
        return {"fpc": self.has_fpc, "lonely_psu": self.clusters.lonely_psu}


@dataclass(frozen=True)
class ReplicateWeights(SamplingPlan):
    """The variance of an estimate t is the sum of scales * (t_replicate - t)**2."""

    weights: Floats  # rows by replicates
    scales: Floats
    method: str

    def sampling(self, weights: Floats, rows: Ints, *, fixed_size: bool = False) -> Sampling:
        return ReplicateSampling(weights, self.weights, self.scales, rows)

    def describe(self) -> str:
        return f"{len(self.scales):,} replicate weights ({self.method})"

    def save(self, arrays: Arrays) -> Plain:
        arrays["design/replicates"], arrays["design/scales"] = self.weights, self.scales
        return {"replicate_method": self.method}


class IndependentRows(SamplingPlan):
    """Poisson sampling, which is assumed when only weights are given."""

    def sampling(self, weights: Floats, rows: Ints, *, fixed_size: bool = False) -> Sampling:
        n = len(weights)
        clusters = Clusters(np.arange(n), np.zeros(n, np.intp), np.array([n]), np.ones(1), "raise")
        return (ClusterSampling if fixed_size else PoissonSampling)(weights, clusters, rows)

    def describe(self) -> str:
        return "weights only"

    def save(self, arrays: Arrays) -> Plain:
        return {"poisson": True}


class SuperpopulationDraw(IndependentRows):
    """Independent draws with equal weights from a population of unknown size."""

    def describe(self) -> str:
        return "random draw from a population of unknown size"


@dataclass(frozen=True)
class Enumeration(SamplingPlan):
    """The rows are the whole population, so totals have no sampling variance."""

    contains_sample: bool | None = None  # whether it includes the sample's people, if stated

    def sampling(self, weights: Floats, rows: Ints, *, fixed_size: bool = False) -> Sampling:
        return NoSampling(weights, rows)

    def describe(self) -> str:
        return "census"

    def save(self, arrays: Arrays) -> Plain:
        return {"contains_sample": self.contains_sample}


def load_survey_plan(d: Plain, stored: StoredArrays, n_rows: int) -> SamplingPlan:
    """Read back what the `save` method of a probability sample's plan wrote."""
    if take({"poisson": False} | d, "poisson", bool):
        return IndependentRows()
    if "replicate_method" in d:
        scales = stored.numbers("design/scales", None, least=0)
        weights = stored.numbers("design/replicates", n_rows, len(scales), order="K")
        method = take(d, "replicate_method", set(REPLICATE_METHODS))
        return ReplicateWeights(weights, scales, method)
    unsampled = stored.numbers("design/unsampled", None, least=0, most=1)
    stratum = stored.codes("design/stratum", None, len(unsampled))
    if (np.diff(stratum) < 0).any():
        raise ValueError("design/stratum is out of order")
    psu = stored.codes("design/psu", n_rows, len(stratum))
    rule = take(d, "lonely_psu", set(LONELY_PSU_RULES))
    clusters = Clusters(psu, stratum, np.bincount(stratum), unsampled, rule)
    return StratifiedClusters(clusters, take(d, "fpc", bool))
