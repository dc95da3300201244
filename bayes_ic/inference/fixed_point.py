"""Iterating an EM-like map to its fixed point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array


@dataclass(frozen=True)
class FixedPoint:
    point: Array
    converged: bool
    iterations: int


def iterate(
    update: Callable[[Array], tuple[Array, float]],
    start: Array,
    distance: Callable[[Array, Array], float],
    tolerance: float,
    max_iter: int,
    accelerate: bool = True,
) -> FixedPoint:
    """Apply ``update`` until it moves less than ``tolerance``.

    ``update`` returns the next point and a merit of the one that it was given. With ``accelerate``,
    two steps are extrapolated (the squared iterative method), unless that lowers the merit.
    """
    point, count, reach = start, 0, 1.0
    while count < max_iter:
        first, merit = update(point)
        count += 1
        if not np.isfinite(merit):
            break
        if distance(point, first) < tolerance:
            return FixedPoint(first, True, count)
        if not accelerate:
            point = first
            continue
        second, merit = update(first)
        step, bend = first - point, second - 2 * first + point
        length = np.clip(
            distance(point, first) / max(distance(first, first + bend), 1e-300), 1, reach
        )
        with np.errstate(all="ignore"):
            third, reached = update(point + 2 * length * step + length**2 * bend)
        count += 2
        if reached >= merit - 1e-11 * abs(merit) and np.isfinite(third).all():
            point, reach = third, reach * (3 if length == reach else 1)
        else:
            point, reach = second, max(1.0, length / 3)
    return FixedPoint(point, False, count)
