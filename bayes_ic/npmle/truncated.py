r"""Turnbull's estimate when rows are in the data only if their event came by a cutoff.

The log-likelihood is the sum of log P(interval) - log P(window), in the masses p. Its slope in one
mass is a - b, where a sums 1 / P over the intervals that hold that mass, and b over the windows.
Multiplying each mass by a / b raises it (Efron and Petrosian, 1999), and a = b at the maximum.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.inference.fixed_point import iterate
from bayes_ic.npmle.support import CENSORED, Support, find_support

_ROUND, _MOST_ROUNDS = 100, 500


@dataclass(frozen=True)
class TruncatedSample:
    """One group. Each row's interval and window are ranges (low, high] of its candidate masses.

    With a further first axis, they are unions of ranges.
    """

    size: int
    weight: Array
    intervals: tuple[Array, Array]
    windows: tuple[Array, Array]

    def chances(self, mass: Array) -> list[Array]:
        total = np.append(0.0, np.cumsum(mass))
        ranges = self.intervals, self.windows
        return [np.atleast_2d(total[high] - total[low]).sum(axis=0) for low, high in ranges]

    def _ratios(self, mass: Array) -> tuple[Array, float]:
        """Each a / b, and the log-likelihood."""
        seen, possible = self.chances(mass)
        sums = []
        for (low, high), chance in ((self.intervals, seen), (self.windows, possible)):
            pull = np.resize(self.weight / chance, low.size)
            opened, closed = (np.bincount(end.ravel(), pull, self.size + 1) for end in (low, high))
            sums.append(np.cumsum(opened - closed)[:-1])
        ratios = np.where(sums[1] > 1e-6 * self.weight.min(), sums[0] / sums[1], 0.0)
        return np.maximum(ratios, 0.0), float(self.weight @ np.log(seen / possible))

    def maximum(self, tolerance: float) -> "TruncatedMaximum":
        """The iteration is in the masses' roots, so that extrapolating it keeps them positive."""

        def update(root: Array) -> tuple[Array, float]:
            ratios, value = self._ratios(root**2)
            mass = root**2 * ratios
            return np.sqrt(mass / mass.sum()), value

        root, count = np.full(self.size, self.size**-0.5), 0
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ROUNDS):
                found = iterate(
                    update, root, lambda a, b: float(np.linalg.norm(a - b)), 0.0, _ROUND
                )
                mass, count = found.point**2, count + found.iterations
                ratios, value = self._ratios(mass)
                if (
                    not (gap := max(ratios.max() - 1, (mass * np.abs(ratios - 1)).sum()))
                    > tolerance
                ):
                    break
                # A mass that was shrunk too far would take long to come back.
                root = np.sqrt(np.where(ratios > 1, np.maximum(mass, 1e-4 / self.size), mass))
        mass = np.where((mass < 1e-3 / self.size) & (ratios < 1 - 100 * tolerance), 0.0, mass)
        return TruncatedMaximum(self, mass / mass.sum(), value, float(gap), count)


@dataclass(frozen=True)
class TruncatedMaximum:
    sample: TruncatedSample
    mass: Array
    value: float
    gap: float
    iterations: int

    @property
    def increments(self) -> Array:
        """Those of the cumulative hazard. The last mass's is infinite."""
        after = np.append(np.cumsum(self.mass[::-1])[::-1][1:], 0.0)
        with np.errstate(all="ignore"):
            return np.where(self.mass > 0, np.log1p(self.mass / after), 0.0)

    @property
    def least_window(self) -> float:
        return float(self.sample.chances(self.mass)[1].min())

    def information(self) -> Array:
        """On the distribution function after each positive mass but the last."""
        sample, place = self.sample, np.append(0, np.cumsum(self.mass > 0))
        each, found = np.arange(len(sample.weight)), []
        ranges = sample.intervals, sample.windows
        for ends, chance in zip(ranges, sample.chances(self.mass), strict=True):
            size, shape = np.sqrt(sample.weight) / chance, (len(each), place[-1] + 1)
            low, high = (sparse.csr_array((size, (each, place[own])), shape) for own in ends)
            found.append((high - low).T @ (high - low))
        return np.asarray((found[0] - found[1]).toarray()[1:-1, 1:-1])


def truncated_samples(
    rows: Rows, strata: int, closed_left: bool
) -> tuple[Support, dict[int, TruncatedSample]]:
    """The candidates, and each group's sample by its anchor among them.

    Mass may lie just after a cutoff as after a left end (Frydman, 1994), so each cutoff is added as
    a censored row. A group's last mass, which has no node, is what lies beyond all of its own.
    """
    assert rows.cutoff is not None
    cut, count = np.flatnonzero(np.isfinite(rows.cutoff)), len(rows)
    both = rows.without_sightings().take(np.append(np.arange(count), cut))
    left, entry = (np.append(own, rows.cutoff[cut]) for own in (rows.left, rows.entry))
    right = np.append(rows.right, np.full(len(cut), np.inf))
    whole = find_support(replace(both, left=left, right=right, entry=entry), strata, closed_left)
    anchors = np.flatnonzero(whole.anchor)
    ends = np.append(anchors[1:], len(whole))
    high = np.where(whole.kind[:count] == CENSORED, ends[rows.stratum], whole.high[:count])
    last = ends[rows.stratum]
    last[cut] = whole.low[count:]
    samples = {}
    for stratum in np.unique(rows.stratum):
        own, first = np.flatnonzero(rows.stratum == stratum), int(anchors[stratum])
        intervals = whole.low[own] - first, high[own] - first
        windows = whole.entry[own] - first, last[own] - first
        samples[first] = TruncatedSample(
            ends[stratum] - first, rows.weight[own], intervals, windows
        )
    return whole, samples
