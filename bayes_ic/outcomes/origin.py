r"""An origin that lies somewhere in a window (0, w), with a density g that may grow exponentially.

The chance of an event in (L, R] is the integral of g(o) {F(R - o) - F(L - o)}. Gauss's rule makes
that a sum over cells. The integrand has kinks at o = L and o = R, so the window is cut there. Laws
change at an even pace in log time, so that is where the nodes are spread.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.path_arrays import ragged
from bayes_ic.data.rows import Rows
from bayes_ic.numerics.quadrature import gauss_legendre
from bayes_ic.outcomes.cells import Cells
from bayes_ic.records import record

_MOST_NODES = 48


@record("uncertain_origin", "growth", "floor", "spread", "fineness")
@dataclass(frozen=True)
class UncertainOrigin:
    growth: float
    #: A delay so short that few are shorter, and the SD of the log delays.
    floor: float
    spread: float
    #: A factor on the number of nodes.
    fineness: int = 1

    @classmethod
    def of(cls, rows: Rows, growth: float | None) -> "UncertainOrigin":
        _, events = rows.where(np.isfinite(rows.right))
        logs = np.log(events.midpoints)
        low, middle, high = np.quantile(
            logs, [0.16, 0.5, 0.84], weights=events.weight, method="inverted_cdf"
        )
        spread = float(np.clip((high - low) / 2, 0.1, 0.7))
        return cls(float(growth or 0.0), float(np.exp(middle - 3 * spread)), spread)

    def _density(self, origin: Array, width: Array) -> Array:
        return np.asarray(
            np.exp(self.growth * origin) / (width * special.exprel(self.growth * width))
        )

    def _nodes(
        self, width: Array, start: Array, stop: Array, ahead: Array
    ) -> tuple[Array, Array, Array]:
        """For origins in (start, stop), before ``ahead``: whose, where, and their chance."""
        rows = np.flatnonzero(stop > start)
        width, start, stop, ahead = (own[rows] for own in (width, start, stop, ahead))
        least = ahead - stop + self.floor
        reach = np.log1p((stop - start) / least)
        needed = 1.5 + 1.5 * reach / self.spread + abs(self.growth) * (stop - start) / 2
        counts = self.fineness * np.ceil(needed).clip(max=_MOST_NODES).astype(int)
        owner, place = ragged(counts)
        rules = np.zeros((2, counts.max(initial=0) + 1, counts.max(initial=0)))
        for count in np.unique(counts):
            rules[:, count, :count] = gauss_legendre(int(count))
        share, weight = rules[:, counts[owner], place]
        back = least[owner] * np.expm1(share * reach[owner])
        weight = weight * (back + least[owner]) * np.exp(-self.growth * back)
        length = stop - start
        chance = self._density(start, width) * length * special.exprel(self.growth * length)
        weight *= (chance / np.bincount(owner, weight, len(rows)))[owner]
        return rows[owner], stop[owner] - back, weight

    def averaged(self, width: Array, low: Array, high: Array) -> Cells:
        """The delays that put the event in (low, high], over the origins that there can be."""
        kink, end = np.minimum(low, width), np.minimum(high, width)
        is_open = np.isinf(high)
        before = self._nodes(width, np.zeros(len(width)), kink, low)
        after = self._nodes(width, kink, np.where(is_open, kink, end), high)
        owner, origin, weight = map(np.concatenate, zip(before, after, strict=True))
        found = Cells(owner, np.maximum(low[owner] - origin, 0.0), high[owner] - origin, weight)
        # An origin after the last visit makes it certain that no event had come.
        rest = width - kink
        chance = self._density(kink, width) * rest * special.exprel(self.growth * rest)
        certain = replace(Cells.one_each(0 * low, high), weight=chance)
        return Cells.joined([found, certain.where(is_open & (rest > 0))])

    def densities(self, width: Array, time: Array) -> Cells:
        """For an event at an exact time: the integral of g(o) f(time - o), taken by parts."""
        end = np.minimum(width, time)
        least = self._density(end * (self.growth < 0), width)
        whole = replace(Cells.one_each(time - end, time), weight=least)
        if not self.growth:
            return whole
        owner, origin, weight = self._nodes(width, np.zeros(len(width)), end, time)
        delay = time[owner] - origin
        ends = (whole.low[owner], delay) if self.growth > 0 else (delay, time[owner])
        return Cells.joined([whole, Cells(owner, *ends, abs(self.growth) * weight)])

    def cells(self, rows: Rows) -> Cells:
        """For rows whose windows have some width."""
        assert rows.window is not None
        width, left, _ = rows.window.T
        exact, other = np.flatnonzero(left == rows.right), np.flatnonzero(left < rows.right)
        at_times = self.densities(width[exact], left[exact])
        in_intervals = self.averaged(width[other], left[other], rows.right[other])
        return Cells.joined([at_times.of_rows(exact), in_intervals.of_rows(other)])

    def windows(self, rows: Rows) -> Cells:
        """The delays with which such rows would have been in the data at all."""
        assert rows.window is not None
        width, _, entry = rows.window.T
        cutoff = np.full(len(rows), np.inf) if rows.cutoff is None else rows.cutoff
        return self.averaged(width, entry, cutoff)
