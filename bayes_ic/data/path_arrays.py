"""Covariates that change over time, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.records import record, require


def ragged(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end: each item's run, and its place within it."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


@record("paths", "first", "start", "stop", "x", "change")
@dataclass(frozen=True)
class PathArrays:
    """Each subject's covariates on the pieces (start, stop], which cover all time from 0.

    On a piece they go in a straight line from ``x`` to ``x + change``.
    """

    #: Where each subject's pieces begin, and where the last end.
    first: Array
    start: Array
    stop: Array
    x: Array
    change: Array

    def check_loaded(self) -> None:
        require(self.first[0] == 0 and self.first[-1] == len(self.start), "the paths' length")
        require(np.diff(self.first) > 0, "a path's length")

    def take(self, path: Array) -> "PathArrays":
        """These paths alone, in this order."""
        counts = np.diff(self.first)[path]
        owner, place = ragged(counts)
        piece = self.first[path][owner] + place
        parts = self.start, self.stop, self.x, self.change
        return PathArrays(np.append(0, np.cumsum(counts)), *(part[piece] for part in parts))

    def columns(self, own: slice) -> "PathArrays":
        return replace(self, x=self.x[:, own], change=self.change[:, own])

    def pieces(self, path: Array, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
        """The parts of each (low, high] by piece: whose, which piece, and their two ends."""
        owner, place = ragged(np.diff(self.first)[path])
        piece = self.first[path][owner] + place
        start, stop = (
            np.maximum(self.start[piece], low[owner]),
            np.minimum(self.stop[piece], high[owner]),
        )
        used = stop > start
        return owner[used], piece[used], start[used], stop[used]

    def piece_at(self, path: Array, times: Array) -> Array:
        """The piece that holds each time, which broadcasts against ``path``."""
        low, high = self.first[path] + np.zeros(times.shape, int), self.first[path + 1] - 1
        for _ in range(int(np.diff(self.first).max()).bit_length()):
            middle = (low + high) // 2
            later = self.stop[middle] < times
            low, high = np.where(later, middle + 1, low), np.where(later, high, middle)
        return np.asarray(low)

    def share(self, piece: Array, times: Array) -> Array:
        return np.asarray((times - self.start[piece]) / (self.stop - self.start)[piece])

    def values(self, piece: Array, times: Array) -> Array:
        return np.asarray(self.x[piece] + self.share(piece, times)[:, None] * self.change[piece])

    def moving(self) -> Array:
        return np.asarray(self.change.any(axis=1))

    def split(self, cuts: Array) -> "PathArrays":
        """The same paths, with every sloping piece also cut at these times."""
        begin = np.searchsorted(cuts, self.start, "right")
        inner = np.where(self.moving(), np.searchsorted(cuts, self.stop) - begin, 0)
        piece, place = ragged(inner + 1)
        padded = np.append(cuts, np.inf)
        start = np.where(place == 0, self.start[piece], padded[begin[piece] + place - 1])
        stop = np.where(place == inner[piece], self.stop[piece], padded[begin[piece] + place])
        with np.errstate(invalid="ignore"):
            part = np.nan_to_num((stop - start) / (self.stop - self.start)[piece])
        first = np.append(0, np.cumsum(inner + 1))[self.first]
        return PathArrays(
            first, start, stop, self.values(piece, start), self.change[piece] * part[:, None]
        )

    def rescaled(self, centre: Array, spread: Array) -> "PathArrays":
        return PathArrays(
            self.first, self.start, self.stop, (self.x - centre) / spread, self.change / spread
        )
