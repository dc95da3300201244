"""What an optimiser is given: a function with its gradient and Hessian."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.numerics.arrow import Symmetric
from bayes_ic.threads import PART, each, parts


class Derivatives(NamedTuple):
    """A scalar function at one point."""

    value: float
    gradient: Array
    hessian: Symmetric


#: A log-likelihood as a function of the parameter vector.
type Objective = Callable[[Array], Derivatives]


def added_up(parts: Iterable[Derivatives]) -> Derivatives:
    return Derivatives._make(map(sum, zip(*parts, strict=True)))


def in_parts(build: Callable[[Rows], Objective], rows: Rows, size: int = PART) -> Objective:
    """A log-likelihood as the sum of those of parts of the rows, which threads share."""
    if len(rows) <= size:
        return build(rows)
    objectives = each(lambda part: build(rows.take(part)), parts(len(rows), size))

    def total(theta: Array) -> Derivatives:
        found = each(lambda objective: objective(theta), objectives)
        with np.errstate(invalid="ignore", over="ignore"):
            value, gradient, hessian = (np.sum(own, axis=0) for own in zip(*found, strict=True))
        return Derivatives(float(value), gradient, hessian)

    return total
