"""The parameters that a user sees, as functions of those that are estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.records import record

#: Among a row's weights, the name of a number that is added as it is.
CONSTANT = "(constant)"


@dataclass(frozen=True)
class Reported:
    """One row of a table: ``offset`` plus a weighted sum of parameters, on an unbounded scale."""

    name: str
    #: By block, the weights of its first parameters.
    weights: Mapping[str, Any]
    offset: float = 0.0
    #: Whether that is the log of what is reported, or else its log odds.
    positive: bool = False
    share: bool = False

    def prefixed(self, prefix: str) -> "Reported":
        weights = {prefix * (name != CONSTANT) + name: own for name, own in self.weights.items()}
        return replace(self, name=prefix + self.name, weights=weights)


def single(at: int, weight: float = 1.0) -> Array:
    """The weights that read one parameter of a block."""
    return np.append(np.zeros(at), weight)


def each_of(
    block: str, names: Sequence[str], factor: Any = 1.0, offset: float = 0.0, positive: bool = False
) -> list[Reported]:
    """A row for each parameter of a block."""
    factors = np.broadcast_to(factor, len(names))
    return [
        Reported(name, {block: single(at, factors[at])}, offset, positive)
        for at, name in enumerate(names)
    ]


def scale(name: str) -> Reported:
    """A positive parameter that is a block of its own, and is held as its log."""
    return Reported(name, {name: [1.0]}, positive=True)


@record("reported", "names", "matrix", "offset", "positive", "share")
@dataclass(frozen=True)
class ReportedTable:
    """``matrix @ theta + offset``, or its exp or expit where ``positive`` or ``share``.

    The matrix may be narrower than theta, and then reads its first coordinates.
    """

    names: list[str]
    matrix: Array
    offset: Array
    positive: Array
    share: Array | bool = False

    @classmethod
    def of(cls, rows: Sequence[Reported], places: Mapping[str, slice]) -> "ReportedTable":
        used = {block for row in rows for block in row.weights} - {CONSTANT}
        width = max((places[block].stop for block in used), default=0)
        matrix = np.zeros((len(rows), width))
        for line, row in zip(matrix, rows, strict=True):
            for block, weights in row.weights.items():
                if block in used:
                    line[places[block]][: len(weights)] = weights
        offset = np.array([row.offset + row.weights.get(CONSTANT, 0.0) for row in rows], float)
        positive = np.array([row.positive for row in rows], bool)
        share = np.array([row.share for row in rows], bool)
        return cls([row.name for row in rows], matrix, offset, positive, share)

    @classmethod
    def empty(cls) -> "ReportedTable":
        return cls.of([], {})

    def take(self, names: Sequence[str]) -> "ReportedTable":
        rows = [self.names.index(name) for name in names]
        parts = self.matrix, self.offset, self.positive, self.share | np.zeros_like(self.positive)
        return ReportedTable(list(names), *(own[rows] for own in parts))

    @property
    def bounded(self) -> Array:
        return np.asarray(self.positive | self.share)

    def slope(self, natural: Array) -> Array:
        """That of the reported values in the unconstrained ones."""
        with np.errstate(over="ignore"):
            share = np.where(self.share, natural * (1 - natural), 1.0)
        return np.where(self.positive, natural, share)

    def unconstrained(self, theta: Array) -> Array:
        return theta[..., : self.matrix.shape[1]] @ self.matrix.T + self.offset

    def natural(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.where(
                self.positive, np.exp(values), np.where(self.share, special.expit(values), values)
            )

    def __call__(self, theta: Array) -> Array:
        return self.natural(self.unconstrained(theta))
