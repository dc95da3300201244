"""What is asked of one state or one transition, as curves that any predictor can read."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.likelihood.curves import Curves
from bayes_ic.numerics.quadrature import gauss_legendre
from bayes_ic.results.derived import Derived
from bayes_ic.results.states.chances import MeanCourse, breaks_of, panels_until


@dataclass(frozen=True)
class OfState(Derived):
    """A share, which stands where a survival would. The times are the same for all subjects."""

    mean: MeanCourse
    state: int

    @abstractmethod
    def _share(self, theta: Array, subjects: Subjects, times: Array) -> Array: ...

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        share = self._share(theta, subjects, times.ravel())
        return np.asarray(-np.log(np.where(share > 1 - 1e-12, 1.0, share.clip(0))))

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        raise TypeError("A share has no hazard.")


class Occupied(OfState):
    def _share(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.mean.chances(theta, subjects, times, None)[..., self.state]


class Entered(OfState):
    def _share(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        closed = None if self.mean.course.states.absorbing[self.state] else self.state
        return self.mean.chances(theta, subjects, times, closed)[..., self.state]


class TimeSpent(OfState):
    """As a share of the horizon."""

    def _share(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        if times.max() <= self.origin:
            return np.zeros((len(theta), len(subjects), len(times)))
        stepped = self.base.stepped
        breaks = self.kinks if stepped else breaks_of(self, subjects)
        start, _, stop = panels_until(self.origin, times, breaks, 1 if stepped else 12)
        nodes, weights = gauss_legendre(1 if stepped else 4)
        at = (start[:, None] + (stop - start)[:, None] * nodes).ravel()
        weights = np.outer(stop - start, weights).reshape(-1, 1) * (at[:, None] < times) / times
        return np.asarray(self.mean.chances(theta, subjects, at, None)[..., self.state] @ weights)


@dataclass(frozen=True)
class Apportioned(Derived):
    """One transition's part of an averaged H, which is that of all the ways out of its state."""

    ways: list[Curves]
    way: int

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        times = times.ravel()
        if times.max() <= self.origin:
            return np.zeros((len(theta), len(subjects), len(times)))
        _, middle, stop = panels_until(self.origin, times, breaks_of(self, subjects), 64)
        totals = self.inner.cumulative_hazard(theta, subjects, stop[None, None])
        logs = [own.log_hazard(theta, subjects, middle[None, None]) for own in self.ways]
        rises = np.diff(totals, prepend=0.0) * special.softmax(logs, axis=0)[self.way]
        sums = np.pad(rises.cumsum(axis=-1), [(0, 0), (0, 0), (1, 0)])
        return sums[..., stop.searchsorted(times, "right")]

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.ways[self.way].log_hazard(theta, subjects, times)
