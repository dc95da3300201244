"""Array types, the one rule for working in chunks, and quick sorts and look-ups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ic.threads import each, parts

type Array = NDArray[Any]

#: Numbers in one temporary array: small enough to stay in the processor's cache.
CHUNK = 1 << 17

# Once glibc has freed an array this large, it keeps the memory of smaller ones for reuse. Otherwise
# each temporary array is paged in afresh, which can take a third of a fit's time.
np.empty(3_500_000)


def chunks(count: int, width: int = 1, size: int = CHUNK) -> Iterator[slice]:
    """Cover ``range(count)`` with slices of about ``size`` numbers, at ``width`` for each item."""
    step = max(1, size // max(1, width))
    for start in range(0, count, step):
        yield slice(start, min(count, start + step))


def take(values: Array, index: Array) -> Array:
    """``values[index]``. A long look-up mostly waits for memory, so threads share it."""
    if len(index) <= CHUNK or not values.size:
        return values.take(index, axis=0)
    found = np.empty((len(index), *values.shape[1:]), values.dtype)
    if values.flat[0] == values.flat[-1] and (values == values.flat[0]).all():
        found.fill(values.flat[0])
        return found
    values = np.ascontiguousarray(values)
    # "wrap" writes straight into the result, where "raise" would go through a copy.
    each(lambda part: values.take(index[part], 0, found[part], "wrap"), parts(len(index), CHUNK))
    return found


def sort_keys(keys: Array) -> tuple[Array, Array]:
    """The stable order of unsigned 64-bit keys, and the keys in that order.

    Sorting values is far quicker than sorting indices, so each key carries its index in its last
    bits. The few that differ only in the bits thus lost are put right afterwards.
    """
    index = np.uint64((1 << len(keys).bit_length()) - 1)
    shift = 64 - int(keys.max(initial=1)).bit_length()
    packed = keys << np.uint64(shift)
    packed &= ~index
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= index
    order = packed.view(np.int64)
    keys = take(keys, order)
    if len(falls := np.flatnonzero(keys[1:] < keys[:-1])):
        lost = np.uint64(max(0, len(keys).bit_length() - shift))
        kept = keys >> lost
        runs = np.unique(kept[falls])
        first, end = kept.searchsorted(runs), kept.searchsorted(runs, "right")
        at = np.arange((end - first).sum()) + np.repeat(end - np.cumsum(end - first), end - first)
        moved = at[np.argsort(keys[at], kind="stable")]
        order[at], keys[at] = order[moved], keys[moved]
    return order, keys
