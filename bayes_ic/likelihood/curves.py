"""The one thing that a result needs from its model: curves for given parameters."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects


class Predictors(NamedTuple):
    """Each subject's are its ``centre`` plus each of its ``shifts``, with these ``weights``."""

    #: (draws, subjects); (draws, subjects or 1, shifts); and (shifts,).
    centre: Array
    shifts: Array = np.zeros((1, 1, 1))
    weights: Array = np.ones(1)


class Curves(ABC):
    """Subclasses are frozen dataclasses of arrays and plain values.

    ``theta`` is (draws, P), ``times`` broadcasts to (draws, subjects, T), and so does the answer.
    """

    #: Whether the curves move in steps, and so have no hazard.
    stepped = False

    @abstractmethod
    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array: ...

    @abstractmethod
    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array: ...

    @property
    @abstractmethod
    def tail(self) -> str:
        """What happens after the last observed time, in words."""

    @property
    @abstractmethod
    def origin(self) -> float:
        """The curves are those of subjects who reach this time without the event."""

    @property
    @abstractmethod
    def kinks(self) -> Array:
        """Times at which the cumulative hazard is not smooth."""

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        """The kinks in these subjects' curves at one theta, where they depend on it."""
        return self.kinks

    def share(self, theta: Array, subjects: Subjects) -> Any:
        """The share of such subjects whom the curves describe, to weight an average of them."""
        return 1.0

    def predictors(self, theta: Array, subjects: Subjects) -> Predictors | None:
        """If a curve is a mixture of the ``base``'s at some predictors, those."""
        return None

    def at_predictors(
        self, theta: Array, subjects: Subjects, times: Array, log_hazard: bool, eta: Array
    ) -> Array:
        """For a ``base`` that has ``predictors``: H or log h at these, all in one stratum."""
        raise NotImplementedError

    @property
    def jumps(self) -> Array | None:
        """Times at which the hazard jumps."""
        return None

    @property
    def base(self) -> "Curves":
        """The model's own curves, inside any that are derived from them."""
        return self

    def replacing(self, **changes: Any) -> "Curves":
        """The same curves, with some fields of ``base`` changed."""
        return replace(cast(Any, self), **changes)
