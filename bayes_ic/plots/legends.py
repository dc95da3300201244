"""Legends, which stand outside the axes so that they cover nothing."""

import math
from typing import Any
from weakref import WeakKeyDictionary

from matplotlib.axes import Axes
from matplotlib.transforms import Bbox, offset_copy

from bayes_ic.plots.style import literal

#: The points that the ticks and the label of a horizontal axis take.
_AXIS_HEIGHT = 34
#: Where each Axes lay before it made room for its legend.
_PLACES: WeakKeyDictionary[Axes, Bbox] = WeakKeyDictionary()
#: How far down each one's legend begins, if something else lies between.
_DEPTHS: WeakKeyDictionary[Axes, float] = WeakKeyDictionary()


def legend(owner: Any, handles: list[Any], labels: list[str], **options: Any) -> Any:
    """Draw a legend, also of labels that begin with the underscore that would hide them."""
    look = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "handlelength": 2.6}
    made = owner.legend(handles, ["x"] * len(handles), **look, **options)
    for text, label in zip(made.get_texts(), labels, strict=True):
        text.set_text(literal(label))
    return made


def make_room(ax: Axes, height: float) -> float:
    """Keep so many points under the horizontal axis free, and say how far down they begin."""
    if ax in _DEPTHS:
        raise ValueError("These axes have their numbers at risk already. Give at_risk once.")
    _DEPTHS[ax] = _AXIS_HEIGHT + height
    return _AXIS_HEIGHT


def below(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    """Under the horizontal axis, in as many columns as fit."""
    figure: Any = ax.get_figure(root=True)
    depth = _DEPTHS.get(ax, _AXIS_HEIGHT)
    under = offset_copy(ax.transAxes, figure, y=-depth, units="points")
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
    for rows in range(math.ceil(len(labels) / 4), len(labels) + 1):
        columns = math.ceil(len(labels) / rows)
        box = legend(ax, handles, labels, ncols=columns, **place).get_window_extent()
        if box.width <= 1.1 * ax.bbox.width:
            break
    if figure.get_layout_engine() is None:  # then nothing else will make room for it
        whole = _PLACES.setdefault(ax, ax.get_position())
        needed = box.height + (0.1 + (depth - _AXIS_HEIGHT) / 72) * figure.dpi
        share = min(needed / figure.bbox.height, whole.height / 2)
        ax.set_position((whole.x0, whole.y0 + share, whole.width, whole.height - share))
        ax.set_in_layout(True)


def of_panels(panels: list[Axes], handles: list[Any], labels: list[str], **options: Any) -> None:
    """One legend under all the panels, or under the last if the figure is not theirs to arrange."""
    figure: Any = panels[0].figure
    if len(panels) < len(figure.axes) or not figure.get_constrained_layout():
        below(panels[-1], handles, labels)
        return
    figure.legends.clear()
    legend(
        figure, handles, labels, loc="outside lower center", ncols=min(len(labels), 3), **options
    )
