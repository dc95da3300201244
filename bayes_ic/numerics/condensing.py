"""A few weighted points that stand for many, in sums of a smooth function: their Gauss rule."""

import math

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics.caching import jit


@jit(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _lanczos(points: Array, roots: Array, matrices: Array) -> None:
    """Fill the lower half of each row's Jacobi matrix. ``roots`` are those of the weights."""
    count = matrices.shape[1]
    for row in range(len(points)):
        x, now = points[row], roots[row % len(roots)].copy()
        before, link = np.zeros(len(x)), 0.0
        centre = 0.0
        for i in range(len(x)):
            centre += x[i] * now[i] * now[i]
        for k in range(count):
            matrices[row, k, k] = centre
            if k + 1 == count:
                break
            size, moment = 0.0, 0.0
            for i in range(len(x)):
                before[i] = (x[i] - centre) * now[i] - link * before[i]
                size += before[i] * before[i]
                moment += x[i] * before[i] * before[i]
            if not size > 1e-20:  # there are no more distinct points
                for rest in range(k + 1, count):
                    matrices[row, rest, rest] = centre
                break
            link, centre = math.sqrt(size), moment / size
            matrices[row, k + 1, k] = link
            for i in range(len(x)):
                before[i] *= 1 / link
            now, before = before, now


def condensed(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """For each row of finite points, ``count`` nodes and their weights, which are not negative.

    The rows may share their weights, or have a row of them each.
    """
    matrices, weights = np.zeros((len(points), count, count)), np.atleast_2d(weights)
    total = weights.sum(axis=1, keepdims=True)
    _lanczos(np.ascontiguousarray(points), np.sqrt(weights / total), matrices)
    nodes, vectors = np.linalg.eigh(matrices)
    return nodes, total * vectors[:, 0] ** 2
