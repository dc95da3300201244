r"""An origin that lies somewhere in a window (0, w), with a density g that may grow exponentially.

The chance of an event by time t is the integral of g(o) F(t - o) over the origins before t. Gauss's
rule makes that a sum. Laws change at an even pace in log time, so that is where its nodes are
spread. An interval's chance is the difference of two such sums, rearranged into cells.

The rule depends on w and t alone, so the chances of a subject's possible intervals add up to
exactly 1 under any law. With a rule for each interval they would not, and a fit would gain by
putting spikes where they add up to more.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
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
        # Wide windows spread the midpoints, however narrow the law is.
        assert events.window is not None
        blur = np.median(events.window[:, 0] / events.midpoints) ** 2 / 12
        own = float(np.sqrt(max(spread**2 - blur, 0.01)))
        return cls(float(growth or 0.0), float(np.exp(middle - 3 * spread)), own)

    def _before(self, time: Array, width: Array) -> Array:
        """The chance of an origin before a time in the window."""
        share = special.exprel(self.growth * time) / special.exprel(self.growth * width)
        return np.asarray(share * time / width)

    def _rule(self, width: Array, time: Array) -> tuple[Array, Array, Array]:
        """For the origins before ``time``: whose, the delay until then, and their chance.

        Each row's delays rise, and their number depends on its width alone.
        """
        needed = (
            1.5 * (1 + np.log1p(width / self.floor) / self.spread) + abs(self.growth) * width / 2
        )
        counts = self.fineness * np.ceil(needed).clip(max=_MOST_NODES).astype(int)
        owner, place = ragged(counts)
        rules = np.zeros((2, counts.max(initial=0) + 1, counts.max(initial=0)))
        for count in np.unique(counts):
            rules[:, count, :count] = gauss_legendre(int(count))
        share, weight = rules[:, counts[owner], place]
        end = np.minimum(time, width)
        back = self.floor * np.expm1(share * np.log1p(end / self.floor)[owner])
        weight = weight * (back + self.floor) * np.exp(-self.growth * back)
        weight *= (self._before(end, width) / np.bincount(owner, weight, len(width)))[owner]
        return owner, (time - end)[owner] + back, weight

    def averaged(self, width: Array, low: Array, high: Array) -> Cells:
        """The delays that put the event in (low, high], over the origins that there can be."""
        owner, shortest, weight = self._rule(width, low)
        _, longest, later_weight = self._rule(width, high)
        # Within the window, time also brings in new origins. Their part is summed by parts.
        inside = low[owner] < width[owner]
        own, ends = owner[inside], longest[inside]
        gained = pd.Series((later_weight - weight)[inside][::-1]).groupby(own[::-1]).cumsum()
        starts = np.where(np.diff(own, prepend=-1) > 0, 0.0, np.roll(ends, 1))
        new = Cells(own, starts, ends, gained.to_numpy()[::-1])
        found = Cells.joined([Cells(owner, shortest, longest, weight), new])
        return found.where((found.weight != 0) & (found.low < found.high))

    def densities(self, width: Array, time: Array) -> Cells:
        """For an event at an exact time: the integral of g(o) f(time - o), taken by parts."""
        end, growth = np.minimum(width, time), self.growth
        least = np.exp(min(growth, 0.0) * end) / (width * special.exprel(growth * width))
        whole = replace(Cells.one_each(time - end, time), weight=least)
        if not growth:
            return whole
        owner, delay, weight = self._rule(width, time)
        ends = (whole.low[owner], delay) if growth > 0 else (delay, time[owner])
        return Cells.joined([whole, Cells(owner, *ends, abs(growth) * weight)])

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
