"""The parameters that a user sees, as functions of those that are estimated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from bayes_ic.arrays import Array
from bayes_ic.numerics.matrices import Matrix, dense
from bayes_ic.records import record

#: Among a row's weights, the name of a number that is added as it is.
CONSTANT = "(constant)"
#: The most entries in a matrix that is written out.
_DENSE = 4_000_000


@dataclass(frozen=True)
class Reported:
    """One row of a table: ``offset`` plus a weighted sum of parameters, on an unbounded scale."""

    name: str
    #: By block, the weights of its first parameters, or a dict of some by their places.
    weights: Mapping[str, Any]
    offset: float = 0.0
    #: Whether that is the log of what is reported, or else its log odds.
    positive: bool = False
    share: bool = False

    def prefixed(self, prefix: str) -> "Reported":
        weights = {prefix * (name != CONSTANT) + name: own for name, own in self.weights.items()}
        return replace(self, name=prefix + self.name, weights=weights)


def single(at: int, weight: float = 1.0) -> dict[int, float]:
    """The weights that read one parameter of a block."""
    return {at: weight}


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

    The matrix may be narrower than theta, and then reads its first coordinates. For the
    baselines of very many strata it is sparse.
    """

    names: list[str]
    matrix: Matrix
    offset: Array
    positive: Array
    share: Array | bool = False

    @classmethod
    def of(cls, rows: Sequence[Reported], places: Mapping[str, slice]) -> "ReportedTable":
        used = {block for row in rows for block in row.weights} - {CONSTANT}
        width = max((places[block].stop for block in used), default=0)
        entries = [
            (line, places[block].start + at, weight)
            for line, row in enumerate(rows)
            for block, own in row.weights.items()
            if block in used
            for at, weight in (own.items() if isinstance(own, dict) else enumerate(own))
            if weight
        ]
        lines, columns, weights = np.reshape(entries, (-1, 3)).T
        where = lines.astype(int), columns.astype(int)
        matrix = sparse.csr_array((weights, where), (len(rows), width))
        matrix = matrix if len(rows) * width > _DENSE else matrix.toarray()
        offset = np.array([row.offset + row.weights.get(CONSTANT, 0.0) for row in rows], float)
        positive = np.array([row.positive for row in rows], bool)
        share = np.array([row.share for row in rows], bool)
        return cls([row.name for row in rows], matrix, offset, positive, share)

    @classmethod
    def empty(cls) -> "ReportedTable":
        return cls.of([], {})

    def take(self, names: Sequence[str]) -> "ReportedTable":
        rows = [self.names.index(name) for name in names]
        parts = self.offset, self.positive, self.share | np.zeros_like(self.positive)
        return ReportedTable(list(names), dense(self.matrix[rows]), *(own[rows] for own in parts))

    @property
    def bounded(self) -> Array:
        return np.asarray(self.positive | self.share)

    def slope(self, natural: Array) -> Array:
        """That of the reported values in the unconstrained ones."""
        with np.errstate(over="ignore"):
            share = np.where(self.share, natural * (1 - natural), 1.0)
        return np.where(self.positive, natural, share)

    def unconstrained(self, theta: Array) -> Array:
        flat = theta.reshape(-1, theta.shape[-1]) if theta.ndim > 2 else theta
        found = flat[..., : self.matrix.shape[1]] @ self.matrix.T + self.offset
        return np.asarray(found.reshape(*theta.shape[:-1], len(self.names)))

    def natural(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.where(
                self.positive, np.exp(values), np.where(self.share, special.expit(values), values)
            )

    def __call__(self, theta: Array) -> Array:
        return self.natural(self.unconstrained(theta))
