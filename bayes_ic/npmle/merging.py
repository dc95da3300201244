"""A start close to the maximum, for one large sample without covariates.

Rows that span the same working nodes have the same term, so a million of them merge into some tens
of thousands. Newton's steps are taken on those, and the rows are read only to choose the next
working nodes. The general solver then finishes, and it alone judges the maximum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.npmle.information import listed_edges, merged_edges
from bayes_ic.npmle.likelihood import StepLikelihood
from bayes_ic.npmle.solver import AnyStepLikelihood, candidates, solve
from bayes_ic.npmle.support import BOUNDED, BRESLOW, CENSORED, Support, numbered, onwards
from bayes_ic.numerics.caching import jit
from bayes_ic.threads import each

FEWEST_ROWS = 30_000


@jit(nogil=True)
def _pulls(low: Array, high: Array, weight: Array, number: Array, odds: Array) -> Array:
    """The events' gradient in B at every node, given each pair of working nodes' slope."""
    sums = np.zeros(len(number))
    for i in range(len(weight)):
        pull = weight[i] * odds[number[low[i]], number[high[i]]]
        sums[high[i]] += pull
        if low[i]:  # nothing is read at the first node
            sums[low[i]] -= pull
    return sums


def _summed(kernel: Callable[..., Array], halves: list[Any], *more: Any) -> Array:
    first, second = each(lambda events: kernel(*events, *more), halves)
    return np.add(first, second, out=first)


def _merged(whole: StepLikelihood, nodes: Array, edges: tuple[Array, ...]) -> StepLikelihood:
    """A row for each pair of nodes with events between, and one for those who survive each node."""
    (low, high, count), every = edges, np.arange(1, len(nodes), dtype=np.int32)
    kind = np.repeat(np.array([BOUNDED, CENSORED], np.int8), [len(low), len(every)])
    places = np.append(low, every - 1), np.append(low, every), np.append(high, every)
    support, weight = whole.support, np.append(count, whole.plain_cost[nodes[1:]])
    few = Support(support.start[nodes], support.stop[nodes], support.anchor[nodes], *places, kind)
    return StepLikelihood(few, weight, np.zeros((len(weight), 0)), "ph")


def closer(whole: AnyStepLikelihood, increment: Array) -> Array:
    """Improve a feasible start, if the likelihood is of a kind whose rows merge."""
    support = whole.support
    if not (
        isinstance(whole, StepLikelihood)
        and (whole.link, whole.x.shape[1]) == ("ph", 0)
        and len(whole.weight) > FEWEST_ROWS
        and not support.anchor[1:].any()
        and not (support.kind == BRESLOW).any()
    ):
        return increment
    seen = np.array_split(np.flatnonzero(support.kind), 2)
    halves = [(support.low[at], support.high[at], whole.weight[at]) for at in seen]
    keep, value = (increment > 0) | support.anchor, -np.inf
    for turn in range(30):
        number, nodes = numbered(keep), np.flatnonzero(keep)
        if len(nodes) ** 2 > 4 * len(whole.weight):  # as with exact times, few rows would merge
            break
        table = _summed(merged_edges, halves, number, len(nodes))
        low, high, _ = edges = listed_edges(table)
        if turn:
            at = solve(_merged(whole, nodes, edges), np.zeros(0), increment[nodes], max_iter=2).at
            increment = np.bincount(nodes, at.increment, len(support))
            if not at.value > value + 1e-3:
                break
            value = at.value
        total = np.cumsum(increment[nodes])
        with np.errstate(over="ignore"):
            table[low, high] = 1 / np.expm1(total[high] - total[low])
        gain = onwards(_summed(_pulls, halves, number, table), support.anchor)
        keep, violated = candidates((increment > 0) | support.anchor, gain, whole.plain_cost, 1e-8)
        if not violated:
            break
    return increment
