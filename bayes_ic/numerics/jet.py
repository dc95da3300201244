"""Vectors that remember how they were computed, so that their derivatives can be found.

A formula written for arrays runs on Jets unchanged. Each elementwise step keeps its own first and
second partial derivatives, and ``chain_rule`` puts them together. The steps that are not
elementwise are linear: ``Mapped`` and ``Gathered`` look up or multiply by a matrix, and ``Summed``
adds up runs. An ``Opaque`` step brings its own derivatives.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics.matrices import Indicators, Matrix

_clock = itertools.count()


class Jet:
    """``order`` puts every Jet after those that it was made from."""

    def __init__(self, value: Array) -> None:
        self.value, self.order = value, next(_clock)

    def apply(self, value: Array, first: Any, second: Any = None) -> "Jet":
        """Compose with a function, given its value and two derivatives at ``self.value``."""
        return Elementwise(
            value, [(self, first)], [] if second is None else [(self, self, second / 2)]
        )

    def __neg__(self) -> "Jet":
        return self.apply(-self.value, -1.0)

    def __add__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Elementwise(self.value + other.value, [(self, 1.0), (other, 1.0)])
        return self.apply(self.value + other, 1.0)

    def __sub__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            return Elementwise(self.value - other.value, [(self, 1.0), (other, -1.0)])
        return self.apply(self.value - other, 1.0)

    def __rsub__(self, other: Any) -> "Jet":
        return self.apply(other - self.value, -1.0)

    def __mul__(self, other: Any) -> "Jet":
        if isinstance(other, Jet):
            a, b = self.value, other.value
            return Elementwise(a * b, [(self, b), (other, a)], [(self, other, 1.0)])
        return self.apply(self.value * other, other)

    def __truediv__(self, other: Any) -> "Jet":
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Jet":
        inverse = 1 / self.value
        value = other * inverse
        return self.apply(value, -value * inverse, 2 * value * inverse * inverse)

    __radd__ = __add__
    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> "Jet":
        """NumPy's functions of a Jet, and its operators with an array on the left."""
        x = self.value
        match ufunc.__name__:
            case "exp" | "expm1":
                power = np.exp(x)
                return self.apply(power if ufunc is np.exp else ufunc(x), power, power)
            case "log" | "log1p":
                slope = 1 / (x if ufunc is np.log else 1 + x)
                return self.apply(ufunc(x), slope, -slope * slope)
            case name if name in _REFLECTED and not isinstance(inputs[0], Jet):
                return _REFLECTED[name](self, inputs[0])
        return NotImplemented


_REFLECTED = {
    "add": Jet.__radd__,
    "subtract": Jet.__rsub__,
    "multiply": Jet.__rmul__,
    "divide": Jet.__rtruediv__,
}


class Elementwise(Jet):
    """A function of other Jets, given by the terms of its Taylor series.

    ``linear`` holds (a, c) for each term c da, and ``quadratic`` (a, b, c) for each c da db.
    An elementwise Jet that has a quadratic term must also have a linear one.
    """

    def __init__(
        self,
        value: Array,
        linear: Sequence[tuple[Jet, Any]],
        quadratic: Sequence[tuple[Jet, Jet, Any]] = (),
    ) -> None:
        super().__init__(value)
        self.linear, self.quadratic = linear, quadratic


class Variable(Jet):
    """A block of the parameter vector."""

    def __init__(self, theta: Array, place: slice) -> None:
        super().__init__(theta[place])
        self.place = place


class Mapped(Jet):
    """A function of a short Jet, whose Jacobian is ``matrix``.

    If the function is not linear, ``curvature(w)`` is the sum of w_i times the Hessian of value i.
    """

    def __init__(
        self,
        value: Array,
        matrix: Matrix,
        source: Jet,
        curvature: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(value)
        self.matrix, self.source, self.curvature = matrix, source, curvature


class Gathered(Jet):
    """Values looked up in a Jet that is long itself, but depends on few parameters."""

    def __init__(self, source: Jet, index: Array) -> None:
        super().__init__(source.value.take(index))
        self.source, self.index = source, index


class Opaque(Jet, ABC):
    """A function of long Jets, whose Hessian in them is too large to write out."""

    def __init__(self, value: Array, sources: list[Jet]) -> None:
        super().__init__(value)
        self.sources = sources

    @abstractmethod
    def jacobians(self) -> list[Matrix]:
        """In each of the sources."""

    @abstractmethod
    def pulled(
        self, weights: Array, jacobians: dict[Jet, dict[Any, Matrix]], size: int
    ) -> tuple[list[Array], Array]:
        """The weighted sum's slopes in the sources, and its quadratic terms in the parameters.

        ``jacobians`` are those of the sources, by ``Variable``.
        """


class Summed(Jet):
    """The sums of a long Jet's values, by their ``owners``."""

    def __init__(self, source: Jet, owners: Indicators) -> None:
        values = np.broadcast_to(source.value, len(owners.column))
        super().__init__(np.bincount(owners.column, values, owners.size))
        self.source, self.owners = source, owners
