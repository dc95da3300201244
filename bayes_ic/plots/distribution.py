"""The spread of resampled estimates."""

import pandas as pd
from matplotlib.axes import Axes

from bayes_ic.plots import style


def draw_distribution(ax: Axes | None, values: pd.DataFrame, marks: pd.Series, xlabel: str) -> Axes:
    """A histogram for each column, with a line at its mark."""
    ax = style.axes(ax)
    handles = []
    for at, name in enumerate(values.columns):
        colour = style.colour(at)
        ax.hist(values[name], "rice", density=True, color=colour, alpha=0.35)
        handles.append(ax.axvline(marks[name], color=colour, lw=1.8))
    ax.set(xlabel=xlabel, ylabel="Density")
    labels = [f"{name}: estimate" for name in values.columns]
    style.legend(ax, handles, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return ax
