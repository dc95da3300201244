"""The information matrix of a step baseline, and solving with it.

In the baseline's values at its nodes, each row links at most two of them. The matrix is thus a
weighted graph with a diagonal, bordered by the coefficients. No rows-by-nodes array ever exists.
"""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from bayes_ic.arrays import Array

#: Up to this many nodes the matrix is factorised; above, it is solved by conjugate gradients.
DENSE = 1200


@numba.njit(cache=True, nogil=True)
def _listed_edges(total: Array) -> tuple[Array, Array, Array]:
    """The non-zero entries below the diagonal."""
    count, most = 0, np.count_nonzero(total)
    low, high, weight = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    for row in range(len(total)):
        for column in range(row):
            if total[row, column] != 0:
                low[count], high[count], weight[count] = column, row, total[row, column]
                count += 1
    return low[:count], high[:count], weight[:count]


@numba.njit(cache=True, nogil=True)
def _merged_edges(low: Array, high: Array, weight: Array, number: Array, size: int) -> Array:
    total = np.zeros((size, size))
    for at in range(len(low)):
        total[number[high[at]], number[low[at]]] += weight[at]
    return total


@dataclass(frozen=True)
class System:
    """sum of weight * (v[high] - v[low])^2 + diagonal * v^2 + 2 v'cross b + b'corner b.

    Anchors have v = 0.
    """

    low: Array
    high: Array
    weight: Array
    diagonal: Array
    cross: Array
    corner: Array
    anchor: Array

    def merged(self, keep: Array) -> "System":
        """Tie each node that is not kept to the one before it."""
        first, number = np.flatnonzero(keep), (np.cumsum(keep) - 1).astype(np.int32)
        if len(first) ** 2 < 30 * len(self.low) and len(first) < 3000:
            total = _merged_edges(self.low, self.high, self.weight, number, len(first))
            low, high, weight = _listed_edges(total)
        else:
            low, high = number[self.low], number[self.high]
            apart = low != high
            low, high, weight = low[apart], high[apart], self.weight[apart]
        diagonal, cross = (np.add.reduceat(part, first) for part in (self.diagonal, self.cross))
        edges = low.astype(np.int32), high.astype(np.int32), weight
        return System(*edges, diagonal, cross, self.corner, self.anchor[first])

    def times(self, values: Array) -> Array:
        """The baseline's block times a vector."""
        flow, size = self.weight * (values[self.high] - values[self.low]), len(values)
        spread = np.bincount(self.high, flow, size) - np.bincount(self.low, flow, size)
        return spread + self.diagonal * values

    @cached_property
    def _degree(self) -> Array:
        size = len(self.anchor)
        return np.bincount(self.high, self.weight, size) + np.bincount(self.low, self.weight, size)

    @cached_property
    def _free(self) -> Array:
        return np.flatnonzero(~self.anchor)

    def _main(self, ridge: float) -> Array:
        scale = self._degree + np.abs(self.diagonal)
        return (self._degree + self.diagonal + ridge * np.where(scale > 0, scale, 1.0))[self._free]

    @cached_property
    def _factor(self) -> Array:
        size = len(self.anchor)
        total = _merged_edges(
            self.low, self.high, self.weight, np.arange(size, dtype=np.int32), size
        )
        # Usually the first node is the only anchor, and a slice is far quicker than a selection.
        total = (
            total[1:, 1:] if len(self._free) == size - 1 else total[np.ix_(self._free, self._free)]
        )
        for ridge in (1e-13, *10.0 ** np.arange(-9, 2)):  # the likelihood need not be concave
            matrix = np.negative(total).T
            np.fill_diagonal(matrix, self._main(ridge))
            factor, failed = lapack.dpotrf(matrix, clean=False, overwrite_a=True)
            if not failed:
                return np.asarray(factor)
        raise np.linalg.LinAlgError("The information matrix is not finite.")

    @cached_property
    def _sparse(self) -> tuple[sparse.csr_array, Array]:
        size, free = len(self.anchor), self._free
        edges = sparse.csr_array((self.weight, (self.high, self.low)), (size, size))[free][:, free]
        for ridge in (1e-15, *10.0 ** np.arange(-9, 2)):
            bands = np.array([self._main(ridge), np.append(-edges.diagonal(-1), 0.0)])
            factor, failed = lapack.dpbtrf(bands, lower=True)
            if not failed:
                return (sparse.diags_array(bands[0]) - edges - edges.T).tocsr(), factor
        raise np.linalg.LinAlgError("The information matrix is not finite.")

    def solve(self, right: Array) -> Array:
        """Solve with the baseline's block, for each column of ``right``."""
        found = np.zeros(right.shape)
        if not len(self._free) or not right.shape[1]:
            return found
        if len(self._free) <= DENSE:
            found[self._free] = lapack.dpotrs(self._factor, right[self._free])[0]
        else:
            found[self._free] = _conjugate_gradients(*self._sparse, right[self._free])
        return found

    @cached_property
    def drift(self) -> Array:
        """How the best baseline moves with each coefficient."""
        return -self.solve(self.cross)

    @property
    def profile(self) -> Array:
        """The information on the coefficients with the baseline maximised out."""
        return self.corner + self.cross.T @ self.drift


def _conjugate_gradients(matrix: sparse.csr_array, bands: Array, right: Array) -> Array:
    """Preconditioned by the three central bands, which are the whole matrix for exact times."""

    def dot(first: Array, second: Array) -> Array:
        return np.einsum("ij,ij->j", first, second)

    def precondition(values: Array) -> Array:
        return np.ascontiguousarray(
            linalg.cho_solve_banded((bands, True), values, check_finite=False)
        )

    found, residual = np.zeros(right.shape), right.copy()
    direction = precondition(residual)
    size = first = dot(residual, direction)
    for _ in range(2000):
        moved = matrix @ direction
        curvature = dot(direction, moved)
        going = (size > 1e-17 * first) & (curvature > 0)
        if not going.any():
            break
        step = np.where(going, size, 0.0) / np.where(going, curvature, 1.0)
        found += step * direction
        residual -= step * moved
        smoothed = precondition(residual)
        size, previous = dot(residual, smoothed), size
        direction = smoothed + direction * (
            np.where(going, size, 0.0) / np.where(going, previous, 1.0)
        )
    return found
