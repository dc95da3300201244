"""The operations that a formula may use, so that one formula serves every way of computing it.

A formula uses arithmetic, ``exp``, ``expm1``, ``log`` and ``log1p`` from ``ops.xp``, and the
methods of ``Ops``. With ``ARRAYS``, every value has a first axis for the draws of the parameters.
``JETS`` (for the fitters), ``TAPES`` (for NUTS) and ``GRAPH`` (for PyMC) take one parameter vector,
and all their values are vectors.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.numerics.chains import Chain, Chained
from bayes_ic.numerics.jet import Gathered, Jet, Mapped, Summed
from bayes_ic.numerics.matrices import Indicators, Matrix, dense


class Ops(ABC):
    xp: Any = np
    #: Whether formulas are recorded to be run later, so that they cannot branch on a value.
    symbolic = False

    def fixed(self, value: Any) -> Any:
        """Mark a value that the answer does not depend on, so that it is not differentiated."""
        return value

    @abstractmethod
    def take(self, values: Any, index: Array) -> Any:
        """``values[index]``."""

    def gather(self, values: Any, index: Array) -> Any:
        """The same, for values that are as many as rows, and depend on few parameters."""
        return self.take(values, index)

    @abstractmethod
    def chained(self, chain: Chain, inputs: list[Any]) -> Any:
        """The log of each of a chain's products of matrices."""

    @abstractmethod
    def dot(self, matrix: Matrix, values: Any) -> Any:
        """``matrix @ values``."""

    @abstractmethod
    def sum_by(self, values: Any, owner: Array, count: int) -> Any:
        """The sum of the values that belong to each of ``count`` owners."""

    @abstractmethod
    def sum_before(self, values: Any, length: int) -> Any:
        """The sum of the earlier values, starting anew after every ``length`` of them."""

    @abstractmethod
    def combined(self, weights: Any, values: Any) -> Any:
        """``weights`` times a matrix whose rows lie end to end in ``values``, likewise laid out."""

    def softmax(self, logs: Any) -> Any:
        """Weights that add up to 1, from their logs."""
        raw = self.xp.exp(logs - self.fixed(logs.max(axis=-1, keepdims=True)))
        return raw / raw.sum(axis=-1, keepdims=True)

    def softplus(self, x: Any) -> Any:
        """log(1 + e^x)."""
        return np.maximum(x, 0.0) + np.log1p(np.exp(-abs(x)))

    def log_chance(self, x: Any) -> Any:
        """log(1 - e^-x): the log chance of an event while the cumulative hazard rises by x."""
        return np.log(-np.expm1(-x))

    def exprel(self, x: Any) -> Any:
        """(e^x - 1) / x."""
        x = x + 1e-300  # without a gradient to take, only an exact zero needs care
        return np.expm1(x) / x

    def gammaln(self, x: Any) -> Any:
        return special.gammaln(x)

    def log_normal_tail(self, z: Any) -> Any:
        """The log of the standard normal survival function."""
        return special.log_ndtr(-z)


class ArrayOps(Ops):
    def take(self, values: Array, index: Array) -> Array:
        """An index of three axes is (draws, subjects, times), and any of them may broadcast."""
        if index.ndim < 3:
            return np.take(values, index, axis=1)
        if len(index) == 1:
            return np.take(values, index[0], axis=1)
        return np.asarray(values[np.arange(len(values))[:, None, None], index])

    def chained(self, chain: Chain, inputs: list[Any]) -> Array:
        draws = np.broadcast_shapes((1,), *(np.shape(own)[:-1] for own in inputs))
        return np.array([chain.values(x) for x in chain.joined(inputs, draws)])

    def dot(self, matrix: Matrix, values: Array) -> Array:
        return np.asarray(values @ matrix.T)

    def sum_by(self, values: Array, owner: Array, count: int) -> Array:
        if np.ndim(values) == 0:  # there are none, or none has accrued
            return np.zeros(1)
        return np.asarray(Indicators(owner, count).transposed(np.ones(len(owner))) @ values.T).T

    def sum_before(self, values: Array, length: int) -> Array:
        runs = values.reshape(len(values), -1, length)
        found = np.zeros(runs.shape)
        np.cumsum(runs[..., :-1], axis=-1, out=found[..., 1:])
        return found.reshape(values.shape)

    def combined(self, weights: Array, values: Array) -> Array:
        rows = values.reshape(len(values), weights.shape[1], -1)
        return (weights @ rows).reshape(len(values), -1)


class JetOps(Ops):
    def take(self, values: Jet, index: Array) -> Jet:
        size = len(values.value)
        found = values.value if size == 1 else values.value.take(index)  # one value broadcasts
        return Mapped(found, Indicators(index, size), values)

    def gather(self, values: Jet, index: Array) -> Jet:
        return Gathered(values, index)

    def chained(self, chain: Chain, inputs: list[Any]) -> Jet:
        return Chained(chain, inputs)

    def dot(self, matrix: Matrix, values: Jet) -> Jet:
        return Mapped(matrix @ values.value, dense(matrix), values)

    def sum_by(self, values: Any, owner: Array, count: int) -> Any:
        if isinstance(values, Jet):
            return Summed(values, Indicators(owner, count))
        return np.bincount(owner, values, count) if np.ndim(values) else 0.0

    def sum_before(self, values: Jet, length: int) -> Jet:
        runs = len(values.value) // length
        return self.dot(np.kron(np.eye(runs), np.tri(length, k=-1)), values)

    def combined(self, weights: Array, values: Jet) -> Jet:
        return self.dot(np.kron(weights, np.eye(len(values.value) // weights.shape[1])), values)

    def softmax(self, logs: Jet) -> Jet:
        weights = super().softmax(logs.value)
        centring = np.eye(len(weights)) - weights

        def curvature(pull: Array) -> Array:
            return (centring.T * (weights * (pull - pull @ weights))) @ centring

        return Mapped(weights, centring * weights[:, None], logs, curvature)

    def softplus(self, x: Jet) -> Jet:
        small = np.exp(-abs(x.value))
        share = 1 / (1 + small)
        slope = np.where(x.value > 0, share, small * share)
        return x.apply(np.maximum(x.value, 0.0) + np.log1p(small), slope, small * share * share)

    def log_chance(self, x: Jet) -> Jet:
        return x.apply(*log_chance_expansion(x.value))

    def exprel(self, x: Jet) -> Jet:
        """Its kth derivative is the integral of u^k e^(xu) over (0, 1)."""
        z, power = x.value, np.exp(x.value)
        value, small = super().exprel(z), abs(z) < 0.1
        second_series = np.polynomial.polynomial.polyval(z, _SECOND_MOMENT)
        first = np.where(small, (power - z * second_series) / 2, (power - value) / z)
        return x.apply(value, first, np.where(small, second_series, (power - 2 * first) / z))


def log_chance_expansion(x: Array) -> tuple[Array, Array, Array]:
    """log(1 - e^-x), and its first two derivatives."""
    chance = -np.expm1(-x)
    odds = np.exp(-x) / chance
    return np.log(chance), odds, -odds / chance


def exprel2(ops: Ops, x: Any) -> Any:
    """(e^x - 1 - x) / x^2, by its series near 0. Not for Jets."""
    small = abs(x) < 2e-2
    safe = ops.xp.where(small, 1.0, x)
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))
    return ops.xp.where(small, series, (ops.xp.expm1(safe) - safe) / (safe * safe))


_SECOND_MOMENT = 1 / (special.factorial(np.arange(10)) * np.arange(3, 13))
ARRAYS, JETS = ArrayOps(), JetOps()
