"""Curves over time with their bands."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.path import Path

from bayes_ic.plots import legends, style
from bayes_ic.plots.at_risk import draw_at_risk, height_of, ticks_of
from bayes_ic.plots.look import Curve, Look

#: The opacity of a line, and of its band, where the data do not inform it.
_FADED_LINE, _FADED_BAND = 0.28, 0.05


def draw_curves(
    ax: Axes | Sequence[Axes] | None, curves: list[Curve], ylabel: str, look: Look
) -> Axes | list[Axes]:
    """Add a layer of curves to one Axes, or with ``panels`` to one for each curve."""
    several = ax is not None and not isinstance(ax, Axes)
    if not look.panels and not several:
        taller = 0 if look.at_risk is None else 1.5 * height_of(len(curves)) / 72
        one = style.axes(ax, (6.4 + 2 * bool(taller), 4.2 + taller))  # type: ignore[arg-type]
        _layer(one, curves, ylabel, look)
        seen = style.drawn(one, ylabel)
        set_limits(one, seen.artists, ylabel)
        _add_numbers(one, curves, look)
        legends.below(one, *_key(seen, groups=True))
        return one
    return draw_panels(ax, [(curve.group, [curve]) for curve in curves], ylabel, look)


def draw_panels(
    ax: Any, each: list[tuple[str, list[Curve]]], ylabel: str, look: Look, share: bool = True
) -> list[Axes]:
    """A titled panel for each list of curves; with ``share``, all on one scale."""
    panels = style.panels_for(ax, [title for title, _ in each], share)
    for panel, (_, curves) in zip(panels, each, strict=True):
        _layer(panel, curves, ylabel, look)
    drawn = [style.drawn(panel, ylabel).artists for panel in panels]
    for panel, own in zip(panels, drawn, strict=True):
        set_limits(panel, [one for some in drawn for one in some] if share else own, ylabel)
    for panel, (_, curves) in zip(panels, each, strict=True):
        _add_numbers(panel, [replace(own, group="") for own in curves], look)  # the title names it
    legends.of_panels(panels, *_key(style.drawn(panels[0], ylabel), groups=len(each[0][1]) > 1))
    return panels


def _add_numbers(ax: Axes, curves: list[Curve], look: Look) -> None:
    if look.at_risk is not None:
        counters = [own.at_risk for own in curves if own.at_risk is not None]
        times = np.array(look.at_risk)
        if not len(times):
            ends = np.array(ax.get_xlim()).clip(0)
            times = ticks_of(ax, max(int(own(ends).max()) for own in counters))
        counts = np.array([own(times) for own in counters])
        draw_at_risk(ax, [own.group for own in curves], times, counts)


def _layer(ax: Axes, curves: list[Curve], ylabel: str, look: Look) -> None:
    """The first on an Axes is solid and shaded. Later ones are dashed, with thin lines as limits.

    Two bands can then be read on top of each other, and in black and white.
    """
    seen = style.drawn(ax, ylabel)
    for axis in look.log:
        getattr(ax, f"set_{axis}scale")("log")
    for curve in curves:
        colour = style.colour(seen.colour_of(curve.group, curve.colour))
        name = style.literal(", ".join(filter(None, [look.label, curve.group])))
        draw_curve(ax, curve, colour, style.line(len(seen.layers)), not seen.layers, name)
    has_band = any(np.isfinite(curve.limits).any() for curve in curves)
    words = [look.label, look.limits_in_words * has_band, f"{look.draws} draws" * bool(look.draws)]
    seen.layers.append(", ".join(filter(None, words)))
    seen.artists += curves
    ax.set(xlabel=ax.get_xlabel() or "Time", ylabel=ax.get_ylabel() or style.literal(ylabel))


def draw_curve(ax: Axes, curve: Curve, colour: str, line: Any, shaded: bool, name: str) -> None:
    times = curve.times
    marks: list[Any] = ax.plot(times, curve.estimate, color=colour, ls=line, lw=1.9, label=name)
    for lower, upper in curve.limits:
        if shaded:
            marks.append(style.band(ax, times, lower, upper, colour))
        else:
            marks += ax.plot(times, np.transpose([lower, upper]), color=colour, ls=line, lw=0.8)
    if len(curve.lines):
        marks += ax.plot(times, curve.lines.T, color=colour, lw=0.5, alpha=0.45)
    for left, right, before, after in curve.boxes:
        size = right - left, after - before
        box = Rectangle((left, before), *size, fc=(colour, 0.3), ec=colour, lw=0.7)
        marks.append(ax.add_patch(box))
    if not curve.is_informed.all():
        _fade(ax, curve, marks, colour, line, shaded)


def _fade(ax: Axes, curve: Curve, marks: list[Any], colour: str, line: Any, shaded: bool) -> None:
    """Show the marks only where the data inform them, over a faint copy of the whole."""
    times, (lower, upper) = curve.times, curve.limits[-1]
    first = times[times > 0].min(initial=times[-1]) if ax.get_xscale() == "log" else times[0]
    start, stop = np.clip(curve.informed, first, times[-1])
    window = Path([(start, 0), (stop, 0), (stop, 1), (start, 1), (start, 0)], closed=True)
    for mark in marks:
        mark.set_clip_path(window, ax.get_xaxis_transform())
    heights = [curve.estimate] if shaded else [curve.estimate, lower, upper]
    lines = [np.column_stack([times, own]) for own in heights]
    faint: Any = {
        "colors": colour,
        "alpha": _FADED_LINE,
        "linewidths": [1.9, 0.8, 0.8][: len(lines)],
    }
    ax.add_collection(LineCollection(lines, linestyles=[line], **faint), autolim=False)
    if shaded:
        style.band(ax, times, lower, upper, colour).set_alpha(_FADED_BAND)


def set_limits(ax: Axes, curves: list[Curve], ylabel: str) -> None:
    """Show the informed estimates whole, and the bands as far as leaves those readable."""
    times = np.concatenate([curve.times for curve in curves])
    if np.ptp(times) > 0 and ax.get_xscale() == "log":
        ax.set_xlim(times[times > 0].min(), times.max())
        style.ratio_axis(ax.xaxis, times.max() / ax.get_xlim()[0])
    elif np.ptp(times) > 0:
        start = 0.0 if 0 < times.min() < times.max() / 5 else times.min()
        ax.set_xlim(start - 0.01 * np.ptp(times), times.max())
    is_ratio = " ratio" in ylabel
    in_logs = is_ratio or ax.get_yscale() == "log"
    each = [np.vstack([own.estimate, *own.limits[-1]]) for own in curves]
    informed = np.hstack(
        [own[:, curve.is_informed] for own, curve in zip(each, curves, strict=True)]
    )
    values = informed if informed.size else np.hstack(each)
    usable = np.isfinite(values) & ((values > 0) | (not in_logs))
    if not usable[0].any():
        return
    estimates, values = values[0][usable[0]], values[usable]
    if in_logs:
        if ax.get_xscale() != "log":  # a step curve that has just left 0 must not set the floor
            estimates = estimates[estimates > 1e-6 * estimates.max()]
        low, high = max(values.min(), estimates.min() / 30), min(values.max(), estimates.max() * 30)
        if is_ratio:
            low, high = min(low, 1), max(high, 1)
            ax.axhline(1, color="0.4", lw=0.7)
        ax.set(yscale="log", ylim=(low / 1.15, high * 1.15))
        style.ratio_axis(ax.yaxis, 1.3 * high / low)
    elif ylabel.startswith("Slope") or values.min() < 0:
        if ylabel.startswith("Slope"):
            values = values.clip(*np.array([-5, 5]) * (np.abs(estimates).max() or np.inf))
        margin = 0.05 * np.ptp(np.append(values, 0.0)) or 1.0
        ax.set_ylim(min(values.min(), 0) - margin, max(values.max(), 0) + margin)
        ax.axhline(0, color="0.4", lw=0.7)
    elif ylabel == "Survival" and values.max() <= 1:
        ax.set_ylim(0, 1.02)
    elif estimates.max() > 0:
        ax.set_ylim(0, 1.04 * min(values.max(), 2.5 * estimates.max()))


def _key(seen: style.Drawn, groups: bool) -> tuple[list[Any], list[str]]:
    named = {name: at for name, at in seen.colours.items() if name and groups}
    handles: list[Any] = [Line2D([], [], color=style.colour(at), lw=3) for at in named.values()]
    for at in range(len(seen.layers)):
        line = Line2D([], [], color="0.25", linestyle=style.line(at), lw=1.6)
        handles.append(line if at else (Patch(color="0.25", alpha=0.17, lw=0), line))
    labels = [*named, *seen.layers]
    if any(curve.is_informed.mean() < 0.98 for curve in seen.artists):
        handles.append(Line2D([], [], color="0.25", alpha=_FADED_LINE, lw=1.6))
        labels.append("Faded: few data")
    return handles, labels
