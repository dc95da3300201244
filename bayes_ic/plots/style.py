"""What all plots share: colours, line styles, legends, and users' text kept as text."""

import math
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

#: Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
#: For results and terms, so that a colour above always means a group. From Tol's muted palette.
OTHERS = ("#332288", "#999933", "#882255", "#44AA99", "#AA4499", "#117733", "#CC6677", "#777777")
LINES: tuple[Any, ...] = ("-", (0, (5, 2)), (0, (5, 1.5, 1, 1.5)), (0, (1, 1.2)))
PALETTE = 28
MARKERS = ("o", "s", "D", "^", "v", "P", "X", "*")


@dataclass
class Drawn:
    """What earlier calls put on an Axes, so that the next can match and differ from it."""

    axis_label: str
    groups: list[str] = field(default_factory=list)
    colours: dict[str, int] = field(default_factory=dict)
    layers: list[str] = field(default_factory=list)
    #: What the layers drew: curves, densities, or the marks of a forest plot.
    artists: list[Any] = field(default_factory=list)

    def place(self, group: str) -> int:
        if group not in self.groups:
            self.groups.append(group)
        return self.groups.index(group)

    def colour_of(self, group: str, own: int) -> int:
        """The group's ``own`` place in the palette, unless it has none or another has taken it."""
        choices = [own, *range(PALETTE)] if 0 <= own < PALETTE else range(PALETTE)
        free = (at for at in choices if at not in self.colours.values())
        return self.colours.setdefault(group, next(free, len(self.colours)))


_DRAWN: WeakKeyDictionary[Axes, Drawn] = WeakKeyDictionary()


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure(given: Figure | None, size: tuple[float, float]) -> Figure:
    """A new figure, or the given empty one, at this size in inches."""
    if given is None:
        import matplotlib.pyplot as plt

        given = plt.figure()
    elif not isinstance(given, Figure) or given.axes:
        raise ValueError("This plot has several panels, so it needs an empty Figure of its own.")
    given.set_size_inches(*size)
    given.set_layout_engine("constrained")
    return given


def panels(given: Figure | None, titles: list[str], share: bool = True) -> list[Axes]:
    """A grid of titled panels, up to three across; with ``share``, all on the same scales."""
    across = 2 if len(titles) == 4 else min(len(titles), 3)
    down = math.ceil(len(titles) / across)
    width = {1: 6.4, 2: 8, 3: 9.6}[across]
    row_height = 2.8 if down == 1 else 2.5
    made = figure(given, (width, 0.9 + row_height * down))
    found: list[Axes] = []
    for at, title in enumerate(titles):
        like = found[0] if share and found else None
        found.append(axes(made.add_subplot(down, across, at + 1, sharex=like, sharey=like)))
        found[-1].set_title(literal(title), fontsize="medium")
    return found


def panels_for(ax: Any, titles: list[str], share: bool = True) -> list[Axes]:
    """The Axes that were given, one for each title; or else new ones."""
    given = panels(None, titles, share) if ax is None else np.ravel(ax)
    if len(given) != len(titles):
        raise ValueError(f"This plot's panels need {len(titles)} Axes, not {len(given)}.")
    for own, title in zip(given, titles, strict=True):
        own.set_title(literal(title), fontsize="medium")
    return list(map(axes, given))


def band(ax: Axes, x: Any, lower: Any, upper: Any, shade: Any) -> Any:
    return ax.fill_between(x, lower, upper, color=shade, alpha=0.17, lw=0)


def drawn(ax: Axes, axis_label: str) -> Drawn:
    """The record of an Axes. Two different quantities never share one."""
    if ax not in _DRAWN or not ax.has_data():
        _DRAWN[ax] = Drawn(axis_label)
    if _DRAWN[ax].axis_label != axis_label:
        raise ValueError(
            f"These axes show {_DRAWN[ax].axis_label!r}; {axis_label!r} needs axes of its own."
        )
    return _DRAWN[ax]


def colour(at: int) -> str:
    """No two of a plot's groups share a colour, though only the first eight suit every reader."""
    further = colormaps["tab20b"](np.arange(20).reshape(5, 4).T.ravel())
    every = [*COLOURS, *map(to_hex, further)]
    return every[at % len(every)]


def other_colour(at: int) -> str:
    return OTHERS[at % len(OTHERS)]


def line(at: int) -> Any:
    return LINES[at % len(LINES)]


def literal(text: object) -> str:
    """Keep matplotlib from reading text as mathematics."""
    return str(text).replace("$", r"\$")


def ratio_axis(axis: Any, span: float) -> None:
    """Label a log axis with plain numbers, about as many whatever the ``span`` of its ratios."""
    steps: tuple[float, ...]
    if span < 12:
        steps = (1, 1.5, 2, 3, 5, 7)
    elif span < 1000:
        steps = (1, 2, 5)
    else:
        steps = (1,)
    axis.set_major_locator(LogLocator(subs=steps) if span > 2.5 else MaxNLocator(6))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
