"""Sharing work among threads, in such a way that their number never changes a result.

The parts depend on the data's size alone, and their results are combined in order.
"""

import contextvars
import itertools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

#: The most rows in a part: its arrays fit the processor's cache, and outweigh a thread's start.
PART = 1 << 15
_ALONE = contextvars.ContextVar("alone", default=False)


def parts(count: int, size: int = PART) -> list[slice]:
    """Cover ``range(count)`` with equal slices of at most ``size``."""
    many = max(1, -(-count // size))
    edges = [at * count // many for at in range(many + 1)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


_cores = cache(joblib.cpu_count)


def available() -> int:
    """The cores that this task may use. Workers of joblib and Dask set ``OMP_NUM_THREADS``."""
    if _ALONE.get():
        return 1
    given = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(given) if given.isdigit() and int(given) else int(_cores())


@contextmanager
def alone() -> Iterator[None]:
    """For a task that already runs beside others, and so must start no threads of its own."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


_libraries = cache(ThreadpoolController)


def serial_blas() -> Any:
    """The matrices here are small or thin. BLAS threads would slow them, and change rounding.

    The limit may belong to the process or to the thread, so a caller and its helpers all set it.
    """
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "bayes_ic")


if hasattr(os, "register_at_fork"):  # a forked child has the pool, but none of its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def each[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The function's results, in the order of the items.

    Waking a thread is slow, so each takes items until none is left, and the caller is one of them.
    """
    if len(items) < 2 or (size := available()) < 2:
        return [function(item) for item in items]
    waiting, found = deque(enumerate(items)), {}

    def work() -> None:
        try:
            with serial_blas():
                while True:
                    try:
                        at, item = waiting.popleft()
                    except IndexError:
                        return
                    found[at] = function(item)
        finally:
            waiting.clear()  # after an error or an interruption, the others stop too

    with alone(), serial_blas():
        helpers = [
            _pool(size - 1).submit(contextvars.copy_context().run, work)
            for _ in range(min(size, len(items)) - 1)
        ]
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [found[at] for at in range(len(items))]


def together[R](*tasks: Callable[[], R], rows: int) -> list[R]:
    """Run tasks side by side, if they pass over enough rows to repay that."""
    return each(lambda task: task(), tasks) if rows > PART else [task() for task in tasks]
