"""Array types and the one rule for working in chunks."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]

#: Numbers in one temporary array: small enough to stay in the processor's cache.
CHUNK = 1 << 17


def chunks(count: int, width: int = 1, size: int = CHUNK) -> Iterator[slice]:
    """Cover ``range(count)`` with slices of about ``size`` numbers, at ``width`` for each item."""
    step = max(1, size // max(1, width))
    for start in range(0, count, step):
        yield slice(start, min(count, start + step))
