"""Curves made from a family's own: along paths, given survival, and averaged over subjects."""

from abc import abstractmethod
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.episodes import NODES, WEIGHTS, panels


@dataclass(frozen=True)
class Derived(Curves):
    """Curves that are computed from ``inner``, and by default share its landmarks."""

    inner: Curves

    @property
    def tail(self) -> str:
        return self.inner.tail

    @property
    def base(self) -> Curves:
        return self.inner.base

    @property
    def origin(self) -> float:
        return self.inner.origin

    @property
    def kinks(self) -> Array:
        return self.inner.kinks

    @property
    def jumps(self) -> Array | None:
        return self.inner.jumps

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        return self.inner.kinks_of(theta, subjects)

    def share(self, theta: Array, subjects: Subjects) -> Any:
        return self.inner.share(theta, subjects)

    def replacing(self, **changes: Any) -> Curves:
        return replace(self, inner=self.inner.replacing(**changes))


def own_times(times: Array, index: Array) -> Array:
    """Some subjects' times, from an array that may have one row for all."""
    return times if times.shape[1] == 1 else times[:, index]


class _Piece(NamedTuple):
    """One stretch of time from the paths of several subjects."""

    #: Those subjects' positions.
    owners: Array
    start: Array
    stop: Array
    #: The subjects with the covariates of the start, and of the stop if those differ.
    at_start: Subjects
    at_stop: Subjects | None


@dataclass(frozen=True)
class AlongPaths(Derived):
    """The hazard at each moment is that of the covariates at that moment."""

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        if subjects.paths is None:
            return np.unique(self.kinks)
        return np.union1d(self.kinks, subjects.paths.start)

    def _pieces(self, subjects: Subjects, times: Array) -> Iterator[_Piece]:
        """Each subject's first piece, then its second, and so on, as far as its latest time."""
        assert subjects.paths is not None and subjects.path is not None
        paths = panels(subjects.paths, self.kinks)
        first = paths.first[subjects.path]
        count = np.diff(paths.first)[subjects.path]
        latest = np.broadcast_to(times.max(axis=(0, 2), initial=0.0), len(subjects))
        for step in range(count.max(initial=0)):
            active = np.flatnonzero(count > step)
            active = active[paths.start[first[active] + step] <= latest[active]]
            sloping = paths.change[first[active] + step].any(axis=1)
            for moves in (False, True):
                owners = active[sloping == moves]
                if not len(owners):
                    continue
                index = first[owners] + step
                at_start = subjects.holding(owners, paths.x[index])
                at_stop = None
                if moves:
                    at_stop = subjects.holding(owners, paths.x[index] + paths.change[index])
                start, stop = paths.start[index][None, :, None], paths.stop[index][None, :, None]
                yield _Piece(owners, start, stop, at_start, at_stop)

    def _blend(self, theta: Array, piece: _Piece, times: Array, share: Array) -> Array:
        """The log hazard at a share of the way through a piece. It is linear in the covariates."""
        assert piece.at_stop is not None
        before = self.inner.log_hazard(theta, piece.at_start, times)
        after = self.inner.log_hazard(theta, piece.at_stop, times)
        return (1 - share) * before + share * after

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        inner = self.inner
        if subjects.paths is None:
            return inner.cumulative_hazard(theta, subjects, times)
        found = np.zeros((len(theta), len(subjects), times.shape[-1]))
        for piece in self._pieces(subjects, times):
            owners, start, stop, at_start, at_stop = piece
            reached = np.clip(own_times(times, owners), start, stop)
            if at_stop is None:
                before = inner.cumulative_hazard(theta, at_start, start)
                after = inner.cumulative_hazard(theta, at_start, reached)
                found[:, owners] += np.where(np.isinf(before), 0.0, after - before)
            elif self.base.stepped:
                before = inner.cumulative_hazard(theta, at_stop, start)
                after = inner.cumulative_hazard(theta, at_stop, reached)
                found[:, owners] += after - before
            else:
                width = reached - start
                observed = start >= self.origin
                for node, weight in zip(NODES, WEIGHTS, strict=True):
                    spent = node * width
                    logs = self._blend(theta, piece, start + spent, spent / (stop - start))
                    found[:, owners] += weight * width * np.exp(logs) * observed
        return found

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        if subjects.paths is None:
            return self.inner.log_hazard(theta, subjects, times)
        found = np.zeros((len(theta), len(subjects), times.shape[-1]))
        for piece in self._pieces(subjects, times):
            owners, start, stop, at_start, at_stop = piece
            at = own_times(times, owners)
            if at_stop is None:
                logs = self.inner.log_hazard(theta, at_start, at)
            else:
                logs = self._blend(theta, piece, at, (at - start) / (stop - start))
            found[:, owners] = np.where((at > start) | (start == 0), logs, found[:, owners])
        return found


