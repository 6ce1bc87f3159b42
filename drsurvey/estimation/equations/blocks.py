"""A block of estimating equations, with the other coefficients fixed: value, Jacobian, leverage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Protocol

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations import algebra
from drsurvey.estimation.equations.algebra import Coefs, Curve, RowValues, Summand, Total
from drsurvey.estimation.equations.matrices import DenseColumns, Slopes
from drsurvey.estimation.equations.problem import Problem, Weights

_MANY_ROWS = 100_000

# A term's factors that depend on the block's own models, and the product of all its others.
_Product = tuple[tuple[Curve, ...], Floats | float]
# Corrections divide by 1 - leverage, which a row that is fitted exactly would make zero.
MAX_LEVERAGE = 0.75


@dataclass(frozen=True)
class Block:
    """Working models whose estimating equations are solved together.

    Attributes
    ----------
    models : tuple of str
        The names of the models.
    equations : tuple of Total
        Equation k is the sum of the terms `equations[k]` times the design columns x.
    role : str
        "weighting" or "outcome": which of the two penalties applies.
    is_additive : bool
        Whether each row's term is independent of the other rows. A Cox score's is not.
    """

    models: tuple[str, ...]
    equations: tuple[Total, ...]
    role: str = ""

    is_additive: ClassVar[bool] = True

    @property
    def terms(self) -> Total:
        """The terms of all the equations."""
        return sum(self.equations, ())

    @property
    def is_linear(self) -> bool:
        """Whether the equations are linear in the block's own coefficients."""
        free = ([f for f in term.factors if f.model in self.models] for term in self.terms)
        return all(len(factors) <= 1 and all(f.is_linear for f in factors) for factors in free)

    def bind(
        self, problem: Problem, coefs: Coefs, preconditioner: Floats, ridge: Floats | None = None
    ) -> Equations:
        """The block's equations on these data, with the other models fixed at `coefs`."""
        return Equations(self, problem, coefs, preconditioner, ridge)


class System(Protocol):
    """A system of equations as a solver sees it. Coefficients and values are models by columns."""

    def value(self, theta: Floats) -> Floats: ...

    def jacobian(self, theta: Floats, columns: Ints) -> Floats:
        """Restricted to `columns` in every model; rows and columns run model by model."""


@dataclass(frozen=True)
class LinearSystem:
    """Linear equations given by their Jacobian and their value at zero, without any rows."""

    matrix: Floats
    at_zero: Floats

    def value(self, theta: Floats) -> Floats:
        return self.at_zero + (self.matrix @ theta.ravel()).reshape(theta.shape)

    def jacobian(self, theta: Floats, columns: Ints) -> Floats:
        chosen = (np.arange(0, theta.size, theta.shape[1])[:, None] + columns).ravel()
        return self.matrix.take(chosen, 0).take(chosen, 1)


@dataclass(eq=False, repr=False)
class Equations:
    """A block's equations as a function of its own coefficients, before rows are weighted.

    `preconditioner` premultiplies them, and `ridge` times the coefficients is then added. The
    factors of other models are evaluated once, at `coefs`, and shared by all weightings of the
    rows. `varying` lists the segments whose terms depend on the block's coefficients.
    """

    block: Block
    problem: Problem
    coefs: Coefs
    preconditioner: Floats
    ridge: Floats | None = None

    def __post_init__(self) -> None:
        block, problem = self.block, self.problem
        self.products: dict[str, dict[int, list[_Product]]] = {}
        for name, segment in problem.segments.items():
            fixed = RowValues(segment, self.coefs)
            for k, equation in enumerate(block.equations):
                for term in equation:
                    if term.segment == name:
                        free = tuple(f for f in term.factors if f.model in block.models)
                        others = (f for f in term.factors if f.model not in block.models)
                        products = self.products.setdefault(name, {}).setdefault(k, [])
                        products.append((free, fixed.product(others, term.coef)))
        self.varying = [
            name
            for name, equations in self.products.items()
            if any(free for products in equations.values() for free, _ in products)
        ]
        shares = problem.variance_factors(block.role)
        self.variance_factors = {name: shares[name] for name in self.products if name in shares}
        self._is_large = any(problem.segments[name].size > _MANY_ROWS for name in self.products)
        self._theta: Floats | None = None
        self._curves: dict[str, RowValues] = {}
        self._rows: dict[str, dict[int, Floats | float]] = {}

    def release(self) -> None:
        """Drop the cached row values, if they take much memory."""
        if self._is_large:
            self._theta, self._curves, self._rows = None, {}, {}

    def _at(self, theta: Floats, name: str) -> RowValues:
        # Coefficient arrays are never changed in place, so identity can key the cache.
        if theta is not self._theta:
            self._theta, self._curves, self._rows = theta, {}, {}
        if name not in self._curves:
            coefs = dict(zip(self.block.models, theta, strict=True))
            self._curves[name] = RowValues(self.problem.segments[name], coefs)
        return self._curves[name]

    def rows(self, theta: Floats, name: str) -> dict[int, Floats | float]:
        """For each equation, the scalar that multiplies x in each row of a segment."""
        values = self._at(theta, name)
        if name not in self._rows:
            self._rows[name] = {
                k: reduce(np.add, [values.product(free, fixed) for free, fixed in products])
                for k, products in self.products[name].items()
            }
        return self._rows[name]

    def slopes(self, theta: Floats, name: str) -> dict[tuple[int, int], Floats | float]:
        """The derivative of `rows` for equation k in the linear predictor of model m."""
        values, slopes = self._at(theta, name), {}
        for k, products in self.products[name].items():
            for m, model in enumerate(self.block.models):
                parts = [
                    values.product(term.factors, fixed if term.coef == 1 else term.coef * fixed)
                    for free, fixed in products
                    for term in algebra.derivative((Summand(name, free),), model)
                ]
                if parts:
                    slopes[k, m] = reduce(np.add, parts)
        return slopes

    def weighted_by(self, weights: Weights) -> WeightedEquations:
        """The equations summed over rows with these weights."""
        return WeightedEquations(self, weights)


