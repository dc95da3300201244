"""Dense, sparse and patterned matrices, and the products that the chain rule needs of them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.numerics.caching import jit

#: Two indicator matrices have a sparse product if a dense one would hold more numbers than this.
_DENSE = 1 << 16
#: Up to this many numbers, writing a matrix out is quicker than building a sparse one.
_SMALL = 1 << 13


class Indicators(NamedTuple):
    """A matrix of ``size`` columns whose row i has a single 1, in the column ``column[i]``."""

    column: Array
    size: int

    def transposed(self, weights: Array) -> sparse.csc_array:
        count = len(self.column)
        return sparse.csc_array((weights, self.column, np.arange(count + 1)), (self.size, count))


class Runs(NamedTuple):
    """A matrix of ``size`` columns whose row i holds ``values[i]``, from ``column[i]`` on."""

    column: Array
    values: Array
    size: int

    @classmethod
    def of(cls, matrix: "Matrix") -> "Runs":
        if isinstance(matrix, Runs):
            return matrix
        if isinstance(matrix, Indicators):
            column = matrix.column.astype(np.intp, copy=False)
            return cls(column, np.ones((len(column), 1)), matrix.size)
        values = np.ascontiguousarray(dense(matrix), float)
        return cls(np.zeros(len(values), np.intp), values, values.shape[1])

    def scaled(self, weights: Array) -> sparse.csr_array:
        count, width = self.values.shape
        columns = (self.column[:, None] + np.arange(width)).ravel()
        arrays = (self.values * weights[:, None]).ravel(), columns, np.arange(count + 1) * width
        return sparse.csr_array(arrays, (count, self.size))


#: A NumPy array, a SciPy sparse array, ``Indicators`` or ``Runs``.
type Matrix = Any


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def block_diagonal(blocks: Array) -> sparse.csr_array:
    """From square blocks of one size, along the first axis."""
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def inverse_root(matrices: Array, diagonal: Array) -> tuple[Array, Array]:
    """R for which R R' inverts each symmetric matrix, and is huge where that is singular.

    Also the eigenvalue of each column of R, on the scale that makes ``diagonal`` 1.
    """
    scale = np.sqrt(np.maximum(np.abs(diagonal), 1e-12))[..., None]
    values, vectors = np.linalg.eigh(matrices / (scale * scale.mT))
    root = vectors / np.sqrt(np.maximum(values, 1e-15))[..., None, :] / scale
    return root, values


def column_sums(matrix: Matrix, weights: Array) -> Array:
    """A' w."""
    if isinstance(matrix, Runs):
        return np.asarray(_runs_product(Runs.of(weights[:, None]), np.ones(1), matrix)[0])
    if not isinstance(matrix, Indicators):
        return np.asarray(weights @ matrix)
    if matrix.size == 1:
        return weights.sum(keepdims=True)
    return np.bincount(matrix.column, weights, matrix.size)


@jit(nogil=True)
def _add_products(
    row: Array, left: Array, weights: Array, column: Array, right: Array, found: Array
) -> None:
    for i in range(len(weights)):
        for j in range(left.shape[1]):
            scaled, at = weights[i] * left[i, j], np.uint64(row[i] + j)
            for k in range(right.shape[1]):
                found[at, np.uint64(column[i] + k)] += scaled * right[i, k]


def _runs_product(first: Runs, weights: Array, second: Runs) -> Matrix:
    count = len(first.column)
    weights = weights if weights.shape == (count,) else np.full(count, weights)
    if first.size * second.size > 16 * _DENSE:
        return first.scaled(weights).T @ second.scaled(np.ones(1))
    found = np.zeros((first.size, second.size))
    _add_products(first.column, first.values, weights, second.column, second.values, found)
    return found


def weighted_product(first: Matrix, weights: Array, second: Matrix) -> Matrix:
    """A' diag(w) B."""
    if isinstance(first, Runs) or isinstance(second, Runs):
        return _runs_product(Runs.of(first), weights, Runs.of(second))
    if not isinstance(first, Indicators):
        if isinstance(second, Indicators):
            return weighted_product(second, weights, first).T
        return (first.T * weights) @ second
    if first.size == 1:
        return column_sums(second, weights)[None]
    if not isinstance(second, Indicators):
        if first.size * len(weights) <= _SMALL:
            return scaled_product(weights, first, None).T @ second
        return first.transposed(weights) @ second
    shape = first.size, second.size
    if second.size == 1:
        return column_sums(first, weights)[:, None]
    if first.size * second.size > _DENSE:
        return sparse.csr_array((weights, (first.column, second.column)), shape)
    cell = first.column * second.size + second.column
    return np.bincount(cell, weights, first.size * second.size).reshape(shape)


def scaled_product(weights: Array, first: Matrix, second: Matrix | None) -> Matrix:
    """diag(w) A B, where None stands for the identity."""
    if isinstance(first, Runs):
        return first.scaled(weights) if second is None else first.scaled(weights) @ second
    if not isinstance(first, Indicators):
        return (first if second is None else first @ second) * weights[:, None]
    if isinstance(second, np.ndarray):
        return second[first.column] * weights[:, None]
    if second is None and first.size * len(weights) <= _DENSE:
        return (first.column[:, None] == np.arange(first.size)) * weights[:, None]
    scaled = first.transposed(weights).T
    return scaled if second is None else scaled @ second


def concave(hessian: Array) -> Array:
    """Minus a Hessian, less any directions in which the function curves upwards."""
    values, vectors = np.linalg.eigh(-hessian)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
