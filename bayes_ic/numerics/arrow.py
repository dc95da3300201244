"""Symmetric matrices with a block for each stratum, and a border of parameters that all share.

Eliminating the blocks one by one leaves a small system in the shared parameters, so the work is in
proportion to the number of strata. To NumPy an ``Arrow`` is the matrix written out in full, and any
operation that would lose the pattern gives an ordinary array.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics.covariance import BlockCovariance
from bayes_ic.numerics.matrices import inverse_root

#: At a unit diagonal, an eigenvalue below minus this is not a rounded zero.
_ROUNDING = 1e-13
#: The most parameters for which the whole matrix is written out.
_WRITTEN_OUT = 2000


@dataclass(frozen=True, eq=False)
class Layout:
    """The places in theta of the shared parameters, and of the others: (strata, each one's)."""

    shared: Array
    own: Array

    @property
    def size(self) -> int:
        return self.shared.size + self.own.size

    def matches(self, other: "Layout") -> bool:
        return np.array_equal(self.shared, other.shared) and np.array_equal(self.own, other.own)

    def joined(self, shared: Array, own: Array) -> Array:
        """The two parts of a vector, or of a matrix's rows, in the order of theta."""
        found = np.empty((self.size, *shared.shape[1:]))
        found[self.shared], found[self.own] = shared, own
        return found


class _Root(NamedTuple):
    """The inverse of an arrow is B B' + C C', where B is made of the ``blocks``."""

    blocks: Array
    common: Array


@dataclass(frozen=True, eq=False)
class Arrow:
    layout: Layout
    #: (shared, shared), (strata, own, shared) and (strata, own, own).
    corner: Array
    border: Array
    blocks: Array

    __array_priority__ = 1.0  # so that an array on the left leaves the operation to this class

    @classmethod
    def zeros(cls, layout: Layout) -> "Arrow":
        shared, (strata, own) = len(layout.shared), layout.own.shape
        shapes = (shared, shared), (strata, own, shared), (strata, own, own)
        return cls(layout, *map(np.zeros, shapes))

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.corner, self.border, self.blocks

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.size, self.layout.size

    def __len__(self) -> int:
        return self.layout.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        shared, own = self.layout.shared, self.layout.own[..., None]
        found = np.zeros(self.shape, dtype)
        found[shared[:, None], shared] = self.corner
        found[own, shared] = found[shared, own] = self.border
        found[own, own.mT] = self.blocks
        return found

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Arrow) and self.layout.matches(other.layout):
            return Arrow(self.layout, *map(np.add, self.parts, other.parts))
        if isinstance(other, int) and other == 0:  # where ``sum`` starts
            return self
        return np.asarray(self) + np.asarray(other)

    def __mul__(self, other: Any) -> Any:
        if np.isscalar(other):
            return Arrow(self.layout, *(part * other for part in self.parts))
        return np.asarray(self) * np.asarray(other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __matmul__(self, other: Any) -> Array:
        other = np.asarray(other)
        columns = other[:, None] if other.ndim == 1 else other
        shared, own = columns[self.layout.shared], columns[self.layout.own]
        top = self.corner @ shared + np.tensordot(self.border, own, ((0, 1), (0, 1)))
        found = self.layout.joined(top, self.border @ shared + self.blocks @ own)
        return found.reshape(other.shape)

    def __rmatmul__(self, other: Array) -> Array:
        return (self @ other.T).T

    def diagonal(self) -> Array:
        return self.layout.joined(self.corner.diagonal(), self.blocks.diagonal(0, 1, 2))

    def plus_diagonal(self, values: Array) -> "Arrow":
        shared, own = values[self.layout.shared], values[self.layout.own]
        blocks = self.blocks + own[..., None] * np.eye(own.shape[1])
        return replace(self, corner=self.corner + np.diag(shared), blocks=blocks)

    def _reduced(self, roots: Array) -> tuple[Array, Array]:
        """From roots of the blocks' inverses: the Schur complement, and how the strata follow."""
        half = roots.mT @ self.border
        return self.corner - np.tensordot(half, half, ((0, 1), (0, 1))), -roots @ half

    def _completed(self, roots: Array, follows: Array, corner_root: Array) -> _Root:
        return _Root(roots, self.layout.joined(corner_root, follows @ corner_root))

    @cached_property
    def _cholesky(self) -> _Root | None:
        """None unless the matrix is positive definite."""
        try:
            with np.errstate(all="ignore"):
                roots = np.linalg.inv(np.linalg.cholesky(self.blocks).mT)
                rest, follows = self._reduced(roots)
                found = self._completed(roots, follows, np.linalg.inv(np.linalg.cholesky(rest).mT))
        except np.linalg.LinAlgError:
            return None
        return found if all(np.isfinite(part).all() for part in found) else None

    def log_determinant(self) -> float:
        """NaN unless the matrix is positive definite."""
        if (root := self._cholesky) is None:
            return np.nan
        corner = root.common[self.layout.shared].diagonal()
        return float(-2 * np.log(np.append(root.blocks.diagonal(0, 1, 2), corner)).sum())

    def solve(self, vector: Array) -> Array | None:
        """None unless the matrix is positive definite."""
        if (root := self._cholesky) is None:
            return None
        found, own = root.common @ (vector @ root.common), self.layout.own
        found[own] += (root.blocks @ (root.blocks.mT @ vector[own, None]))[..., 0]
        return np.asarray(found)

    def inverse_diagonal(self) -> Array | None:
        """None unless the matrix is positive definite."""
        if (root := self._cholesky) is None:
            return None
        found = (root.common**2).sum(axis=1)
        found[self.layout.own] += (root.blocks**2).sum(axis=2)
        return np.asarray(found)

    def inverse(self) -> BlockCovariance | None:
        """Huge where there is no information.

        If some curvature is negative, dense algebra tells better which parameters that touches, so
        the answer is None. A matrix that is too large for that has those directions held fixed.
        """
        roots, values = inverse_root(self.blocks, self.blocks.diagonal(0, 1, 2))
        rest, follows = self._reduced(roots * (values >= -_ROUNDING)[:, None])
        corner_root, shared = inverse_root(rest, self.corner.diagonal())
        if (np.append(values, shared) < -_ROUNDING).any() and len(self) <= _WRITTEN_OUT:
            return None
        common = self._completed(roots, follows, corner_root).common
        return BlockCovariance(self.layout.own, roots @ roots.mT, common, np.empty(0))

    def eigenvalue_range(self) -> tuple[float, float]:
        values, vectors = np.linalg.eigh(self.blocks)
        border = (vectors.mT @ self.border).reshape(values.size, -1)
        values = values.ravel()
        return _lowest(self.corner, border, values), -_lowest(-self.corner, border, -values)


def _lowest(corner: Array, border: Array, diagonal: Array) -> float:
    """The least eigenvalue where the blocks are diagonal: the most that can be taken off them."""
    high = float(min(diagonal.min(), np.linalg.eigvalsh(corner).min(initial=np.inf)))
    low, identity = high - float(np.linalg.norm(border)), np.eye(len(corner))
    for _ in range(60):
        if not low < (middle := (low + high) / 2) < high:
            break
        rest = corner - middle * identity - (border.T / (diagonal - middle)) @ border
        low, high = (middle, high) if np.linalg.eigvalsh(rest)[0] > 0 else (low, middle)
    return low


#: A symmetric NumPy array, or an ``Arrow``.
type Symmetric = Any


def plus_diagonal(matrix: Symmetric, values: Array) -> Symmetric:
    return matrix.plus_diagonal(values) if isinstance(matrix, Arrow) else matrix + np.diag(values)


def is_finite(matrix: Symmetric) -> bool:
    parts = matrix.parts if isinstance(matrix, Arrow) else [matrix]
    return all(np.isfinite(part).all() for part in parts)
