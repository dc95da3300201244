"""The arrays that likelihoods see: distinct, informative rows with their counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from bayes_ic.arrays import Array, sort_keys, take
from bayes_ic.data import limits
from bayes_ic.data.path_arrays import PathArrays
from bayes_ic.records import record, require
from bayes_ic.threads import each, parts

#: Below this width, relative to its end, an interval is a density times the width. The error of
#: that is of the order of its square; subtracting two cumulative hazards would lose more.
NARROW = 1e-5
#: The level of a new subject whose group is not among those of the data.
UNKNOWN = -1
#: The fields that say more of a row than its interval does.
SIGHTINGS = "cutoff", "maybe_prevalent", "window", "tests", "results", "visits", "seen"


@dataclass(frozen=True)
class Subjects:
    """What sets one subject's curves apart: standardised covariates and a stratum.

    With paths, ``path`` says which of the ``paths`` is whose, and they override ``x``.
    """

    x: Array
    stratum: Array
    #: The level of each grouping factor, (subjects, factors), or ``UNKNOWN``.
    group: Array | None = None
    path: Array | None = None
    paths: PathArrays | None = None

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, index: Array | slice) -> Self:
        names = self.__dataclass_fields__
        return type(self)(**{name: _take(getattr(self, name), index) for name in names})

    def rescaled(self, centre: Array, spread: Array) -> Self:
        x = self.x - centre
        x /= spread
        return replace(self, x=x, paths=self.paths and self.paths.rescaled(centre, spread))

    def where(self, mask: Array) -> tuple[Array, Self]:
        """The positions at which the mask holds, and those subjects."""
        index = np.flatnonzero(mask)
        return index, self.take(index)

    @staticmethod
    def joined(parts: Sequence["Subjects"]) -> "Subjects":
        """One after the other. Their covariates must be fixed."""
        groups = [part.group for part in parts if part.group is not None]
        return Subjects(
            np.concatenate([part.x for part in parts]),
            np.concatenate([part.stratum for part in parts]),
            np.concatenate(groups) if groups else None,
        )

    def holding(self, owner: Array, values: Array) -> Self:
        """These subjects, each with the covariates that its path has at some moment."""
        return replace(self.take(owner), x=values, path=None, paths=None)

    def at(self, times: Array) -> Self:
        """Each subject as it is at its own time."""
        if self.paths is None or self.path is None:
            return self
        values = self.paths.values(self.paths.piece_at(self.path, times), times)
        return self.holding(np.arange(len(self)), values)


def _take(part: Any, index: Array | slice) -> Any:
    if not isinstance(part, np.ndarray):
        return part
    return part[index] if isinstance(index, slice) else take(part, index)


@record("survey", "units", "scale")
@dataclass(frozen=True)
class Survey:
    """What a sampling design has beyond the rows at hand, which may be only some of its own."""

    #: The number of units that were sampled in each sampling stratum.
    units: Array
    #: The sampling weights as given, over those that the rows have.
    scale: float


@record(
    "rows",
    *("x", "stratum", "group", "path", "paths", "left", "right", "entry", "weight", "cluster"),
    *("sampling_weight", "sampling_stratum", "survey", *SIGHTINGS),
)
@dataclass(frozen=True, kw_only=True)
class Rows(Subjects):
    """Events in (left, right], among subjects known to be free of them at ``entry``.

    ``entry <= left <= right``. An exact time has equal ends; ``right`` is inf if right-censored.
    With a ``window``, ``tests`` or ``visits`` those are only rough, for knots and starting values.
    """

    left: Array
    right: Array
    entry: Array
    #: The factor on each row's log-likelihood: its ``copies``, times any sampling weight.
    weight: Array
    #: The independent unit that each row belongs to, where rows are not independent.
    cluster: Array | None = None
    #: A sampling design has all three. The weights are positive, and average 1 unless discounted.
    sampling_weight: Array | None = None
    sampling_stratum: Array | None = None
    survey: Survey | None = None
    #: The row is in the data only because its event came by then.
    cutoff: Array | None = None
    #: Whether the event may have happened by time 0. It did if ``right`` is 0.
    maybe_prevalent: Array | None = None
    #: For an origin that is uncertain: the width of its window, and the true left end and entry.
    #: Those, ``right`` and ``cutoff`` count from the window's start.
    window: Array | None = None
    #: The times of tests that can err, in order and padded with inf; and 1 for each positive.
    tests: Array | None = None
    results: Array | None = None
    #: With several events: the times of visits, likewise; and the codes of ``States`` for each.
    visits: Array | None = None
    seen: Array | None = None

    def check_loaded(self) -> None:
        count, times = len(self), (self.entry, self.left, self.right, self.weight)
        require(count and self.x.ndim == 2 and len(self.x) == count, "the table's covariates")
        require([own.shape == (count,) and own.dtype == float for own in times], "a list of times")
        ordered = (self.entry >= 0) & (self.entry <= self.left) & (self.left <= self.right)
        require(ordered & np.isfinite(self.left + self.weight) & (self.weight >= 0), "an interval")
        for codes in (self.stratum, *_factors(self), self.path, self.cluster):
            if codes is not None:
                require(codes.shape == (count,) and codes.dtype == np.intp, "a list of groups")
                require((codes >= 0) & (codes < count), "a row's group")
        require([len(own) == count for own in self.sightings], "what was seen of the rows")
        if self.survey is not None:
            design = self.sampling_weight, self.sampling_stratum
            require([np.shape(cast(Array, own)) == (count,) for own in design], "the design")

    @property
    def sightings(self) -> list[Array]:
        """The columns of whatever is known beyond the intervals."""
        parts = (getattr(self, name) for name in SIGHTINGS)
        return [own for part in parts if part is not None for own in np.atleast_2d(part.T)]

    def without_sightings(self) -> "Rows":
        none: dict[str, Any] = dict.fromkeys(SIGHTINGS)
        return replace(self, **none)

    def rough(self) -> "Rows":
        """The intervals alone, for pilots and rules of thumb."""
        if not self.sightings:
            return self
        plain = self.without_sightings()
        return plain.where(plain.ends > plain.entry)[1]

    @property
    def simple(self) -> bool:
        """Whether the subjects are independent and count alike, as a likelihood takes them to."""
        return self.cluster is None and self.survey is None

    @property
    def copies(self) -> Array:
        """The number of subjects that each row stands for in the sample."""
        if self.sampling_weight is None:
            return self.weight
        return np.rint(self.weight / self.sampling_weight)

    def each_subject(self) -> Array:
        """For each subject, its row: one of weight 3 appears 3 times."""
        limits.check_rows(int(self.copies.sum()))
        return np.repeat(np.arange(len(self)), self.copies.astype(int))

    def unweighted(self) -> "Rows":
        """The same subjects, without their sampling design."""
        if self.survey is None:
            return self
        design: dict[str, Any] = dict.fromkeys(["sampling_weight", "sampling_stratum", "survey"])
        return replace(self, weight=self.copies, **design)

    def discounted(self, factor: float) -> "Rows":
        """The same sample and design, with a log-likelihood that is divided by ``factor``."""
        assert self.survey is not None and self.sampling_weight is not None
        return replace(
            self,
            weight=self.weight / factor,
            sampling_weight=self.sampling_weight / factor,
            survey=replace(self.survey, scale=self.survey.scale * factor),
        )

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
        total = float(self.weight.sum())
        # Sampling weights add up to a whole number, which rounding must not take them just below.
        return total if self.survey is None else float(f"{total:.12g}")

    def _positive_ends(self) -> Array:
        times = self.visits if self.tests is None else self.tests
        tests = np.empty(0) if times is None else times[times > self.entry[:, None]]
        ends = np.concatenate([self.left[self.left > self.entry], self.right, tests])
        return ends[np.isfinite(ends) & (ends > 0)]

    @cached_property
    def end_points(self) -> Array:
        """The distinct finite positive ends, in order."""
        return np.unique(self._positive_ends())

    @cached_property
    def first_end(self) -> float:
        """The least of those, without their sorting."""
        return float(self._positive_ends().min())

    @cached_property
    def last(self) -> float:
        return float(self.ends.max())

    @cached_property
    def midpoints(self) -> Array:
        """A rough time for each row, for starting values and units: never for estimates."""
        found = np.where(np.isfinite(self.right), (self.left + self.right) / 2, self.left)
        if not self.sightings or not len(self.end_points):
            return found
        return np.where(found > 0, found, self.end_points[0] / 2)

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
        if (times := self.visits if self.tests is None else self.tests) is not None:
            return np.asarray(np.where(times < np.inf, times, 0.0).max(axis=1))
        left = self.left if self.window is None else self.window[:, 1]
        return np.where(np.isfinite(self.right), self.right, left)

    def experienced(self) -> tuple["Rows", Array]:
        """The covariates that were had during follow-up, weighted by their share of it."""
        if self.paths is None or self.path is None:
            return self, self.weight
        ends = np.where(self.ends > self.entry, self.ends, self.entry + 1e-9 * self.last)
        owner, piece, start, stop = self.paths.pieces(self.path, self.entry, ends)
        share = (stop - start) * (self.weight / (ends - self.entry))[owner]
        return self.holding(owner, self.paths.values(piece, (start + stop) / 2)), share

    def in_order(self) -> "Rows":
        """Sorted by value, so that a seed picks the same rows in any units."""
        keys = [*self.sightings, *_design_columns(self), *self.x.T]
        keys += [self.entry, self.right, self.left, self.stratum]
        return self.take(np.lexsort(keys))

    def reweighted(self, weight: Array) -> "Rows":
        return replace(self, weight=weight).take(np.flatnonzero(weight > 0))

    def narrow_as_exact(self, breaks: Array | None = None) -> tuple["Rows", Array]:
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


def _factors(rows: Rows) -> list[Array]:
    return [] if rows.group is None else list(rows.group.T)


def _design_columns(rows: Rows) -> list[Array]:
    return [part for part in (rows.sampling_weight, rows.sampling_stratum) if part is not None]


def _columns(rows: Rows) -> list[Array]:
    optional = [part for part in (rows.cluster, *_factors(rows), rows.path) if part is not None]
    return [
        rows.left,
        rows.right,
        rows.entry,
        *rows.x.T,
        rows.stratum,
        *optional,
        *_design_columns(rows),
        *rows.sightings,
    ]


def _digest(rows: Rows, last: float) -> Array:
    digest = np.zeros(len(rows), dtype=np.uint64)
    for key in _columns(rows):
        digest ^= (key + 0.0).view(np.uint64)
        digest ^= digest >> np.uint64(32)
        digest *= np.uint64(0x9E3779B97F4A7C15)
    # Like rows side by side make the kernels' branches and look-ups predictable.
    kind = rows.exact + 2 * rows.bounded
    bucket = 4096 * kind + (rows.left * (4095 / (last or 1.0))).astype(np.int64)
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
