"""The one thing that a result needs from its family: curves for given parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.kernels.censored import Likelihood


class Curves(ABC):
    """A model's hazard. Subclasses are frozen dataclasses of arrays and plain values.

    ``theta`` is (draws, P), ``times`` broadcasts to (draws, subjects, T), and so does the answer.
    """

    #: What happens after the last observed time, in words.
    tail = "the fitted law is extended"
    #: Whether the curves move in steps, and so have no hazard.
    stepped = False

    @abstractmethod
    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array: ...

    @abstractmethod
    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array: ...

    @property
    def origin(self) -> float:
        """The curves are those of subjects who reach this time without the event."""
        return 0.0

    @property
    def kinks(self) -> Array:
        """Times at which the cumulative hazard is not smooth."""
        return np.empty(0)

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        """The kinks in these subjects' curves at one theta, where they depend on it."""
        return self.kinks

    @property
    def jumps(self) -> Array | None:
        """Times at which the hazard jumps."""
        return None

    @property
    def base(self) -> "Curves":
        """The family's own curves, inside any that are derived from them."""
        return self

    def replacing(self, **changes: Any) -> "Curves":
        """The same curves, with some fields of ``base`` changed."""
        return replace(cast(Any, self), **changes)

    def likelihood(self, rows: Rows) -> Likelihood:
        def at_own_time(curve: Any) -> Any:
            return lambda theta, who, times: curve(theta, who, times[None, :, None])[..., 0]

        curves = at_own_time(self.cumulative_hazard), at_own_time(self.log_hazard)
        return Likelihood(rows, *curves, self.jumps)

    def totals(self, rows: Rows) -> Callable[[Array], Array]:
        """The rows' log-likelihood, as a function of many parameter vectors."""
        return self.likelihood(rows).totals


def linear_predictor(theta: Array, subjects: Subjects) -> Array:
    """x'beta as (draws, subjects, 1). Every theta begins with beta, for standardised covariates."""
    return (theta[:, : subjects.x.shape[1]] @ subjects.x.T)[..., None]


def gather(values: Array, index: Array) -> Array:
    """Look up each draw's own ``values`` (draws, K) at an index that broadcasts like times."""
    if len(index) == 1:
        return np.take(values, index[0], axis=1)
    return values[np.arange(len(values))[:, None, None], index]


@dataclass(frozen=True)
class Linear:
    """Reported quantities: ``matrix @ theta + offset``, and its exponential where ``positive``.

    The matrix may be narrower than theta, and then reads its first coordinates.
    """

    names: list[str]
    matrix: Array
    offset: Array
    positive: Array

    @classmethod
    def of(cls, rows: Sequence[tuple[str, Array, float, bool]]) -> "Linear":
        """Build from (name, weights, offset, positive), padding the weights with zeros."""
        matrix = np.zeros((len(rows), max([len(row[1]) for row in rows], default=0)))
        for at, row in enumerate(rows):
            matrix[at, : len(row[1])] = row[1]
        offset, positive = np.array([row[2] for row in rows], float), [row[3] for row in rows]
        return cls([row[0] for row in rows], matrix, offset, np.array(positive, bool))

    def unconstrained(self, theta: Array) -> Array:
        return theta[..., : self.matrix.shape[1]] @ self.matrix.T + self.offset

    def natural(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.where(self.positive, np.exp(values), values)

    def __call__(self, theta: Array) -> Array:
        return self.natural(self.unconstrained(theta))


def pick(at: int, weight: float = 1.0) -> Array:
    """The weights that read one coordinate of theta."""
    return np.append(np.zeros(at), weight)
