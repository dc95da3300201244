"""Three ways to complete interval-censored data, for Cox's partial likelihood.

That likelihood sees only the order of times, so each imputer uses whichever clock suits it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.npmle.partial import Spells, running
from bayes_ic.numerics.caching import jit

#: The Gibbs sweeps between one ranking and the next.
_SWEEPS = 3


class Imputer(ABC):
    """Of rows that are each one subject."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.event = rows, np.isfinite(rows.right)
        # All the strata's distinct times lie on one grid, stratum after stratum.
        times, rank = np.unique([rows.entry, rows.left, rows.ends], return_inverse=True)
        keys = rank.reshape(3, -1) + rows.stratum * len(times)
        grid, places = np.unique(keys, return_inverse=True)
        self.entry, self.left, self.end = places.reshape(3, -1)
        self.stratum, self.time = grid // len(times), times[grid % len(times)]

    @abstractmethod
    def draw(self, beta: Array, rng: np.random.Generator) -> Spells: ...

    def learn(self, beta: Array, completed: list[Spells]) -> None:
        """Update the baseline, if there is one."""
        return

    def _completed(self, entry: Array, stop: Array) -> Spells:
        right = np.where(self.event, stop, np.inf)
        return Spells.of(replace(self.rows, entry=entry, left=stop, right=right))


class FromBaseline(Imputer):
    """Draws from a baseline's law within each interval. Its clock counts the grid's places."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        #: The cumulative hazard on the grid, which runs on from one stratum to the next.
        self.total = running(self.rises(self.time * rows.crude_rate))

    def rises(self, totals: Array) -> Array:
        return np.where(np.diff(self.stratum) == 0, np.diff(totals), 0.0)

    def draw(self, beta: Array, rng: np.random.Generator) -> Spells:
        risk, low, high = np.exp(self.rows.x @ beta), self.total[self.left], self.total[self.end]
        level = low - np.log1p(rng.uniform(size=len(low)) * np.expm1(risk * (low - high))) / risk
        place = np.interp(level, self.total, np.arange(len(self.total)))
        stop = np.minimum(np.maximum(place, np.nextafter(self.left, np.inf)), self.end)
        return self._completed(self.entry, stop)


class FromBreslow(FromBaseline):
    """The baseline is the mean of the last data sets' own; at first, a constant hazard."""

    def learn(self, beta: Array, completed: list[Spells]) -> None:
        grid = np.arange(len(self.total))
        each = [
            running(own.at(beta).hazard)[own.time.searchsorted(grid, "right")] for own in completed
        ]
        self.total = np.mean(each, axis=0)


class FromLaw(FromBaseline):
    """``fitted`` takes coefficients, strata and times, and gives the best law's H at each."""

    def __init__(self, rows: Rows, fitted: Callable[[Array, Array, Array], Array]) -> None:
        super().__init__(rows)
        self._fitted = fitted

    def learn(self, beta: Array, completed: list[Spells]) -> None:
        self.total = running(self.rises(self._fitted(beta, self.stratum, self.time)))


class FromRankings(Imputer):
    """Draws an order of events that the intervals allow, by its chance under Cox's model.

    That is the order of exponential times with the subjects' risks as their rates, given that each
    comes after those whose intervals lie wholly before its own. A Gibbs sampler draws those times.
    """

    def __init__(self, rows: Rows, closed_left: bool) -> None:
        super().__init__(rows)
        is_open = 1 * ~(rows.exact | (closed_left & self.event))
        self._begins = 2 * self.left + is_open
        last = 2 * self.stratum.searchsorted(rows.stratum, "right") - 1
        self._ends = np.where(self.event, 2 * self.end - is_open, last)
        self._orders = np.argsort(self._begins), np.argsort(self._ends)
        self._latent = 1.0 + self._begins + self._ends

    def draw(self, beta: Array, rng: np.random.Generator) -> Spells:
        risk, stratum = np.exp(self.rows.x @ beta), self.rows.stratum
        for _ in range(_SWEEPS):
            self._respace(risk, rng)
            uniform, places = rng.uniform(size=len(risk)), (self._begins, self._ends, *self._orders)
            floor = _sweep(self._latent, risk, uniform, stratum, *places)
        # All that is known of a censored subject is that it outlasts the events before it.
        return self._completed(np.zeros(len(risk)), np.where(self.event, self._latent, floor))

    def _respace(self, risk: Array, rng: np.random.Generator) -> None:
        """Given their order, the gaps between the times are independent exponentials."""
        order = np.lexsort((self._latent, self.rows.stratum))
        stratum, onwards = self.rows.stratum[order], running(risk[order][::-1])[::-1]
        remaining = onwards[:-1] - onwards[stratum.searchsorted(stratum, "right")]
        times = running(rng.exponential(size=len(order)) / np.maximum(remaining, risk[order]))
        self._latent[order] = times[1:] - times[stratum.searchsorted(stratum)]


@jit(nogil=True, error_model="numpy")
def _sweep(
    latent: Array,
    risk: Array,
    uniform: Array,
    stratum: Array,
    begins: Array,
    ends: Array,
    by_begin: Array,
    by_end: Array,
) -> Array:
    """Draw each time given the others, and return the latest of those that must precede it."""
    count = len(latent)
    ceiling, floor, ordered = np.full(count + 1, np.inf), np.zeros(count), begins[by_begin]
    for at in range(count - 1, -1, -1):
        joins = at + 1 < count and stratum[by_begin[at + 1]] == stratum[by_begin[at]]
        ceiling[at] = min(latent[by_begin[at]], ceiling[at + 1] if joins else np.inf)
    passed, low = 0, 0.0
    for at in range(count):
        i = by_begin[at]
        if at and stratum[i] != stratum[by_begin[at - 1]]:
            passed, low = at, 0.0
        while ends[by_end[passed]] < begins[i]:
            low, passed = max(low, latent[by_end[passed]]), passed + 1
        later = np.searchsorted(ordered, ends[i] + 1)
        is_last = later == count or stratum[by_begin[later]] != stratum[i]
        width = np.inf if is_last else ceiling[later] - low
        latent[i] = low - math.log1p(uniform[i] * math.expm1(-risk[i] * width)) / risk[i]
        floor[i] = low
    return floor
