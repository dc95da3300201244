r"""Cutting the time between visits into panels, on which changing rates can be taken as constant.

A panel is two steps, which share each transition's exact rise A of cumulative hazard. If the second
half of the panel has the share (1 + d) / 2 of it, the second step gets (1 + 4 d / 3) / 2. That
matches the rate's first moment, and makes the error of fourth order in the panel's width (Blanes
and Moan, 2006). Taking off d^3 / 3 keeps that order, and keeps both shares between 0 and 1. So
the chances of all the states add up to 1 however coarse the panels, and no spline can exploit them.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.path_arrays import ragged


@dataclass(frozen=True)
class Stretches:
    """Each is (start, stop], and belongs to one of some longer ones. They are in order."""

    owner: Array
    start: Array
    stop: Array

    def cut(self, times: Array) -> Self:
        """Also at these sorted times."""
        first = times.searchsorted(self.start, "right")
        inner = np.maximum(times.searchsorted(self.stop) - first, 0)
        (whole, place), padded = ragged(inner + 1), np.append(times, np.inf)
        start = np.where(place == 0, self.start[whole], padded[first[whole] + place - 1])
        stop = np.where(place == inner[whole], self.stop[whole], padded[first[whole] + place])
        return type(self)(self.owner[whole], start, stop)

    def panels_wanted(self, fineness: int, span: tuple[float, float]) -> Array:
        """So that the whole ``span`` would get about ``fineness``, and more of them near time 0."""
        shares = [
            (clock(self.stop) - clock(self.start)) / np.ptp(clock(span))
            for clock in (np.cbrt, np.asarray)
        ]
        return np.ceil(fineness * np.minimum(np.mean(shares, axis=0), 4) - 1e-9).astype(np.intp)

    def panels(self, counts: Array) -> tuple[Array, Array]:
        """Each panel's stretch; and its start, middle and stop, evenly spaced in the cube root.

        On that clock a hazard that is a power of time is smooth enough, even if infinite at 0.
        """
        whole, place = ragged(counts)
        share = (place + np.array([[0.0], [0.5], [1.0]])) / counts[whole]
        start, stop = self.start[whole], self.stop[whole]
        inner = (np.cbrt(start) * (1 - share) + np.cbrt(stop) * share) ** 3
        return whole, np.select([share == 0, share == 1], [start, stop], inner.clip(start, stop))


def lean(start: Any, middle: Any, stop: Any) -> Any:
    """From H at a panel's three times: by what share the second step exceeds half the rise."""
    d = (stop + start - 2 * middle) / (stop - start + 1e-12)
    return d * (4 - d * d) * (1 / 3)


def at_both_ends(share: Array) -> Array:
    """A smooth map of (0, 1) onto itself, which crowds points as a cube does at 0 and at 1."""
    return share**3 * (10 + share * (6 * share - 15))
