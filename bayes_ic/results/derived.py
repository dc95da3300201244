"""Curves made from a family's own: along paths, given survival, and averaged over subjects."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Subjects
from bayes_ic.kernels.episodes import NODES, WEIGHTS, panels
from bayes_ic.results.curves import Curves


@dataclass(frozen=True)
class Derived(Curves):
    inner: Curves

    @property
    def tail(self) -> str:  # type: ignore[override]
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

    def replacing(self, **changes: Any) -> Curves:
        return replace(self, inner=self.inner.replacing(**changes))


def _own(times: Array, index: Array) -> Array:
    """Some subjects' times, from an array that may have one row for all."""
    return times if times.shape[1] == 1 else times[:, index]


@dataclass(frozen=True)
class AlongPaths(Derived):
    """The hazard at each moment is that of the covariates at that moment."""

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        return np.union1d(self.kinks, [] if subjects.tracks is None else subjects.tracks.start)

    def _pieces(
        self, subjects: Subjects, times: Array
    ) -> Iterator[tuple[Array, Array, Array, Subjects, Subjects | None]]:
        """Each subject's first piece, then its second, and so on: who, when, and both its ends."""
        assert subjects.tracks is not None and subjects.track is not None
        tracks = panels(subjects.tracks, self.kinks)
        first, count = tracks.first[subjects.track], np.diff(tracks.first)[subjects.track]
        latest = np.broadcast_to(times.max(axis=(0, 2), initial=0.0), len(subjects))
        for step in range(count.max(initial=0)):
            owner = np.flatnonzero(count > step)
            owner = owner[tracks.start[first[owner] + step] <= latest[owner]]
            sloping = tracks.change[first[owner] + step].any(axis=1)
            for own, moves in ((owner[~sloping], False), (owner[sloping], True)):
                if len(piece := first[own] + step):
                    end = (
                        subjects.holding(own, tracks.x[piece] + tracks.change[piece])
                        if moves
                        else None
                    )
                    low, high = (ends[piece][None, :, None] for ends in (tracks.start, tracks.stop))
                    yield own, low, high, subjects.holding(own, tracks.x[piece]), end

    def _blend(
        self, theta: Array, begin: Subjects, end: Subjects, times: Array, share: Array
    ) -> Array:
        """The log hazard between two values of the covariates, which is linear in them."""
        return (1 - share) * self.inner.log_hazard(
            theta, begin, times
        ) + share * self.inner.log_hazard(theta, end, times)

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        inner = self.inner
        if subjects.tracks is None:
            return inner.cumulative_hazard(theta, subjects, times)
        found = np.zeros((len(theta), len(subjects), times.shape[-1]))
        for own, low, high, begin, end in self._pieces(subjects, times):
            reached = np.clip(_own(times, own), low, high)
            if end is None:
                before = inner.cumulative_hazard(theta, begin, low)
                found[:, own] += np.where(
                    np.isinf(before), 0.0, inner.cumulative_hazard(theta, begin, reached) - before
                )
            elif self.base.stepped:
                found[:, own] += inner.cumulative_hazard(
                    theta, end, reached
                ) - inner.cumulative_hazard(theta, end, low)
            else:
                for node, weight in zip(NODES, WEIGHTS, strict=True):
                    spent = node * (reached - low)
                    logs = self._blend(theta, begin, end, low + spent, spent / (high - low))
                    found[:, own] += weight * (reached - low) * np.exp(logs) * (low >= self.origin)
        return found

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        if subjects.tracks is None:
            return self.inner.log_hazard(theta, subjects, times)
        found = np.zeros((len(theta), len(subjects), times.shape[-1]))
        for own, low, high, begin, end in self._pieces(subjects, times):
            at = _own(times, own)
            if end is None:
                logs = self.inner.log_hazard(theta, begin, at)
            else:
                logs = self._blend(theta, begin, end, at, (at - low) / (high - low))
            found[:, own] = np.where((at > low) | (low == 0), logs, found[:, own])
        return found


@dataclass(frozen=True)
class Given(Derived):
    """Among those who reach ``time`` without the event."""

    time: float

    @property
    def origin(self) -> float:
        return max(self.time, self.inner.origin)

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        return np.union1d(super().kinks_of(theta, subjects), [self.time])

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        before = self.inner.cumulative_hazard(theta, subjects, np.full((1, 1, 1), self.time))
        return self.inner.cumulative_hazard(theta, subjects, np.maximum(times, self.time)) - before

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self.inner.log_hazard(theta, subjects, times)


class _Mixture:
    """A running weighted average of survival curves, and of their densities if asked."""

    def __init__(self, hazard: bool) -> None:
        self._hazard = hazard
        self._survival: Any = 0.0
        self._other: Any = 0.0

    def add(
        self, curves: Curves, theta: Array, who: Subjects, times: Array, weight: Array, axis: Any
    ) -> None:
        total = curves.cumulative_hazard(theta, who, times)
        other = (
            np.exp(curves.log_hazard(theta, who, times) - total)
            if self._hazard
            else -np.expm1(-total)
        )
        self._survival += (weight * np.exp(-total)).sum(axis=axis)
        self._other += (weight * other).sum(axis=axis)

    def result(self) -> Array:
        odds = self._other / self._survival
        return np.asarray(np.log(odds) if self._hazard else np.log1p(odds))


@dataclass(frozen=True)
class Averaging(Derived):
    @abstractmethod
    def _curve(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        """H, or log h with ``hazard``."""

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._curve(theta, subjects, times, False)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._curve(theta, subjects, times, True)


@dataclass(frozen=True)
class Standardised(Averaging):
    """The mean survival of a population. A subject's ``group`` says which it stands for."""

    populations: list[tuple[Subjects, Array]]

    def _curve(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        assert subjects.group is not None
        found = []
        for at, (members, share) in enumerate(self.populations[k] for k in subjects.group):
            mixture, own = _Mixture(hazard), _own(times, np.array([at]))
            for part in chunks(len(members), len(theta) * times.shape[-1]):
                mixture.add(self.inner, theta, members.take(part), own, share[part, None], 1)
            found.append(mixture.result())
        return np.stack(found, axis=1)


@dataclass(frozen=True)
class UnseenGroup(Averaging):
    """For subjects coded as the first frailty group, whose effect is replaced.

    With ``average`` it is integrated over its normal law. Otherwise it is one draw from that law,
    by the standard normal value that ends theta.
    """

    log_sd: int
    average: bool

    def _curve(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        moved, sd = theta.copy(), np.exp(theta[:, self.log_sd])
        if not self.average:
            moved[:, 0] = sd * theta[:, -1]
            return (self.inner.log_hazard if hazard else self.inner.cumulative_hazard)(
                moved, subjects, times
            )
        mixture, (nodes, weights) = _Mixture(hazard), np.polynomial.hermite_e.hermegauss(21)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            moved[:, 0] = sd * node
            mixture.add(self.inner, moved, subjects, times, weight, ())
        return mixture.result()
