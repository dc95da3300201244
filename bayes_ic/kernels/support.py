"""Where a nonparametric estimate can put mass: Turnbull's intervals, with Frydman's for entry.

Mass gains by moving right past a left end, and loses by moving past a right end or an entry. So
it can lie only between a left end and a right end or entry that follows it directly.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numba
import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows

CENSORED, BOUNDED, BRESLOW = 0, 1, 2
# The order of marks at one time: just before it, the two that close an interval, just after it.
_BEFORE, _RIGHT, _ENTRY, _AFTER = range(4)


@dataclass(frozen=True)
class Support:
    """Candidate intervals, numbered as nodes, and each row's place among them.

    Each stratum begins with an anchor node, which holds no mass. A row is at risk on the nodes in
    (entry, low], and has its event on one in (low, high]; a Breslow row has it on ``low``.
    """

    start: Array
    stop: Array
    anchor: Array
    entry: Array
    low: Array
    high: Array
    kind: Array

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def stratum(self) -> Array:
        return np.cumsum(self.anchor) - 1

    @cached_property
    def before_event(self) -> Array:
        """Every kind of event lies in (before_event, high]."""
        return np.asarray(self.low - (self.kind == BRESLOW))

    def cover(self, low: Array, high: Array, weight: Array) -> Array:
        """For each node, the sum of the weights of the ranges (low, high] that hold it."""
        change = np.bincount(low, weight, len(self)) - np.bincount(high, weight, len(self))
        return np.append(0.0, np.cumsum(change)[:-1])

    def within(self, values: Array) -> Array:
        """The running sum of values inside each stratum."""
        return running_sum(values, self.anchor)

    def keeping(self, keep: Array, kind: Array | None = None) -> "Support":
        keep = keep | self.anchor
        kind = self.kind if kind is None else kind
        number = (np.cumsum(keep) - 1).astype(np.int32)
        high = np.where(kind == BOUNDED, self.high, self.low)
        nodes = self.start[keep], self.stop[keep], self.anchor[keep]
        return Support(*nodes, number[self.entry], number[self.low], number[high], kind)


@numba.njit(cache=True, nogil=True)
def running_sum(values: Array, anchor: Array) -> Array:
    found, total = np.empty(len(values)), 0.0
    for at in range(len(values)):
        total = 0.0 if anchor[at] else total + values[at]
        found[at] = total
    return found


@numba.njit(cache=True, nogil=True)
def _scan(keys: Array, stratum: Array, strata: int) -> tuple[Array, Array, Array, Array]:
    """Walk the sorted marks. Return the node reached at each, and the nodes' ends and anchors."""
    reached = np.empty(len(keys), dtype=np.int32)
    size = len(keys) // 2 + strata + 1
    start, stop = np.zeros(size, np.uint64), np.zeros(size, np.uint64)
    anchor = np.zeros(size, np.bool_)
    node, current, opened, time = -1, -1, False, np.uint64(0)
    for at in range(len(keys)):
        while current < (stratum[at] if strata > 1 else 0):
            node, current, opened = node + 1, current + 1, False
            anchor[node] = True
        if keys[at] % np.uint64(4) in (_BEFORE, _AFTER):
            opened, time = True, keys[at]
        elif opened:
            node, opened = node + 1, False
            start[node], stop[node] = time, keys[at]
        reached[at] = node
    anchor[node + 1 : node + strata - current] = True
    count = node + strata - current
    return reached, start[:count], stop[:count], anchor[:count]


def find_support(rows: Rows, strata: int, closed_left: bool, breslow: bool = False) -> Support:
    """All candidates. Mass after a stratum's last one is left over: it has no node."""
    started = rows.left > rows.entry
    event, late = np.flatnonzero(np.isfinite(rows.right)), np.flatnonzero(rows.entry > 0)
    # Breslow's likelihood keeps a subject at risk at its event, which so acts as a left end too.
    again = np.flatnonzero(rows.exact & breslow)
    everyone = np.arange(len(rows))
    marks: list[tuple[Array, Array, Any]] = [
        (everyone, rows.left, np.where(rows.exact | (started & closed_left), _BEFORE, _AFTER)),
        (event, rows.right[event], _RIGHT),
        (late, rows.entry[late], _ENTRY),
        (again, rows.left[again], _AFTER),
    ]
    times = np.concatenate([time for _, time, _ in marks])
    # Positive doubles sort as their bits do. Measured from the least, they leave two for the mark,
    # unless they span 300 powers of ten; then their ranks stand in for them.
    least = times[times > 0].min()
    if ranked := np.log2(times.max()) - np.log2(least) > 1000:
        values, codes = np.unique(times, return_inverse=True)
        keys = codes.astype(np.uint64)
    else:
        base = least.view(np.uint64) - np.uint64(1)
        keys = np.maximum(times.view(np.uint64), base) - base
    keys <<= np.uint64(2)
    keys |= np.concatenate([np.broadcast_to(m, len(i)) for i, _, m in marks]).astype(np.uint64)
    order, owner = np.argsort(keys), np.zeros(0, dtype=np.intp)
    if strata > 1:
        owner = rows.stratum[np.concatenate([index for index, _, _ in marks])]
        order = order[np.argsort(owner[order], kind="stable")]
        owner = owner[order]
    reached, start, stop, anchor = _scan(keys[order], owner, strata)
    node = np.empty(len(keys), dtype=np.int32)
    node[order] = reached

    def time(key: Array) -> Array:
        code = key >> np.uint64(2)
        return values[code] if ranked else np.where(code > 0, (code + base).view(float), 0.0)

    low, at_right, at_entry, _ = np.split(node, np.cumsum([len(rows), len(event), len(late)]))
    high, entry = low.copy(), np.flatnonzero(anchor).astype(np.int32)[rows.stratum]
    high[event], entry[late] = at_right, at_entry
    low[again] = high[again]
    kind = np.isfinite(rows.right).astype(np.int8)
    kind[again] = BRESLOW
    return Support(time(start), time(stop), anchor, entry, low, high, kind)


def reduce_support(support: Support, link: str) -> tuple[Support, Array, Array]:
    """Settle the nodes whose increments are plainly infinite or zero.

    Where someone may have had the event and nobody is known to have survived, the hazard is
    infinite, and rows that reach such a node are certain of their event. Returns the remaining
    problem, and for the original nodes, which are kept and which are infinite.
    """
    ones, bounded = np.ones(len(support.low)), support.kind == BOUNDED
    # Odds do not restart at an entry, so under them only a last node can be infinite.
    origin = (
        support.entry
        if link == "ph"
        else np.flatnonzero(support.anchor)[support.stratum[support.low]]
    )
    survived = support.cover(origin, support.low, ones) > 0.5
    infinite = ~survived & (support.cover(support.low, support.high, bounded * 1.0) > 0.5)
    passed = np.cumsum(infinite)
    kind = np.where(passed[support.high] > passed[support.low], CENSORED, support.kind).astype(
        np.int8
    )
    keep = survived
    if link == "ph":
        low = support.low - (kind == BRESLOW)
        keep = survived & (support.cover(low, support.high, (kind != CENSORED) * 1.0) > 0.5)
    return support.keeping(keep, kind), keep | support.anchor, infinite
