"""The information matrix of a step baseline, and solving with it.

In the baseline's values at its nodes, each row links at most two of them. The matrix is thus a
weighted graph with a diagonal, bordered by the coefficients. No rows-by-nodes array ever exists.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from bayes_ic.arrays import Array
from bayes_ic.npmle.support import numbered
from bayes_ic.numerics.caching import LightKernel
from bayes_ic.records import record, require

#: The matrix is factorised up to this many nodes, or if it is a band that costs about as much.
#: Otherwise it is solved by conjugate gradients.
DENSE = 1200


@LightKernel
def listed_edges(total: Array) -> tuple[Array, Array, Array]:
    """The non-zero entries above the diagonal."""
    count, most = 0, len(total) * (len(total) - 1) // 2
    low, high, weight = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    for row in range(len(total)):
        for column in range(row + 1, len(total)):
            if total[row, column] != 0:
                low[count], high[count], weight[count] = row, column, total[row, column]
                count += 1
    return low[:count], high[:count], weight[:count]


@LightKernel
def merged_edges(low: Array, high: Array, weight: Array, number: Array, size: int) -> Array:
    total = np.zeros((size, size))
    for at in range(len(low)):
        if high[at] > low[at]:
            total[number[low[at]], number[high[at]]] += weight[at]
    return total


@LightKernel
def _renumbered(
    low: Array, high: Array, weight: Array, number: Array
) -> tuple[Array, Array, Array]:
    """The edges whose ends are both numbered, and still apart."""
    lows, highs, weights = np.empty_like(low), np.empty_like(high), np.empty_like(weight)
    count = 0
    for at in range(len(low)):
        lows[count], highs[count], weights[count] = number[low[at]], number[high[at]], weight[at]
        count += 0 <= lows[count] < highs[count]
    return lows[:count], highs[:count], weights[:count]


@LightKernel
def _lower(low: Array, high: Array, weight: Array, main: Array, bands: int) -> Array:
    """The matrix in LAPACK's layout: as so many bands, or if that is 0, as a triangle."""
    found = np.zeros((len(main), bands or len(main)))
    for at in range(len(low)):
        found[low[at], high[at] - low[at] if bands else high[at]] -= weight[at]
    for node in range(len(main)):
        found[node, 0 if bands else node] = main[node]
    return found.T


@LightKernel
def _flows(low: Array, high: Array, weight: Array, values: Array) -> Array:
    found = np.zeros(len(values))
    for at in range(len(low)):
        flow = weight[at] * (values[high[at]] - values[low[at]])
        found[high[at]] += flow
        found[low[at]] -= flow
    return found


@LightKernel
def _degrees(low: Array, high: Array, weight: Array, size: int) -> Array:
    found = np.zeros(size)
    for at in range(len(low)):
        found[high[at]] += weight[at]
        found[low[at]] += weight[at]
    return found


@record("step_information", "low", "high", "weight", "diagonal", "cross", "corner", "anchor")
@dataclass(frozen=True)
class StepInformation:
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

    def check_loaded(self) -> None:
        require(self.anchor.ndim == 1 and self.diagonal.shape == self.anchor.shape, "a diagonal")
        for ends in (self.low, self.high):
            require(ends.shape == self.weight.shape and ends.ndim == 1, "a list of edges")
            require((ends >= 0) & (ends < len(self.anchor)), "an index")

    def merged(self, keep: Array) -> "StepInformation":
        """Tie each node that is not kept to the one before it."""
        first, number = np.flatnonzero(keep), numbered(keep)
        if len(first) ** 2 < 4 * len(self.low) and len(first) < 3000:
            edges = listed_edges(merged_edges(self.low, self.high, self.weight, number, len(first)))
        else:
            edges = _renumbered(self.low, self.high, self.weight, number)
        diagonal, cross = (np.add.reduceat(part, first) for part in (self.diagonal, self.cross))
        low, high, weight = edges
        return StepInformation(low, high, weight, diagonal, cross, self.corner, self.anchor[first])

    def times(self, values: Array) -> Array:
        """The baseline's block times a vector."""
        return _flows(self.low, self.high, self.weight, values) + self.diagonal * values

    @cached_property
    def _degree(self) -> Array:
        return _degrees(self.low, self.high, self.weight, len(self.anchor))

    @cached_property
    def _free(self) -> Array:
        return np.flatnonzero(~self.anchor)

    def _main(self, ridge: float) -> Array:
        scale = self._degree + np.abs(self.diagonal)
        return (self._degree + self.diagonal + ridge * np.where(scale > 0, scale, 1.0))[self._free]

    @cached_property
    def _free_edges(self) -> tuple[tuple[Array, Array, Array], int]:
        """The edges among the free nodes, and the number of bands that hold them."""
        number = np.where(self.anchor, -1, numbered(~self.anchor))
        low, high, _ = edges = _renumbered(self.low, self.high, self.weight, number)
        return edges, 1 + int((high - low).max(initial=0))

    @cached_property
    def _is_small(self) -> bool:
        size, bands = len(self._free), self._free_edges[1]
        # With no more than the central bands, conjugate gradients end at their first step.
        return size <= DENSE or (bands > 2 and size * bands <= min(DENSE**3 / bands, 2e7))

    @cached_property
    def _cholesky(self) -> tuple[Array, bool]:
        """Cholesky's factor, and whether it is stored as a band: it is if no interval is long."""
        (low, high, weight), bands = self._free_edges
        if 2 * bands >= len(self._free):
            bands = 0
        factorise = lapack.dpbtrf if bands else lapack.dpotrf
        # A ridge distorts the answer by its size times the square of the number of nodes.
        least = 1e-13 if len(self._free) <= DENSE else 1e-15
        for ridge in (least, *10.0 ** np.arange(-9, 2)):  # the likelihood need not be concave
            factor, failed = factorise(
                _lower(low, high, weight, self._main(ridge), bands), lower=True
            )
            if not failed:
                return factor, bands > 0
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
        if self._is_small:
            factor, banded = self._cholesky
            substitute = lapack.dpbtrs if banded else lapack.dpotrs
            found[self._free] = substitute(factor, right[self._free], lower=True)[0]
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
        inertia = np.where(going, size, 0.0) / np.where(going, previous, 1.0)
        direction = smoothed + inertia * direction
    return found
