r"""Cox's partial likelihood, for times that are exact or right-censored.

Under Efron's rule the d events at one time are taken in turn, and before the jth a share j / d of
each has left the risk set. Breslow's rule has one turn for them all.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data import limits
from bayes_ic.data.path_arrays import ragged
from bayes_ic.data.rows import Rows
from bayes_ic.inference.newton import Maximum, maximise
from bayes_ic.numerics.objective import Derivatives


def _sums(at: Array, values: Array, size: int) -> Array:
    """The rows of ``values``, added up by their places."""
    return np.reshape([np.bincount(at, own, size) for own in values.T], (-1, size)).T


def running(values: Array) -> Array:
    """The sums of the first 0, 1, 2, ... rows."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(axis=0)])


@dataclass(frozen=True)
class Spells:
    """Spells at risk. The nodes are the distinct event times, in order within each stratum."""

    x: Array
    weight: Array
    event: Array
    #: A spell is at risk at the nodes from ``low`` to ``high - 1``, and has any event at the last.
    low: Array
    high: Array
    #: The row that each spell belongs to.
    owner: Array
    #: Of each node.
    stratum: Array
    time: Array
    #: Of each turn: its node, and the share of that node's events who have left.
    node: Array
    gone: Array

    @classmethod
    def of(cls, rows: Rows, efron: bool = False) -> "Spells":
        """Covariates may change in steps."""
        owner, start, stop, x = np.arange(len(rows)), rows.entry, rows.left, rows.x
        if rows.paths is not None and rows.path is not None:
            owner, piece, start, stop = rows.paths.pieces(rows.path, start, stop)
            x = rows.paths.x[piece]
        event = stop == rows.right[owner]
        times, rank = np.unique([start, stop], return_inverse=True)
        first, last = rank.reshape(2, -1) + rows.stratum[owner] * len(times)
        keys = np.unique(last[event])
        low, high = keys.searchsorted(first, "right"), keys.searchsorted(last, "right")
        turns = np.ones(len(keys), dtype=int)
        if efron:
            counts = np.bincount(high[event] - 1, rows.copies[owner][event])
            limits.check_rows(int(counts.sum()))
            turns = np.maximum(counts.astype(int), 1)
        (node, turn), (stratum, at) = ragged(turns), np.divmod(keys, len(times))
        places = low, high, owner, stratum, times[at], node, turn / turns[node]
        return cls(x, rows.weight[owner], event, *places)

    def at_risk(self, values: Array) -> Array:
        """For each node, the sums of the spells' values over its risk set."""
        size = len(self.time) + 1
        leaving = _sums(self.high, values, size) - _sums(self.low, values, size)
        return np.asarray(leaving[:0:-1].cumsum(axis=0)[::-1])

    def failing(self, values: Array) -> Array:
        """The same, over its events."""
        return _sums(self.high[self.event] - 1, values[self.event], len(self.time))

    def within(self, values: Array) -> Array:
        """Running sums over the nodes, which start afresh in each stratum."""
        totals = running(values)
        return np.asarray(totals[1:] - totals[self.stratum.searchsorted(self.stratum)])

    def at(self, beta: Array) -> "PartialLikelihood":
        return PartialLikelihood(self, beta)

    def maximum(self, start: Array) -> Maximum:
        return maximise(lambda beta: self.at(beta).derivatives, start)


class PartialLikelihood:
    """At some coefficients, with Breslow's or Efron's baseline."""

    def __init__(self, sets: Spells, beta: Array) -> None:
        self.sets, self._eta = sets, sets.x @ beta
        with np.errstate(all="ignore"):
            self._risk = np.exp(self._eta)
            values = np.column_stack([np.ones(len(sets.x)), sets.x])
            values *= (sets.weight * self._risk)[:, None]
            sums = sets.at_risk(values)[sets.node]
            sums -= sets.gone[:, None] * sets.failing(values)[sets.node]
            self._events = sets.failing(sets.weight[:, None])[:, 0]
            #: Of each turn: its weight, its sum of risks, and its mean covariates.
            self._share = (self._events / np.bincount(sets.node))[sets.node]
            self._total, self._mean = sums[:, 0], sums[:, 1:] / sums[:, :1]
            self._rate = (self._share / self._total)[:, None]

    def _by_node(self, values: Array) -> Array:
        return _sums(self.sets.node, values, len(self.sets.time))

    def _exposed(self, values: Array) -> Array:
        """For each spell, the sums of the turns' values while it is at risk."""
        sets, totals = self.sets, running(self._by_node(values))
        spared = self._by_node(values * sets.gone[:, None])[sets.high - 1]
        return np.asarray(totals[sets.high] - totals[sets.low] - spared * sets.event[:, None])

    @cached_property
    def derivatives(self) -> Derivatives:
        sets, share, mean = self.sets, self._share, self._mean
        events = sets.weight * sets.event
        with np.errstate(all="ignore"):
            expected = sets.weight * self._risk * self._exposed(self._rate)[:, 0]
            return Derivatives(
                float(events @ self._eta - share @ np.log(self._total)),
                events @ sets.x - share @ mean,
                (mean.T * share) @ mean - (sets.x.T * expected) @ sets.x,
            )

    @property
    def hazard(self) -> Array:
        """The baseline's jump at each node."""
        return self._by_node(self._rate)[:, 0]

    @property
    def variance(self) -> Array:
        """That of the baseline's cumulative hazard at each node, given the coefficients."""
        return self.sets.within(self._by_node(self._rate / self._total[:, None]))[:, 0]

    @cached_property
    def slope(self) -> Array:
        """Its slope in the coefficients."""
        return -self.sets.within(self._by_node(self._rate * self._mean))

    @cached_property
    def scores(self) -> Array:
        """Each spell's unweighted part in the score."""
        sets = self.sets
        mean = self._by_node(self._share[:, None] * self._mean) / self._events[:, None]
        expected = sets.x * self._exposed(self._rate) - self._exposed(self._rate * self._mean)
        seen = sets.event[:, None] * (sets.x - mean[sets.high - 1])
        return np.asarray(seen - self._risk[:, None] * expected)

    def influence(self, nodes: Array, spells: slice) -> Array:
        """How some spells' weights move the cumulative hazard at some nodes, given beta."""
        sets, squares = self.sets, self._rate / self._total[:, None]
        low, high, risk = (own[spells, None] for own in (sets.low, sets.high, self._risk))
        first, totals = sets.stratum.searchsorted(sets.stratum[nodes]), running(squares[:, 0])
        totals = totals[sets.node.searchsorted(np.arange(len(sets.time) + 1))]
        exposed = totals[high.clip(first, nodes + 1)] - totals[low.clip(first, nodes + 1)]
        spared = self._by_node(squares * sets.gone[:, None])[:, 0]
        own = (self.hazard / self._events)[high - 1] + risk * spared[high - 1]
        counts = sets.event[spells, None] & (high > first) & (high <= nodes + 1)
        return np.asarray(counts * own - risk * exposed)
