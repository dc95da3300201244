"""Where a nonparametric estimate can put mass: Turnbull's intervals, with Frydman's for entry.

Mass gains by moving right past a left end, and loses by moving past a right end or an entry. So
it can lie only between a left end and a right end or entry that follows it directly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array, sort_keys, take
from bayes_ic.data.rows import Rows
from bayes_ic.numerics.caching import LightKernel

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

    @property
    def places(self) -> tuple[Array, Array, Array]:
        return self.entry, self.low, self.high

    def cover(self, low: Array, high: Array, weight: Array) -> Array:
        """For each node, the sum of the weights of the ranges (low, high] that hold it."""
        return _cover(low, high, np.asarray(weight, float), self.anchor)

    def within(self, values: Array) -> Array:
        """The running sum of values inside each stratum."""
        return running_sum(values, self.anchor)

    def keeping(self, keep: Array, kind: Array | None = None) -> "Support":
        keep = keep | self.anchor
        kind = self.kind if kind is None else kind
        number = numbered(keep)
        high = np.where(kind == BOUNDED, self.high, self.low)
        nodes = self.start[keep], self.stop[keep], self.anchor[keep]
        entry, low, high = (take(number, own) for own in (self.entry, self.low, high))
        return Support(*nodes, entry, low, high, kind)


@LightKernel
def numbered(keep: Array) -> Array:
    """For each node, the place among the kept ones of the last that is not after it."""
    found, count = np.empty(len(keep), np.int32), -1
    for at in range(len(keep)):
        count += keep[at]
        found[at] = count
    return found


@LightKernel
def running_sum(values: Array, anchor: Array) -> Array:
    found, total = np.empty(len(values)), 0.0
    for at in range(len(values)):
        total = 0.0 if anchor[at] else total + values[at]
        found[at] = total
    return found


@LightKernel
def onwards(values: Array, anchor: Array) -> Array:
    """Sum from each node to the end of its stratum: a gradient in B becomes one in increments."""
    found, total = np.empty(len(values)), 0.0
    for at in range(len(values) - 1, -1, -1):
        total = 0.0 if anchor[at] else total + values[at]
        found[at] = total
    return found


@LightKernel
def _cover(low: Array, high: Array, weight: Array, anchor: Array) -> Array:
    change = np.zeros(len(anchor))
    for i in range(len(weight)):
        if high[i] > low[i]:
            change[high[i]] += weight[i]
            if low[i]:  # nothing is read at the first node
                change[low[i]] -= weight[i]
    return onwards(change, anchor)


@LightKernel
def _scan(
    keys: Array, order: Array, stratum: Array, strata: int
) -> tuple[Array, Array, Array, Array]:
    """Walk the sorted marks. Return the node that each reaches, and the nodes' ends and anchors."""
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
        reached[order[at]] = node
    anchor[node + 1 : node + strata - current] = True
    count = node + strata - current
    return reached, start[:count], stop[:count], anchor[:count]


@LightKernel
def _keys(codes: Array, base: int, mark: int, before: Array, found: Array) -> None:
    """A time's code, followed by two bits for its mark."""
    for at in range(len(codes)):
        own = _BEFORE if mark == _AFTER and before[at] else mark
        found[at] = max(codes[at] - base, 0) << 2 | own


def find_support(rows: Rows, strata: int, closed_left: bool, breslow: bool = False) -> Support:
    """All candidates. Mass after a stratum's last one is left over: it has no node."""
    kind = np.isfinite(rows.right)
    event, late = np.flatnonzero(kind), np.flatnonzero(rows.entry > 0)
    # Breslow's likelihood keeps a subject at risk at its event, which so acts as a left end too.
    again = np.flatnonzero(rows.exact & breslow)
    times = [rows.left, rows.right.take(event), rows.entry[late], rows.left[again]]
    # Positive doubles sort as their bits do. Measured from the least, they leave two for the mark,
    # unless they span 300 powers of ten; then their ranks stand in for them.
    least = min(np.where(own > 0, own, np.inf).min(initial=np.inf) for own in times)
    ends = np.cumsum([len(own) for own in times])
    if ranked := np.log2(max(own.max(initial=0.0) for own in times)) - np.log2(least) > 1000:
        values, ranks = np.unique(np.concatenate(times), return_inverse=True)
        base, codes = 0, np.split(ranks, ends[:-1])
    else:
        base, codes = int(least.view(np.int64)) - 1, [own.view(np.int64) for own in times]
    keys = np.empty(ends[-1], dtype=np.uint64)
    before = rows.exact | (rows.left > rows.entry) if closed_left else rows.exact
    marks = (
        (_AFTER, before),
        (_RIGHT, before),
        (_ENTRY, before),
        (_AFTER, np.zeros(len(again), bool)),
    )
    for own, mark, found in zip(codes, marks, np.split(keys, ends[:-1]), strict=True):
        _keys(own, base, *mark, found)
    (order, keys), owner = sort_keys(keys), np.zeros(0, dtype=np.intp)
    if strata > 1:
        owner = np.concatenate(
            [rows.stratum[at] for at in (np.arange(len(rows)), event, late, again)]
        )
        moved = np.argsort(owner[order], kind="stable")
        order, keys = order[moved], keys[moved]
        owner = owner[order]
    node, start, stop, anchor = _scan(keys, order, owner, strata)

    def time(key: Array) -> Array:
        code = (key >> np.uint64(2)).view(np.int64)
        return values[code] if ranked else np.where(code > 0, (code + base).view(float), 0.0)

    low, at_right, at_entry, _ = np.split(node, ends[:-1])
    high, entry = low.copy(), np.flatnonzero(anchor).astype(np.int32).take(rows.stratum)
    high[event], entry[late] = at_right, at_entry
    low[again] = high[again]
    kind = kind.astype(np.int8)
    kind[again] = BRESLOW
    return Support(time(start), time(stop), anchor, entry, low, high, kind)


def reduce_support(support: Support, link: str) -> tuple[Support, Array, Array]:
    """Settle the nodes whose increments are plainly infinite or zero.

    Where someone may have had the event and nobody is known to have survived, the hazard is
    infinite, and rows that reach such a node are certain of their event. Returns the remaining
    problem, and for the original nodes, which are kept and which are infinite.
    """
    ones, bounded = np.ones(len(support.low), bool), support.kind == BOUNDED
    # Odds do not restart at an entry, so under them only a last node can be infinite.
    origin = (
        support.entry
        if link == "ph"
        else np.flatnonzero(support.anchor)[support.stratum[support.low]]
    )
    survived = support.cover(origin, support.low, ones) > 0.5
    infinite = ~survived & (support.cover(support.low, support.high, bounded) > 0.5)
    passed = numbered(infinite)
    kind = support.kind * (take(passed, support.high) == take(passed, support.low))
    keep = survived
    if link == "ph":
        low = support.low - (kind == BRESLOW)
        keep = survived & (support.cover(low, support.high, kind != CENSORED) > 0.5)
    return support.keeping(keep, kind), keep | support.anchor, infinite
