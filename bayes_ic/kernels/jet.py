"""Vectors that carry their first and second derivatives through a formula.

A ``Jet`` holds n values, their Jacobian in P parameters, and a function that returns any weighted
sum of their n Hessians. Only such sums are ever needed, so memory is nP, never nP^2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.threads import PART, each, parts


class Derivatives(NamedTuple):
    """A scalar function at one point."""

    value: float
    gradient: Array
    hessian: Array


#: A log-likelihood as a function of the parameter vector.
type Objective = Callable[[Array], Derivatives]


def in_parts(build: Callable[[Rows], Objective], rows: Rows, size: int = PART) -> Objective:
    """A log-likelihood as the sum of those of parts of the rows, which threads share."""
    if len(rows) <= size:
        return build(rows)
    objectives = each(lambda part: build(rows.take(part)), parts(len(rows), size))

    def total(theta: Array) -> Derivatives:
        found = each(lambda objective: objective(theta), objectives)
        with np.errstate(invalid="ignore", over="ignore"):
            value, gradient, hessian = (np.sum(own, axis=0) for own in zip(*found, strict=True))
        return Derivatives(float(value), gradient, hessian)

    return total


def _flat(weights: Array) -> float:
    return 0.0


@dataclass(frozen=True, eq=False)
class Jet:
    """``value = f(u)``, elementwise, with ``first`` and ``second`` the derivatives of f.

    ``inner`` is the (P, n) Jacobian of u and ``bend(c)`` is the sum of c_i Hessian(u_i). Chains of
    elementwise functions thus cost no matrix work until they meet another Jet.
    """

    value: Array
    inner: Array
    bend: Callable[[Array], Any] = _flat
    first: Any = 1.0
    second: Any = None

    @classmethod
    def linear(cls, theta: Array, design: Array) -> "Jet":
        """``theta @ design``, for a (P, n) design."""
        return cls(theta @ design, design)

    @cached_property
    def jacobian(self) -> Array:
        plain = np.ndim(self.first) == 0 and self.first == 1.0
        return self.inner if plain else self.inner * self.first

    def curvature(self, weights: Array) -> Any:
        through = self.bend(weights * self.first)
        if self.second is None:
            return through
        return through + (self.inner * (weights * self.second)) @ self.inner.T

    def total(self, weights: Array) -> Derivatives:
        size = len(self.inner)
        hessian = np.zeros((size, size)) + self.curvature(weights)
        return Derivatives(
            float(weights @ self.value), self.inner @ (weights * self.first), hessian
        )

    def apply(self, value: Array, first: Any, second: Any = None) -> "Jet":
        """Compose with a function, given its value and derivatives at ``self.value``."""
        bent = None if self.second is None else first * self.second
        if second is not None:
            new = second * self.first * self.first
            bent = new if bent is None else bent + new
        return Jet(value, self.inner, self.bend, first * self.first, bent)

    @staticmethod
    def combine(
        jets: Sequence["Jet"],
        value: Array,
        first: Sequence[Any],
        second: dict[tuple[int, int], Any],
    ) -> "Jet":
        """A function of several Jets. ``second`` holds the upper triangle, less its zeros."""

        def bend(weights: Array) -> Any:
            total = sum(jet.curvature(weights * d) for jet, d in zip(jets, first, strict=True))
            for (i, j), d in second.items():
                scale = weights * d * jets[i].first * jets[j].first
                block = (jets[i].inner * scale) @ jets[j].inner.T
                total = total + (block if i == j else block + block.T)
            return total

        inner = jets[0].inner * (first[0] * jets[0].first)
        for jet, d in zip(jets[1:], first[1:], strict=True):
            inner += jet.inner * (d * jet.first)
        return Jet(value, inner, bend)

    def through(self, matrix: Any) -> "Jet":
        """``matrix @ self``, for a dense or sparse matrix."""
        inner = np.ascontiguousarray((matrix @ self.jacobian.T).T)
        return Jet(matrix @ self.value, inner, lambda weights: self.curvature(weights @ matrix))

    def __getitem__(self, index: Array) -> "Jet":
        def bend(weights: Array) -> Any:
            return self.curvature(np.bincount(index, weights, len(self.value)))

        return Jet(self.value[index], np.take(self.jacobian, index, axis=1), bend)

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Jet.combine((self, other), self.value + other.value, (1.0, 1.0), {})
        return Jet(self.value + other, self.inner, self.bend, self.first, self.second)

    def __mul__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            a, b = self.value, other.value
            return Jet.combine((self, other), a * b, (b, a), {(0, 1): 1.0})
        return self.apply(self.value * other, other)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> "Jet":
        x = self.value
        match ufunc.__name__:
            case "add" | "multiply":
                other = inputs[0] if inputs[1] is self else inputs[1]
                return self + other if ufunc is np.add else self * other
            case "subtract":
                return self - inputs[1] if inputs[0] is self else -self + inputs[0]
            case "exp" | "expm1":
                power = np.exp(x)
                return self.apply(power if ufunc is np.exp else ufunc(x), power, power)
            case "log" | "log1p":
                slope = 1 / (x if ufunc is np.log else 1 + x)
                return self.apply(ufunc(x), slope, -slope * slope)
        return NotImplemented
