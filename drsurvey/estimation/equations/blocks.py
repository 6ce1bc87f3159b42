"""Values and Jacobians of a block of estimating equations, with the other coefficients held."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from drsurvey._typing import Floats, Ints
from drsurvey.estimation.equations.algebra import (
    Coefs,
    Curve,
    RowValues,
    Summand,
    Total,
    derivative,
)
from drsurvey.estimation.equations.problem import Problem, Weights

_MANY_ROWS = 100_000

# Free factors, and the row multipliers that the held factors come to.
_Product = tuple[tuple[Curve, ...], Floats | float]


@dataclass(frozen=True)
class Block:
    """Models that are solved for together. Equation k is the sum of `equations[k]` times x."""

    models: tuple[str, ...]
    equations: tuple[Total, ...]
    role: str = ""  # "weighting" or "outcome": which of the two penalties applies

    # Whether each row adds a term of its own, whatever the other rows are.
    is_additive: ClassVar[bool] = True

    @property
    def is_linear(self) -> bool:
        free = (
            [factor for factor in term.factors if factor.model in self.models]
            for equation in self.equations
            for term in equation
        )
        return all(len(factors) <= 1 and all(f.is_linear for f in factors) for factors in free)

    def bind(
        self, problem: Problem, coefs: Coefs, mixer: Floats, ridge: Floats | None = None
    ) -> Equations:
        return Equations(self, problem, coefs, mixer, ridge)


class System(Protocol):
    """What a solver needs. Coefficients and values are models by columns."""

    def value(self, theta: Floats) -> Floats: ...

    def jacobian(self, theta: Floats, columns: Ints) -> Floats:
        """Restricted to `columns` in every model; rows and columns run model by model."""


@dataclass(frozen=True)
class LinearSystem:
    """Linear equations whose whole Jacobian is known, so that they need no rows."""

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

    `mixer` premultiplies them, and `ridge` times the coefficients is then added. The factors of
    other models are evaluated once, at `coefs`, and shared by all weightings of the rows.
    """

    block: Block
    problem: Problem
    coefs: Coefs
    mixer: Floats
    ridge: Floats | None = None

    def __post_init__(self) -> None:
        block, problem = self.block, self.problem
        self.products: dict[str, dict[int, list[_Product]]] = {}
        for name, segment in problem.segments.items():
            held = RowValues(segment, self.coefs)
            for k, equation in enumerate(block.equations):
                for term in equation:
                    if term.segment == name:
                        free = tuple(f for f in term.factors if f.model in block.models)
                        others = (f for f in term.factors if f.model not in block.models)
                        products = self.products.setdefault(name, {}).setdefault(k, [])
                        products.append((free, held.product(others, term.coef)))
        self.varying = [
            name
            for name, equations in self.products.items()
            if any(free for products in equations.values() for free, _ in products)
        ]
        shares = problem.chance_shares(block.role)
        self.by_chance = {name: shares[name] for name in self.products if name in shares}
        self._is_large = any(problem.segments[name].size > _MANY_ROWS for name in self.products)
        self._theta: Floats | None = None
        self._curves: dict[str, RowValues] = {}
        self._rows: dict[str, dict[int, Floats | float]] = {}

    def forget(self) -> None:
        """Let go of the rows' values at the last point, if they take much memory."""
        if self._is_large:
            self._theta, self._curves, self._rows = None, {}, {}

    def _at(self, theta: Floats, name: str) -> RowValues:
        # Coefficient arrays are never changed in place, so identity tells the last point.
        if theta is not self._theta:
            self._theta, self._curves, self._rows = theta, {}, {}
        if name not in self._curves:
            coefs = dict(zip(self.block.models, theta, strict=True))
            self._curves[name] = RowValues(self.problem.segments[name], coefs)
        return self._curves[name]

    def rows(self, theta: Floats, name: str) -> dict[int, Floats | float]:
        """For each equation, what multiplies x in each row of a segment."""
        values = self._at(theta, name)
        if name not in self._rows:
            self._rows[name] = {
                k: _add([values.product(free, held) for free, held in products])
                for k, products in self.products[name].items()
            }
        return self._rows[name]

    def slopes(self, theta: Floats, name: str) -> dict[tuple[int, int], Floats | float]:
        """The derivative of `rows` for equation k in the linear predictor of model m."""
        values, slopes = self._at(theta, name), {}
        for k, products in self.products[name].items():
            for m, model in enumerate(self.block.models):
                parts = [
                    values.product(term.factors, held if term.coef == 1 else term.coef * held)
                    for free, held in products
                    for term in derivative((Summand(name, free),), model)
                ]
                if parts:
                    slopes[k, m] = _add(parts)
        return slopes

    def under(self, weights: Weights) -> WeightedEquations:
        return WeightedEquations(self, weights)


