"""Telling the user what a wait is for. Nothing is shown until a wait has lasted a moment."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

PATIENCE = 1.5


@contextmanager
def waiting(what: str, show: bool, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show ``what`` on standard error during a long wait; yield a function that counts steps."""
    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    text = TextColumn("{task.description}", markup=False)
    parts = text, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*parts, console=console, transient=True, disable=not (show and live))
    task = bar.add_task(what, total=total)
    timer = threading.Timer(PATIENCE, bar.start if live else lambda: _say(what))
    timer.daemon = True
    if show:
        timer.start()
    try:
        yield lambda steps: bar.advance(task, steps)
    finally:
        if show:
            timer.cancel()
            timer.join()
        if bar.live.is_started:
            bar.stop()


def _say(what: str) -> None:
    print(f"{what} ...", file=sys.stderr, flush=True)
