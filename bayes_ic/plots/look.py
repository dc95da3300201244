"""What a plot of curves is given, as plain data that need no matplotlib."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.errors import choose, whole_number


@dataclass(frozen=True)
class Curve:
    group: str
    #: The group's own place in the palette, or -1 for any that is free.
    colour: int
    times: Array
    estimate: Array
    #: (level, lower or upper, time), and single draws as (draw, time).
    limits: Array
    lines: Array
    #: Outside these two times the curve is faded.
    informed: tuple[float, ...] = (-np.inf, np.inf)
    #: Where a step curve may lie anywhere: rows of two times and two heights.
    boxes: Array = field(default_factory=lambda: np.empty((0, 4)))
    #: From times to the numbers of its subjects who are followed, and of their events.
    at_risk: Callable[[Array], Array] | None = None

    @property
    def is_informed(self) -> Array:
        return (self.times >= self.informed[0]) & (self.times <= self.informed[1])


@dataclass(frozen=True)
class Look:
    label: str
    #: In rising order.
    levels: list[float]
    draws: int = 0
    panels: bool = False
    #: The axes that are logarithmic: "", "x", "y" or "xy".
    log: str = ""
    #: The times of any numbers at risk; empty for those of the axis's ticks.
    at_risk: list[float] | None = None

    @classmethod
    def of(
        cls,
        label: str,
        level: float | Sequence[float],
        draws: int = 0,
        panels: bool = False,
        log: str | None = None,
    ) -> "Look":
        choose("log", log, (None, "x", "y", "xy"))
        levels = np.ravel(level)
        if not len(levels) or levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        count = whole_number("lines", draws, 0)
        return cls(label, np.unique(levels).tolist(), count, bool(panels), log or "")

    @property
    def limits_in_words(self) -> str:
        return f"{', '.join(f'{100 * level:g}%' for level in self.levels)} limits"
