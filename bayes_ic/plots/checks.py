"""The plots of the model checks. Each takes a check's ``details``."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from bayes_ic.arrays import Array
from bayes_ic.plots import legends, style

#: The colours of what the model says, and of what the data say.
MODEL = style.other_colour(4)
DATA = "0.15"
#: The most points in a scatter plot.
MAX_POINTS = 5000
#: The most panels for terms or quantities.
MAX_PANELS = 24


def _by(
    figure: Figure | None, table: pd.DataFrame, name: str, share: bool = True
) -> tuple[list[Axes], list[pd.DataFrame]]:
    """A panel for each value of the column ``name``, and the table's rows for each."""
    parts = dict(list(table.groupby(name, sort=False))[:MAX_PANELS])
    panels = style.panels(figure, list(map(str, parts)), share)
    if (count := table[name].nunique()) > MAX_PANELS:
        panels[0].figure.suptitle(f"The first {MAX_PANELS} of {count}")
    return panels, list(parts.values())


def _banded(ax: Axes, x: Any, middle: Any, lower: Any, upper: Any, colour: str) -> Any:
    """A line in its band, as one entry for a legend."""
    return style.band(ax, x, lower, upper, colour), *ax.plot(x, middle, color=colour, lw=1.5)


def over_turnbull(figure: Figure | None, table: pd.DataFrame, level: float) -> list[Axes]:
    panels, parts = _by(figure, table, "group")
    for ax, own in zip(panels, parts, strict=True):
        free = _banded(ax, own["time"], own["turnbull"], own["lower"], own["upper"], DATA)
        (fitted,) = ax.plot(own["time"], own["fitted"], color=MODEL, lw=2.2)
        ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02))
    legends.of_panels(panels, [fitted, free], ["Fitted", f"Turnbull, {100 * level:g}% limits"])
    return panels


def observed_states(figure: Figure | None, table: pd.DataFrame) -> list[Axes]:
    panels, parts = _by(figure, table, "state", share=False)
    groups = list(table["group"].unique())
    for ax, part in zip(panels, parts, strict=True):
        for name, own in part.groupby("group", sort=False):
            colour = style.colour(groups.index(name))
            ax.plot(own["time"], own["expected"], color=colour, lw=1.6)
            ax.errorbar(
                own["time"], own["observed"], 2 * own["se"], fmt="o", ms=3, c=colour, lw=0.8
            )
        ax.set(xlabel="Time", ylabel="Share of subjects", ylim=(0, None))
    handles = [Line2D([], [], color=style.colour(at), lw=3) for at in range(len(groups))]
    handles += [Line2D([], [], color=DATA), Line2D([], [], color=DATA, marker="o", ms=3, ls="")]
    legends.of_panels(panels, handles, [*groups, "Expected", "Observed, ± 2 se"])
    return panels


def replicates(
    figure: Figure | None, table: pd.DataFrame, ylabel: str, seen: str, level: float
) -> list[Axes]:
    panels, parts = _by(figure, table, "group")
    for ax, own in zip(panels, parts, strict=True):
        handles = [
            _banded(ax, own["time"], own[name], own[f"{name}_lower"], own[f"{name}_upper"], colour)
            for name, colour in (("replicated", MODEL), ("data", DATA))
        ]
        ax.set(xlabel="Time", ylabel=ylabel)
    legends.of_panels(panels, handles, [f"Replicated, central {100 * level:g}%", seen])
    return panels


def trends(figure: Figure | None, table: pd.DataFrame, level: float) -> list[Axes]:
    panels, parts = _by(figure, table, "term", share=False)
    for ax, own in zip(panels, parts, strict=True):
        trend = _banded(ax, own["time"], own["estimate"], own["lower"], own["upper"], MODEL)
        (constant,) = ax.plot(own["time"], own["constant"], color=DATA, ls=style.LINES[1])
        ax.set(xlabel="Time", ylabel="Log hazard ratio")
    legends.of_panels(
        panels, [trend, constant], [f"With a trend, {100 * level:g}% limits", "Constant"]
    )
    return panels