class WeightedEquations:
    """Preconditioned equations, summed over rows with given weights."""

    def __init__(self, equations: Equations, weights: Weights) -> None:
        self._equations, self._weights = equations, weights
        self._segments = equations.problem.segments
        self._constant: Floats | None = None

    def _total(self, theta: Floats, names: list[str], total: Floats) -> Floats:
        for name in names:
            x, weights = self._segments[name].x, self._weights[name]
            for k, rows in self._equations.rows(theta, name).items():
                total[k] += x.totals(rows * weights)
            self._equations.release()
        return total

    def _sums(self, theta: Floats) -> Floats:
        """The equations' values before preconditioning."""
        equations = self._equations
        if self._constant is None:
            fixed = [name for name in equations.products if name not in equations.varying]
            self._constant = self._total(theta, fixed, np.zeros(theta.shape))
            if equations.problem.correction is not None:
                self._constant += list(map(equations.problem.correction, equations.block.equations))
        return self._total(theta, equations.varying, self._constant.copy())

    def _derivatives(self, theta: Floats, columns: Ints) -> Floats:
        """The Jacobian of `_sums`, indexed by equation and column, then by model and column."""
        raw = np.zeros((len(theta), len(columns)) * 2)
        for name in self._equations.varying:
            slopes = self._equations.slopes(theta, name)
            self._equations.release()
            weighted = {pair: slopes.pop(pair) * self._weights[name] for pair in list(slopes)}
            self._segments[name].x.add_grams(raw, columns, weighted)
            del weighted
        return raw

    def value(self, theta: Floats) -> Floats:
        value, ridge = self._equations.preconditioner @ self._sums(theta), self._equations.ridge
        return value if ridge is None else value + ridge * theta

    def jacobian(self, theta: Floats, columns: Ints) -> Floats:
        raw, size = self._derivatives(theta, columns), len(theta) * len(columns)
        jacobian = np.tensordot(self._equations.preconditioner, raw, 1).reshape(size, size)
        if self._equations.ridge is not None:
            jacobian.flat[:: size + 1] += self._equations.ridge[:, columns].ravel()
        return jacobian

    def diagonal_squares(self, theta: Floats, norms: Mapping[str, Floats]) -> float:
        """The diagonal terms of the value's squared norm: each row's product with itself.

        `norms` holds each row's squared length, for the segments that are to count.
        """
        gram, total = self._equations.preconditioner.T @ self._equations.preconditioner, 0.0
        for name, norm in norms.items():
            rows, weights = self._equations.rows(theta, name), self._weights[name]
            weighted = {k: values * weights for k, values in rows.items()}
            for k, values in weighted.items():
                total += sum(gram[k, m] * (values * norm) @ other for m, other in weighted.items())
        return float(total)

    def row_scores(self, theta: Floats, name: str) -> Floats:
        """The scalar that multiplies x in each preconditioned equation and weighted row."""
        rows, preconditioner = self._equations.rows(theta, name), self._equations.preconditioner
        terms = [np.outer(preconditioner[:, k], f * self._weights[name]) for k, f in rows.items()]
        return np.sum(terms, axis=0)

    def std_errors(self, theta: Floats, columns: Ints | None = None) -> Floats:
        """The standard error of each equation, treating all units as independent.

        A row of weight w and frequency f adds f (w u / f)^2 to the variance.
        """
        columns = np.arange(theta.shape[1]) if columns is None else columns
        variance = np.zeros((len(theta), len(columns)))
        for name, share in self._equations.variance_factors.items():
            segment = self._segments[name]
            squares = segment.per_unit(share) * np.square(self.row_scores(theta, name))
            variance += segment.x.squares(squares, columns)
        return np.sqrt(variance)


def leverages(problem: Problem, name: str, columns: Ints, slopes: Slopes, forms: Floats) -> Floats:
    """For each row of a segment, the leverage tr(J^-1 J_i) of one of its units, or of its group.

    `slopes` are the rows' weighted derivatives, and `forms` the blocks of the inverse Jacobian.

    A group counts as one row at its weighted mean. For copies of one row that gives the sum of
    their leverages. For a large, varied group it is close to the group's share of the weight, which
    is how much fitting shrinks the sum of its residuals. The sum of its rows' leverages would
    overstate that by the number of columns.
    """
    segment, groups = problem.segments[name], problem.groups_of(name)
    if groups is None:
        return segment.per_unit(segment.x.quadratic(columns, slopes, forms))
    labels, codes = np.unique(groups, return_inverse=True)
    mass = np.sum([np.abs(slope) for slope in slopes.values()], axis=0) + 1e-300
    shares = mass / np.bincount(codes, mass)[codes]
    centres = DenseColumns(segment.x.by_group(codes, len(labels), shares, columns).T)
    totals = {pair: np.bincount(codes, v).astype(float) for pair, v in slopes.items()}
    return centres.quadratic(centres.every, totals, forms)[codes]
