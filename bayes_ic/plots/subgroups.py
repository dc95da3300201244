"""A forest plot of subgroups, between the columns of their table."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from bayes_ic.plots import legends, style
from bayes_ic.plots.forest import ratio_scale

#: In points.
_GAP = 10


def _write_columns(ax: Axes, cells: pd.DataFrame, heights: Any, side: int) -> float:
    """Outwards from the left (-1) or right (1) edge. Returns the inches that they take."""
    figure: Any = ax.get_figure(root=True)
    reached, edge = float(_GAP), max(side, 0)
    for heading, own in list(cells.items())[::side]:
        look: dict[str, Any] = {"va": "center", "fontsize": "small"}
        texts = [ax.text(edge, -1.2, style.literal(heading), fontweight="bold", **look)]
        texts += [
            ax.text(edge, y, style.literal(text), **look)
            for y, text in zip(heights, own, strict=True)
        ]
        width = max(text.get_window_extent().width for text in texts) * 72 / figure.dpi
        shift = reached if side > 0 else -reached - width
        for text in texts:
            text.set_transform(offset_copy(ax.get_yaxis_transform(), figure, shift, units="points"))
        reached += width + _GAP
    return reached / 72


def draw_subgroups(
    ax: Axes | None, table: pd.DataFrame, cells: pd.DataFrame, ratio: str, level: float, note: str
) -> Axes:
    is_new, is_overall = ax is None, table["p_interaction"].isna().to_numpy()
    heights = (
        np.arange(len(table)) + 0.5 * (np.cumsum(~table.duplicated(["term", "by"])) - 1).to_numpy()
    )
    ax = style.axes(ax, (9, 1.3 + 0.26 * (heights[-1] + 2)))
    layers = {"Each alone": ["ratio", "ratio_lower", "ratio_upper"]}
    if "shrunk_ratio" in table:
        layers["Shrunk"] = ["shrunk_ratio", "shrunk_lower", "shrunk_upper"]
    handles = []
    for at, names in enumerate(layers.values()):
        values, colour = table[names].to_numpy().clip(1e-12, 1e12), style.other_colour(at)
        y = heights + 0.36 * (at - (len(layers) - 1) / 2) * ~is_overall
        ax.hlines(y, values[:, 1], values[:, 2], color=colour, lw=1.4)
        handles += ax.plot(
            values[~is_overall, 0], y[~is_overall], style.MARKERS[at], color=colour, ms=4.5
        )
    overall = table["ratio"].to_numpy()[is_overall]
    ax.plot(overall, heights[is_overall], "D", color=style.other_colour(0), ms=7)
    ax.axvline(1, color="0.4", lw=0.7)
    if len(overall) == 1:
        ax.axvline(overall[0], color="0.4", lw=0.7, ls=":")
    shown = table[layers["Each alone"]].to_numpy()
    ratio_scale(ax, shown.clip(overall.min() / 20, overall.max() * 20), ratio, level)
    ax.set_xlabel(style.literal(f"{ax.get_xlabel()}\n{note}".strip()))
    ax.set(ylim=(heights[-1] + 0.8, -0.7), yticks=[])
    ax.spines["left"].set_visible(False)
    count = cells.columns.get_loc("Events / n") + 1
    room = _write_columns(ax, cells.iloc[:, :count], heights, -1)
    room += _write_columns(ax, cells.iloc[:, count:], heights, 1)
    if is_new:
        ax.figure.set_figwidth(room + 3.2)  # type: ignore[union-attr]
    if len(layers) > 1:
        legends.below(ax, handles, list(layers))
    return ax