def _add(parts: list[Floats | float]) -> Floats | float:
    return sum(parts[1:], parts[0])


class WeightedEquations:
    """Premultiplied equations, summed over rows with given weights."""

    def __init__(self, equations: Equations, weights: Weights) -> None:
        self._equations, self._weights = equations, weights
        self._segments = equations.problem.segments
        self._constant: Floats | None = None

    def _total(self, theta: Floats, names: list[str], total: Floats) -> Floats:
        for name in names:
            x, weights = self._segments[name].x, self._weights[name]
            for k, rows in self._equations.rows(theta, name).items():
                total[k] += x.totals(rows * weights)
            self._equations.forget()
        return total

    def _sums(self, theta: Floats) -> Floats:
        """The equations before they are mixed."""
        equations = self._equations
        if self._constant is None:
            fixed = [name for name in equations.products if name not in equations.varying]
            self._constant = self._total(theta, fixed, np.zeros(theta.shape))
            if equations.problem.gaps is not None:
                self._constant += list(map(equations.problem.gaps, equations.block.equations))
        return self._total(theta, equations.varying, self._constant.copy())

    def _derivatives(self, theta: Floats, columns: Ints) -> Floats:
        """Of `_sums`: by equation and column, then by model and column."""
        raw = np.zeros((len(theta), len(columns)) * 2)
        for name in self._equations.varying:
            slopes = self._equations.slopes(theta, name)
            self._equations.forget()
            weighted = {pair: slopes.pop(pair) * self._weights[name] for pair in list(slopes)}
            self._segments[name].x.add_grams(raw, columns, weighted, self._weights[name] != 0)
            del weighted
        return raw

    def value(self, theta: Floats) -> Floats:
        value, ridge = self._equations.mixer @ self._sums(theta), self._equations.ridge
        return value if ridge is None else value + ridge * theta

    def jacobian(self, theta: Floats, columns: Ints) -> Floats:
        raw, size = self._derivatives(theta, columns), len(theta) * len(columns)
        jacobian = (self._equations.mixer @ raw.reshape(len(theta), -1)).reshape(size, size)
        if self._equations.ridge is not None:
            jacobian.flat[:: size + 1] += self._equations.ridge[:, columns].ravel()
        return jacobian

    def own_squares(self, theta: Floats, norms: Mapping[str, Floats]) -> float:
        """The part of the value's squared norm in which a row meets itself.

        `norms` holds each row's squared length, for the segments that are to count.
        """
        gram, total = self._equations.mixer.T @ self._equations.mixer, 0.0
        for name, norm in norms.items():
            rows, weights = self._equations.rows(theta, name), self._weights[name]
            weighted = {k: values * weights for k, values in rows.items()}
            for k, values in weighted.items():
                total += sum(gram[k, m] * (values * norm) @ other for m, other in weighted.items())
        return float(total)

    def mixed_rows(self, theta: Floats, name: str) -> Floats:
        """What multiplies x in each premultiplied equation and weighted row of a segment."""
        rows, mixer = self._equations.rows(theta, name), self._equations.mixer
        return np.sum([np.outer(mixer[:, k], f * self._weights[name]) for k, f in rows.items()], 0)

    def noise(self, theta: Floats, columns: Ints | None = None) -> Floats:
        """The standard error of each equation, were the rows independent."""
        columns = np.arange(theta.shape[1]) if columns is None else columns
        variance = np.zeros((len(theta), len(columns)))
        for name, share in self._equations.by_chance.items():
            segment = self._segments[name]
            squares = segment.per_unit(share) * np.square(self.mixed_rows(theta, name))
            variance += segment.x.squares(squares, columns)
        return np.sqrt(variance)
