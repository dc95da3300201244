"""Curves that move only inside a set of intervals, and normal errors for them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Subjects
from bayes_ic.data.times import snapped
from bayes_ic.hazards.links import on_link
from bayes_ic.likelihood.curves import Curves, Predictors
from bayes_ic.numerics.ops import ARRAYS
from bayes_ic.records import record
from bayes_ic.results.predictions import SAME_TIME
from bayes_ic.results.uncertainty import Delta

#: Errors are exact at up to this many steps at once, and interpolated between them.
MAX_NODES = 300


def _predictor(theta: Array, subjects: Subjects) -> Array:
    """x'beta as (draws, subjects, 1)."""
    return (theta[:, : subjects.x.shape[1]] @ subjects.x.T)[..., None]


@record("step_curves", "start", "stop", "first", "link", "first_entry", "coarse")
@dataclass(frozen=True)
class StepCurves(Curves):
    """theta is beta, then the log of the baseline's cumulative hazard after each step.

    A step happens somewhere in (start, stop]: the data do not say where. ``side`` puts it at the
    "late" or the "early" end; by default the baseline's survival falls evenly across it.
    """

    start: Array
    stop: Array
    #: Where each stratum's steps begin, and where the last end.
    first: Array
    link: str
    first_entry: float = 0.0
    #: Whether some events are known only to intervals, so that flat stretches may hide a slope.
    coarse: bool = False
    side: str = "even"

    stepped = True

    @property
    def tail(self) -> str:
        return "the curve is held at its last value"

    @property
    def origin(self) -> float:
        return self.first_entry

    @cached_property
    def kinks(self) -> Array:
        return np.union1d(self.start, self.stop)

    def locate(self, stratum: Array, times: Array) -> tuple[Array, Array]:
        """The last step that is complete at each time, or -1; and the last under way, or -1."""
        times = np.broadcast_to(times, (len(times), len(stratum), times.shape[-1]))
        done, moving = np.empty((2, *times.shape), dtype=np.intp)
        for level in np.unique(stratum):
            own, begin, end = stratum == level, self.first[level], self.first[level + 1]
            count = np.searchsorted(self.stop[begin:end], times[:, own], "right")
            started = np.searchsorted(self.start[begin:end], times[:, own])
            done[:, own] = np.where(count > 0, begin + count - 1, -1)
            moving[:, own] = np.where(started > count, begin + started - 1, -1)
        return done, moving

    def predictors(self, theta: Array, subjects: Subjects) -> Predictors | None:
        """Under "aft" a predictor moves the steps, so the curves are not smooth in it."""
        return None if self.link == "aft" else Predictors(_predictor(theta, subjects)[..., 0])

    def at_predictors(
        self, theta: Array, subjects: Subjects, times: Array, log_hazard: bool, eta: Array
    ) -> Array:
        if log_hazard:
            return self.log_hazard(theta, subjects, times)
        baseline = self._baseline(theta, subjects.take(slice(1)), times)
        with np.errstate(all="ignore"):
            return on_link(ARRAYS, self.link, baseline, eta[..., None])

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        baseline = self._baseline(theta, subjects, times)
        if self.link == "aft":
            return baseline
        with np.errstate(all="ignore"):
            return on_link(ARRAYS, self.link, baseline, _predictor(theta, subjects))

    def _baseline(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        p = subjects.x.shape[1]
        if self.link == "aft":  # an observed time must come back to its own step, despite rounding
            times = snapped(times / self.stretch(theta, subjects), self.kinks, SAME_TIME)
        done, moving = self.locate(subjects.stratum, times)

        def after(step: Array) -> Array:
            return np.where(step < 0, 0.0, np.exp(ARRAYS.take(theta, p + np.maximum(step, 0))))

        with np.errstate(all="ignore"):
            baseline = after(np.where(moving >= 0, moving, done) if self.side == "early" else done)
            if self.side == "even":
                share = (times - self.start[moving]) / (self.stop - self.start)[moving]
                part = -np.log1p(share * np.expm1(baseline - after(moving)))
                baseline = baseline + np.where((moving >= 0) & np.isfinite(baseline), part, 0.0)
            return np.asarray(baseline)

    @cached_property
    def stratum(self) -> Array:
        """That of each step."""
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))

    def stretch(self, theta: Array, subjects: Subjects) -> Array:
        """How much later than the baseline's each subject's steps come: (draws, subjects, 1)."""
        if self.link != "aft":
            return np.ones((len(theta), len(subjects), 1))
        return np.exp(_predictor(theta, subjects))

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        factors = np.unique(self.stretch(theta[None], subjects))
        return np.unique(np.outer(factors[:: 1 + len(factors) // 20], self.kinks))

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        raise ValueError(
            "A step curve has no hazard. Use cumulative_hazard, this model's sample(), or a "
            "smooth model such as SplinePH."
        )


class StepDelta(Delta):
    """Normal errors for step curves, found only for the steps that a question looks at."""

    curves: StepCurves
    #: The covariance of the coefficients.
    of_beta: Array

    @abstractmethod
    def joint(self, steps: Array) -> Array:
        """The covariance of beta and of theta at these steps, which are all finite."""

    def covariance(self, matrix: Array) -> Array:
        return matrix @ self.of_beta[: matrix.shape[1], : matrix.shape[1]] @ matrix.T

    @cached_property
    def _finite(self) -> Array:
        return np.flatnonzero(np.isfinite(self.theta[len(self.of_beta) :]))

    def _root(self, nodes: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self.joint(nodes))
        return nodes, (vectors * np.sqrt(np.maximum(values, 0.0))).T

    @cached_property
    def _throughout(self) -> tuple[Array, Array]:
        """Errors change fastest at the two ends of a curve, so nodes crowd there."""
        crowded, nodes = (1 - np.cos(np.linspace(0, np.pi, MAX_NODES))) / 2, []
        for own in np.split(self._finite, np.searchsorted(self._finite, self.curves.first[1:-1])):
            spaced = np.round(crowded * (len(own) - 1)).astype(int)
            nodes.append(own if len(own) <= MAX_NODES else own[spaced])
        return self._root(np.unique(np.concatenate(nodes)))

    def _for_times(self, times: Array | None) -> tuple[Array, Array]:
        if times is not None and len(self._finite) > MAX_NODES:
            places = self.curves.locate(np.arange(len(self.curves.first) - 1), times[None, None])
            if len(wanted := np.intersect1d(places, self._finite)) <= 8 * MAX_NODES:
                return self._root(wanted)
        return self._throughout

    def directions(self, times: Array | None) -> Iterator[Array]:
        p, finite, (nodes, root) = len(self.of_beta), self._finite, self._for_times(times)
        if not len(root):
            yield np.zeros((1, len(self.theta)))
        for part in chunks(len(root), len(self.theta), min(1 << 21, 100 * len(self.theta))):
            block = np.zeros((part.stop - part.start, len(self.theta)))
            block[:, :p] = root[part, :p]
            if len(nodes):
                block[:, p + finite] = [np.interp(finite, nodes, row) for row in root[part, p:]]
            yield block
