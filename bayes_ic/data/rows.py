"""The arrays that likelihoods see: distinct, informative rows with their counts."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_ic.arrays import Array

#: Below this width, relative to its end, an interval is a density times the width. The error of
#: that is of the order of its square; subtracting two cumulative hazards would lose more.
NARROW = 1e-5


@dataclass(frozen=True)
class Subjects:
    """What sets one subject's curves apart: standardised covariates and a stratum."""

    x: Array
    stratum: Array

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, index: Array | slice) -> Self:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: _take(part, index) for name, part in parts.items()})

    @property
    def subjects(self) -> "Subjects":
        return Subjects(**{field.name: getattr(self, field.name) for field in fields(Subjects)})


def _take(part: Array | None, index: Array | slice) -> Array | None:
    if part is None:
        return None
    return part[index] if isinstance(index, slice) else np.take(part, index, axis=0)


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
        return float(max(self.left.max(), self.right[np.isfinite(self.right)].max(initial=0.0)))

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


def collapse(rows: Rows) -> tuple[Rows, Array]:
    """Merge identical rows, adding their weights. Also return where each row went.

    The order depends on the rows' values alone, so a table with counts and its expansion
    give the same arrays and with them, bit for bit, the same results.
    """
    keys = [rows.left, rows.right, rows.entry, *rows.x.T, rows.stratum]
    keys += [part for part in (rows.cluster,) if part is not None]
    digest = np.zeros(len(rows), dtype=np.uint64)
    for key in keys:
        digest ^= (key + 0.0).view(np.uint64)
        digest ^= digest >> np.uint64(32)
        digest *= np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(digest)
    digest = digest[order]
    new = np.ones(len(rows), dtype=bool)
    new[1:] = digest[1:] != digest[:-1]
    if len(same := np.flatnonzero(~new)):
        for key in keys:  # equal digests do not prove equal rows
            new[same] |= key[order[same]] != key[order[same - 1]]
    target = np.empty(len(rows), dtype=np.intp)
    target[order] = np.cumsum(new) - 1
    return replace(rows.take(order[new]), weight=np.bincount(target, rows.weight)), target
