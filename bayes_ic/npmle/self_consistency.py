"""Turnbull's two iterations for one sample, and the test of whether either has finished.

Masses lie on the candidate nodes 1..m and on one more, after the last. A row's event is on the
nodes in (low, high], given that it is after ``entry``.
"""

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics.caching import LightKernel, jit


@LightKernel
def _spread(mass: Array, low: Array, high: Array, weight: Array) -> Array:
    """For each node, the sum of weight / probability over the ranges that hold it."""
    after, change = np.zeros(len(mass)), np.zeros(len(mass) + 1)
    for node in range(len(mass) - 2, -1, -1):
        after[node] = after[node + 1] + mass[node + 1]
    for i in range(len(weight)):
        if weight[i] > 0:
            share = weight[i] / (after[low[i]] - after[high[i]])
            change[low[i] + 1] += share
            change[high[i] + 1] -= share
    for node in range(1, len(mass)):
        change[node] += change[node - 1]
    return change[:-1]


def gradient(mass: Array, entry: Array, low: Array, high: Array, weight: Array) -> Array:
    """The log-likelihood's slope in each mass, over n: at the maximum, none is positive."""
    last = np.full_like(entry, len(mass) - 1)
    gain, cost = _spread(mass, low, high, weight), _spread(mass, entry, last, weight)
    with np.errstate(invalid="ignore"):  # a curve that is 0 before an entry has no slope
        return np.asarray((gain - cost) / weight.sum())


@jit(nogil=True, error_model="numpy")
def self_consistent(
    mass: Array, entry: Array, low: Array, high: Array, weight: Array, rounds: int
) -> Array:
    """Share each subject, and those unseen because of late entry, among the nodes by their mass."""
    last = np.full_like(entry, len(mass) - 1)
    for _ in range(rounds):
        seen = _spread(mass, entry, last, weight)
        expected = mass * (_spread(mass, low, high, weight) + seen[-1] - seen)
        mass = expected / expected.sum()
        mass[mass < 1e-250] = 0.0  # subnormal numbers are slow
    return mass


@jit(nogil=True, error_model="numpy")
def product_limit(
    mass: Array, entry: Array, low: Array, high: Array, weight: Array, rounds: int
) -> Array:
    """Share out only the events, and pass the counts to the product-limit formula."""
    open_ended = high == len(mass) - 1
    change = np.zeros(len(mass) + 1)
    for i in range(len(weight)):
        change[entry[i] + 1] += weight[i]
        change[low[i] + 1] -= weight[i] * open_ended[i]
    present = np.cumsum(change)
    for _ in range(rounds):
        events = mass * _spread(mass, low, high, weight * ~open_ended)
        mass, survival, gone = np.zeros(len(mass)), 1.0, 0.0
        for node in range(1, len(mass) - 1):
            if events[node] > 1e-250:
                mass[node] = survival * min(events[node] / (present[node] - gone), 1.0)
            survival -= mass[node]
            gone += events[node]
        mass[-1] = max(survival, 0.0)
    return mass
