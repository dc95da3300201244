"""A covariate's effect over its values, and the groups' own effects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_ic.arrays import Array
from bayes_ic.plots import style
from bayes_ic.plots.curves import draw_curves
from bayes_ic.plots.look import Curve, Look

#: A panel names its groups if there are no more than this.
_NAMED = 30


def draw_effect(
    ax: Any, curves: list[Curve], name: str, ratio: str, seen: Array, look: Look
) -> Axes | list[Axes]:
    """Ratios over a covariate, with ticks at up to 300 even shares of the values ``seen``."""
    drawn = draw_curves(ax, curves, ratio, look)
    ticks = np.quantile(seen, np.linspace(0, 1, min(len(seen), 300)), method="nearest")
    for panel in drawn if isinstance(drawn, list) else [drawn]:
        along = panel.get_xaxis_transform()
        panel.vlines(ticks, 0, 0.025, color="0.3", alpha=0.4, lw=0.6, transform=along)
        panel.set_xlabel(style.literal(name))
        if panel.get_xscale() != "log":
            panel.set_xlim(seen.min() - np.ptp(seen) / 100, seen.max() + np.ptp(seen) / 100)
    return drawn


def draw_group_effects(
    ax: Axes | Sequence[Axes] | None, table: pd.DataFrame, effect: str, level: float
) -> Axes | list[Axes]:
    """A panel for each random effect, with its groups in order of their estimates."""
    each = list(table.groupby(["group", "term"], sort=False))
    titles = [f"{group}: {term}" for (group, term), _ in each]
    if ax is None:
        panels = style.panels(None, titles, share=False)
        figure: Any = panels[0].figure
        figure.set_figheight(1.3 * figure.get_figheight())
    elif len(panels := list(map(style.axes, np.ravel(np.array(ax))))) != len(each):
        raise ValueError(f"A panel for each effect needs {len(each)} Axes, not {len(panels)}.")
    for panel, title, (_, own) in zip(panels, titles, each, strict=True):
        own, places, few = own.sort_values("estimate"), np.arange(len(own)), len(own) <= _NAMED
        colour = style.other_colour(0)
        faint = 1.0 if few else float(np.clip(60 / len(own), 0.02, 0.6))
        panel.hlines(places, own["lower"], own["upper"], color=colour, lw=1.2, alpha=faint)
        panel.plot(own["estimate"], places, "o", color=colour, markersize=4 if few else 1.5)
        panel.axvline(0, color="0.4", lw=0.7)
        if few:
            size = "small" if len(own) <= 18 else "xx-small"
            panel.set_yticks(places, map(style.literal, own["level"]), fontsize=size)
        else:
            panel.set(yticks=[], ylabel=f"{len(own):,} groups, in order")
        panel.set_title(style.literal(title), fontsize="medium")
        panel.set_xlabel(f"{effect.capitalize()} ({100 * level:g}% limits)")
    return panels[0] if len(panels) == 1 else panels