def prior_curves(
    figure: Figure | None, table: pd.DataFrame, lines: Array, names: list[str], level: float
) -> list[Axes]:
    panels = style.panels(figure, names)
    for ax, (row, own) in zip(panels, table.groupby("row"), strict=True):
        drawn = ax.plot(own["time"], lines[:, row].T, color="0.45", lw=0.5)[0]
        middle = _banded(ax, own["time"], own["estimate"], own["lower"], own["upper"], MODEL)
        ax.set(xlabel="Time", ylabel="Survival", ylim=(0, 1.02))
    legends.of_panels(
        panels, [middle, drawn], [f"Prior median, {100 * level:g}% limits", "Single draws"]
    )
    return panels


def _by_power(ax: Axes, table: pd.DataFrame, offset: float, marker: str, colour: str) -> Any:
    """Estimates with their limits, a little to one side of each power."""
    middle = table["estimate"]
    arms = [middle - table["lower"], table["upper"] - middle]
    powers = table["power"] + offset
    return ax.errorbar(powers, middle, arms, fmt=f"{marker}-", color=colour, ms=4, lw=1)


def power_scaling(figure: Figure | None, table: pd.DataFrame) -> list[Axes]:
    panels, parts = _by(figure, table, "quantity", share=False)
    for ax, own in zip(panels, parts, strict=True):
        prior = own[own["scaled"] == "prior"]
        likelihood = own[own["scaled"] == "likelihood"]
        handles = [
            _by_power(ax, prior, -0.008, "o", style.other_colour(1)),
            _by_power(ax, likelihood, 0.008, "s", DATA),
        ]
        ax.set(xlabel="Power", ylabel="Median, 95% limits")
    legends.of_panels(panels, handles, ["Priors raised to the power", "Likelihood raised to it"])
    return panels


def residuals(
    figure: Figure | None, table: pd.DataFrame, points: pd.DataFrame, means: pd.DataFrame, name: str
) -> list[Axes]:
    panels = style.panels(figure, ["", "", ""], share=False)
    cox_snell, martingale, deviance = panels
    reach = 1.05 * max(table["residual"].to_numpy().max(initial=0.0), 0.1)
    _banded(cox_snell, table["residual"], table["estimate"], table["lower"], table["upper"], DATA)
    cox_snell.plot([0, reach], [0, reach], color=MODEL, lw=2)
    cox_snell.set(xlim=(0, reach), ylim=(0, 1.4 * reach), xlabel="Cox-Snell residual")
    cox_snell.set(ylabel="Its cumulative hazard")
    cox_snell.set_title("Should follow the straight line", fontsize="medium")

    shown = points.iloc[:: math.ceil(len(points) / MAX_POINTS)]
    x, centres = shown["x"], means["x"]
    if not pd.api.types.is_numeric_dtype(x):
        places = {level: at for at, level in enumerate(centres)}
        martingale.set_xticks(range(len(places)), list(map(style.literal, places)))
        centres = np.arange(len(places))
        x = x.map(places).astype(float)
        x += np.random.default_rng(0).uniform(-0.15, 0.15, len(x))
    dots: dict[str, Any] = {"s": 9, "color": "0.45", "alpha": 0.5, "linewidths": 0}
    martingale.scatter(x, shown["martingale"], **dots)
    martingale.errorbar(
        centres, means["mean"], 2 * means["se"], fmt="o", color=style.other_colour(1), ms=4
    )
    martingale.set(xlabel=style.literal(name), ylabel="Martingale residual")
    martingale.set_title("Means ± 2 SE should hold 0", fontsize="medium")
    deviance.scatter(shown["row"], shown["deviance"], **dots)
    deviance.set(xlabel="Row", ylabel="Deviance residual")
    deviance.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    thinned = f"{len(shown):,} of {len(points):,} rows"
    deviance.set_title(
        thinned if len(shown) < len(points) else "Outliers stand apart", size="medium"
    )
    for ax in (martingale, deviance):
        ax.axhline(0, color=MODEL, lw=1)
    return panels
