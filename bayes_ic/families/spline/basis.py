"""The penalised spline's knots and columns, in time or in log time.

Each truncated line has its own least-squares line through the nodes taken out. That leaves the
curves and the REML fit as they are, and makes the intercept and slope the overall trend, which a
prior can speak about.
"""

from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.engine.baselines import place_nodes
from bayes_ic.engine.start import first_time
from bayes_ic.hazards.bsplines import BSplines, LogTimeSplines
from bayes_ic.hazards.power_start import EXTRA, with_flat_start


def default_nodes(rows: Rows, count: int) -> Array:
    """Knots at quantiles of the end points; if there are few, at each, and if only two, none."""
    visits = len(rows.end_points)
    inner = min(count, visits - 1) if visits > 2 else 0
    return place_nodes(rows, None, inner, "knots", snap=count >= visits - 1, stratified=True)


@dataclass(frozen=True)
class SplineBasis:
    """The spline's columns at the nodes, each of size 1: a line, and the knots' departures."""

    splines: BSplines
    line: Array
    wiggles: Array
    #: The nodes' mean and SD on the splines' clock, and the departures' size when sigma is 1.
    centre: float
    spread: float
    unit: float
    #: The first node that lies among the data.
    first: int

    @classmethod
    def in_time(cls, nodes: Array) -> "SplineBasis":
        """Cai, Hyndman and Wand's, in which every bend has the same variance."""
        return cls._of(BSplines(nodes, 1), nodes, 0, np.arange(1, len(nodes) - 1), 1.0)

    @classmethod
    def in_log_time(cls, nodes: Array, rows: Rows, shape: float) -> "SplineBasis":
        """A bend's variance is in proportion to the log time that its knot stands for.

        The knots' placing then hardly matters, even where a trial's visits bunch them together.
        """
        if nodes[0] > 0:
            splines, clock, first = LogTimeSplines(nodes, 1, nodes[0]), np.log(nodes), 0
            knots = np.arange(1, len(nodes) - 1)
        else:
            seen = np.union1d([min(first_time(rows), nodes[1])], nodes[1:])
            splines, clock = with_flat_start(seen, shape)
            first = min(EXTRA, len(clock) - 2)
            knots = np.arange(EXTRA, len(clock) - 1 if len(nodes) > 2 else 0)
        spacing = (clock[knots + 1] - clock[knots - 1]) / 2
        return cls._of(splines, clock, first, knots, np.sqrt(spacing))

    @classmethod
    def _of(
        cls, splines: BSplines, clock: Array, first: int, knots: Array, sd: Array | float
    ) -> "SplineBasis":
        seen = slice(first, None)
        centre, spread, count = clock[seen].mean(), clock[seen].std(), len(clock) - first
        line = (clock - centre) / spread
        bends = np.maximum(clock[:, None] - clock[knots], 0.0) * sd
        bends -= bends[seen].mean(axis=0) + np.outer(line, line[seen] @ bends[seen]) / count
        unit = float(np.sqrt((bends[seen] ** 2).sum() / count)) or 1.0
        return cls(splines, line, bends / unit, float(centre), float(spread), unit, first)

    def held(self, columns: Array) -> Array:
        """The columns, held constant before the data as they are after them."""
        return columns[np.maximum(np.arange(len(columns)), self.first)]
