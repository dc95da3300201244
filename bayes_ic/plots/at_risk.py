"""Numbers at risk, under a plot's time axis."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from bayes_ic.arrays import Array
from bayes_ic.plots import legends, style

#: In points: the height of a line, and the room for half of the first column.
_LINE, _MARGIN = 13, 22


def ticks_of(ax: Axes, subjects: int) -> Array:
    """As many of the axis's ticks as leave room for the numbers of so many subjects."""
    (low, high), figure = ax.get_xlim(), ax.get_figure(root=True)
    assert figure is not None
    ticks = ax.get_xticks()[(ax.get_xticks() >= max(low, 0)) & (ax.get_xticks() <= high)]
    room = 0.8 * ax.bbox.width * 72 / figure.dpi
    return np.asarray(ticks[:: 1 + int(len(ticks) * 4 * (2 * len(f"{subjects:,}") + 3) / room)])


def height_of(groups: int) -> float:
    return _LINE * (groups + 1) + 4


def draw_at_risk(ax: Axes, names: list[str], times: Array, counts: Array) -> None:
    """``counts`` is (groups, times, followed or events)."""
    figure, seen = ax.get_figure(root=True), style.drawn(ax, ax.get_ylabel())
    ax.set_xticks(times)
    top = legends.make_room(ax, height_of(len(names))) + 2

    def write(text: str, x: float, line: int, across: Any, shift: float, **look: Any) -> None:
        place = offset_copy(across, figure, x=shift, y=-top - _LINE * line, units="points")
        ax.text(x, 0, style.literal(text), transform=place, va="top", fontsize="small", **look)

    write("Still followed (events found)", 0, 0, ax.transAxes, 0, color="0.25")
    for line, (name, own) in enumerate(zip(names, counts, strict=True), 1):
        colour = style.colour(seen.colours.get(name, 0))
        write(name, 0, line, ax.transAxes, -_MARGIN, ha="right", color=colour)
        for time, (followed, events) in zip(times, own, strict=True):
            write(
                f"{followed:,} ({events:,})", time, line, ax.get_xaxis_transform(), 0, ha="center"
            )
