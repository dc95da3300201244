"""The arrays that likelihoods see: distinct, informative rows with their counts."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayes_ic.arrays import Array, sort_keys, take
from bayes_ic.data.tracks import Tracks
from bayes_ic.threads import each, parts

#: Below this width, relative to its end, an interval is a density times the width. The error of
#: that is of the order of its square; subtracting two cumulative hazards would lose more.
NARROW = 1e-5


@dataclass(frozen=True)
class Subjects:
    """What sets one subject's curves apart: standardised covariates and a stratum.

    With paths, ``track`` says which of the ``tracks`` is whose, and they override ``x``.
    """

    x: Array
    stratum: Array
    #: The level of the shared frailty.
    group: Array | None = None
    track: Array | None = None
    tracks: Tracks | None = None
    #: How many of the first columns of ``x`` are indicators of ``group``.
    groups: int = 0

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, index: Array | slice) -> Self:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: _take(part, index) for name, part in own.items()})

    def rescaled(self, centre: Array, spread: Array) -> Self:
        x = self.x - centre
        x /= spread
        return replace(self, x=x, tracks=self.tracks and self.tracks.rescaled(centre, spread))

    def in_groups(self, count: int) -> Self:
        """Put an indicator for each frailty group before the covariates, as their effects are."""
        if not count or self.group is None:
            return self
        return replace(
            self, x=np.hstack([self.group[:, None] == np.arange(count), self.x]), groups=count
        )

    def holding(self, owner: Array, values: Array) -> Self:
        """These subjects, each with the covariates that its path has at some moment."""
        own = self.take(owner)
        x = np.hstack([own.x[:, : own.groups], values])
        return replace(own, x=x, track=None, tracks=None)

    def at(self, times: Array) -> Self:
        """Each subject as it is at its own time."""
        if self.tracks is None or self.track is None:
            return self
        values = self.tracks.values(self.tracks.piece_at(self.track, times), times)
        return self.holding(np.arange(len(self)), values)


def _take(part: Any, index: Array | slice) -> Any:
    if not isinstance(part, np.ndarray):
        return part
    return part[index] if isinstance(index, slice) else take(part, index)


@dataclass(frozen=True, kw_only=True)
class Rows(Subjects):
    """Events in (left, right], among subjects known to be free of them at ``entry``.

    ``entry <= left <= right``. An exact time has equal ends; ``right`` is inf if right-censored.
    """

    left: Array
    right: Array
    entry: Array
    weight: Array
    #: The independent unit that each row belongs to, where rows are not independent.
    cluster: Array | None = None

    @cached_property
    def exact(self) -> Array:
        return self.left == self.right

    @cached_property
    def bounded(self) -> Array:
        """Rows whose event lies in a finite interval of some width."""
        return np.isfinite(self.right) & ~self.exact

    @property
    def seen_once(self) -> bool:
        """Whether these are current-status data: no event has a visit on both sides."""
        return not (np.isfinite(self.right) & (self.left > self.entry)).any()

    @cached_property
    def count(self) -> float:
        return float(self.weight.sum())

    @cached_property
    def end_points(self) -> Array:
        """The distinct finite positive ends, in order."""
        ends = np.concatenate([self.left[self.left > self.entry], self.right])
        return np.unique(ends[np.isfinite(ends)])

    @cached_property
    def last(self) -> float:
        return float(max(self.left.max(), np.where(self.right < np.inf, self.right, 0.0).max()))

    @cached_property
    def midpoints(self) -> Array:
        """A rough time for each row, for starting values and units: never for estimates."""
        return np.where(np.isfinite(self.right), (self.left + self.right) / 2, self.left)

    @cached_property
    def log_centre(self) -> float:
        return float(self.weight @ np.log(self.midpoints) / self.count)

    @cached_property
    def crude_rate(self) -> float:
        events = self.weight @ np.isfinite(self.right)
        return float(events / (self.weight @ (self.midpoints - self.entry)))

    @property
    def ends(self) -> Array:
        """The last time that each row says anything about."""
        return np.where(np.isfinite(self.right), self.right, self.left)

    def experienced(self) -> tuple["Rows", Array]:
        """The covariates that were had during follow-up, weighted by their share of it."""
        if self.tracks is None or self.track is None:
            return self, self.weight
        owner, piece, start, stop = self.tracks.pieces(self.track, self.entry, self.ends)
        share = (stop - start) * (self.weight / (self.ends - self.entry))[owner]
        return self.holding(owner, self.tracks.values(piece, (start + stop) / 2)), share

    def in_order(self) -> "Rows":
        """Sorted by value, so that a seed picks the same rows in any units."""
        return self.take(np.lexsort([*self.x.T, self.entry, self.right, self.left, self.stratum]))

    def reweighted(self, weight: Array) -> "Rows":
        return replace(self, weight=weight).take(np.flatnonzero(weight > 0))

    def sharpened(self, breaks: Array | None = None) -> tuple["Rows", Array]:
        """Return the rows with very narrow intervals made exact, and the log of each such width.

        An interval stays as it is if the hazard may jump inside it, at one of ``breaks``.
        """
        width = self.right - self.left
        narrow = self.bounded & (width < NARROW * self.left)
        if breaks is not None and narrow.any():
            narrow &= np.searchsorted(breaks, self.left, "right") == breaks.searchsorted(self.right)
        if not narrow.any():
            return self, np.zeros(len(self))
        time = np.maximum(self.midpoints, np.nextafter(self.left, np.inf))
        left, right = (np.where(narrow, time, end) for end in (self.left, self.right))
        return replace(self, left=left, right=right), np.log(np.where(narrow, width, 1.0))


def _columns(rows: Rows) -> list[Array]:
    optional = [part for part in (rows.cluster, rows.group, rows.track) if part is not None]
    return [rows.left, rows.right, rows.entry, *rows.x.T, rows.stratum, *optional]


def _digest(rows: Rows, last: float) -> Array:
    digest = np.zeros(len(rows), dtype=np.uint64)
    for key in _columns(rows):
        digest ^= (key + 0.0).view(np.uint64)
        digest ^= digest >> np.uint64(32)
        digest *= np.uint64(0x9E3779B97F4A7C15)
    # Like rows side by side make the kernels' branches and look-ups predictable.
    kind = rows.exact + 2 * rows.bounded
    bucket = 4096 * kind + (rows.left * (4095 / last)).astype(np.int64)
    digest >>= np.uint64(14)
    digest |= bucket.view(np.uint64) << np.uint64(50)
    return digest


def collapse(rows: Rows) -> tuple[Rows, Array]:
    """Merge identical rows, adding their weights. Also return where each row went.

    The order depends on the rows' values alone, so a table with counts and its expansion
    give the same arrays and with them, bit for bit, the same results.
    """
    last = rows.last
    digests = each(lambda part: _digest(rows.take(part), last), parts(len(rows)))
    order, digest = sort_keys(np.concatenate(digests))
    new, target = np.ones(len(rows), dtype=bool), np.empty(len(rows), dtype=np.intp)
    new[1:] = digest[1:] != digest[:-1]
    if not len(same := np.flatnonzero(~new)):
        target[order] = np.arange(len(rows))
        return rows.take(order), target
    for key in _columns(rows):  # equal digests do not prove equal rows
        new[same] |= key[order[same]] != key[order[same - 1]]
    target[order] = np.cumsum(new) - 1
    return replace(rows.take(order[new]), weight=np.bincount(target, rows.weight)), target
