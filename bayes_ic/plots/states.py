"""States: their probabilities stacked over time, and a diagram of the transitions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from matplotlib.transforms import Affine2D
from scipy.sparse import csgraph

from bayes_ic.arrays import Array
from bayes_ic.plots import legends, style


def draw_stacked(
    ax: Axes | Sequence[Axes] | None,
    titles: list[str],
    names: list[str],
    times: Array,
    shares: Array,
) -> Axes | list[Axes]:
    """``shares`` is (panels, states, times)."""
    panels = style.panels_for(ax, titles)
    colours = [style.other_colour(at) for at in range(len(names))]
    for panel, own in zip(panels, shares, strict=True):
        areas = panel.stackplot(times, own, colors=colours, alpha=0.75, ec="white", lw=0.6)
        panel.set(xlabel="Time", ylabel="Probability", xlim=(times[0], times[-1]), ylim=(0, 1))
    legends.of_panels(panels, list(areas), names)
    return panels if len(panels) > 1 else panels[0]


def _places(count: int, moves: Array) -> Array:
    """The states that can be left lie along the top, in order; the final ones lie below them."""
    adjacent = np.zeros((count, count))
    adjacent[*moves.T] = 1
    depth, is_final = csgraph.shortest_path(adjacent)[0], ~adjacent.any(axis=1)
    if not (np.bincount(moves[:, 1], minlength=count)[is_final] > 1).any() and is_final.sum() == 1:
        is_final[:] = False  # a chain
    found = np.empty((count, 2))
    for level, members in ((1.0, np.flatnonzero(~is_final)), (0.0, np.flatnonzero(is_final))):
        members = members[np.argsort(depth[members], kind="stable")]
        found[members, 0], found[members, 1] = (np.arange(len(members)) + 0.5) / len(members), level
    return found


def _middle(ax: Axes, start: Array, end: Array, bend: float, renderer: Any) -> Affine2D:
    """An arrow bends in pixels, so its middle is known only when it is drawn."""
    a, b = ax.transData.transform([start, end])
    return Affine2D().translate(*(a + b) / 2 + bend / 2 * np.array([b[1] - a[1], a[0] - b[0]]))


def draw_states(
    ax: Axes | None, names: list[str], moves: Array, counts: Array, caption: str
) -> Axes:
    """An arrow for each move, with its count."""
    ax, places = style.axes(ax, (6.4, 3.6)), _places(len(names), moves)
    boxes = []
    for at, (name, (x, y)) in enumerate(zip(names, places, strict=True)):
        box = {"boxstyle": "round,pad=0.6", "fc": (style.other_colour(at), 0.2), "ec": "0.25"}
        boxes.append(ax.text(x, y, style.literal(name), ha="center", va="center", bbox=box))
    pairs, gap = set(map(tuple, moves)), 1 / max(np.sum(places[:, 1] == 1), 1)
    for (source, target), count in zip(moves, counts, strict=True):
        start, end = places[[source, target]]
        skips = start[1] == end[1] and abs(end[0] - start[0]) > 1.5 * gap
        bend = -0.3 * np.sign(end[0] - start[0]) if skips else -0.2 * ((target, source) in pairs)
        look: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 14, "color": "0.25"}
        look |= {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        ax.add_patch(FancyArrowPatch(start, end, connectionstyle=f"arc3,rad={bend}", **look))
        middle = partial(_middle, ax, start, end, bend)
        paper = {"fc": "white", "ec": "none", "pad": 1.5}
        ax.annotate(
            f"{count:,}",
            (0, 0),
            xycoords=middle,
            ha="center",
            va="center",
            bbox=paper,
            annotation_clip=False,
        )
    low = places[:, 1].min()
    ax.set(xlim=(0, 1), ylim=(low - 0.25 - 0.25 * low, 1.5), xticks=[], yticks=[])
    ax.set_xlabel(style.literal(caption), fontsize="small", wrap=True)
    ax.spines[:].set_visible(False)
    return ax