@dataclass(frozen=True)
class Given(Derived):
    """Among those who reach ``time`` without the event."""

    time: float
    #: The curves that are read at ``time``, if they are not ``inner``.
    at_time: Curves | None = None

    def replacing(self, **changes: Any) -> Curves:
        """Steps that come late give the least H only if those round ``time`` come early."""
        other = {"late": "early", "early": "late"}.get(changes.get("side", ""))
        at_time = self.inner.replacing(**changes | {"side": other}) if other else None
        return Given(self.inner.replacing(**changes), self.time, at_time)

    @property
    def origin(self) -> float:
        return max(self.time, self.inner.origin)

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        return np.union1d(super().kinks_of(theta, subjects), [self.time])

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        start = np.full((1, 1, 1), self.time)
        before = (self.at_time or self.inner).cumulative_hazard(theta, subjects, start)
        after = self.inner.cumulative_hazard(theta, subjects, np.maximum(times, self.time))
        return np.maximum(after - before, 0.0)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.inner.log_hazard(theta, subjects, times)


class RunningAverage:
    """A weighted average of survival curves, and the H or log h of that average."""

    def __init__(self, hazard: bool) -> None:
        self._hazard = hazard
        self.survival: Any = 0.0
        #: The average density if ``hazard``, and otherwise the average of 1 - S.
        self.events: Any = 0.0

    def add(
        self, curves: Curves, theta: Array, who: Subjects, times: Array, weight: Array, axis: Any
    ) -> None:
        logs = curves.log_hazard(theta, who, times) if self._hazard else None
        total = curves.cumulative_hazard(theta, who, times)
        self.include(total, logs, weight * curves.share(theta, who), axis)

    def include(self, total: Array, logs: Array | None, weight: Array, axis: Any) -> None:
        """Some curves' H, and for a hazard their log h."""
        events = -np.expm1(-total) if logs is None else np.exp(logs - total)
        self.survival += (weight * np.exp(-total)).sum(axis=axis)
        self.events += (weight * events).sum(axis=axis)

    def merge(self, other: "RunningAverage") -> None:
        self.survival, self.events = self.survival + other.survival, self.events + other.events

    @classmethod
    def of_draws(cls, each: list["RunningAverage"]) -> "RunningAverage":
        """From those of successive draws."""
        whole = copy(each[0])
        whole.survival = np.concatenate([own.survival for own in each])
        whole.events = np.concatenate([own.events for own in each])
        return whole

    def agrees_with(self, other: "RunningAverage", error: float) -> bool:
        """In relative terms, as far down as a thousandth of the largest values."""
        pairs = (self.survival, other.survival), (self.events, other.events)
        return all(np.allclose(a, b, error, 1e-3 * error * np.max(b)) for a, b in pairs)

    def result(self) -> Array:
        ratio = self.events / self.survival
        return np.asarray(np.log(ratio) if self._hazard else np.log1p(ratio))


@dataclass(frozen=True)
class Averaging(Derived):
    @abstractmethod
    def _curve(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        """H, or log h with ``hazard``."""

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._curve(theta, subjects, times, hazard=False)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._curve(theta, subjects, times, hazard=True)
