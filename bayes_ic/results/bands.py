"""Draws of curves as a labelled array, and bands from any such array."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array
from bayes_ic.data import limits
from bayes_ic.errors import DataError, listed
from bayes_ic.inference.resampling import Seed
from bayes_ic.plots.look import Curve, Look
from bayes_ic.results import drawing, groups
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.draws import FEWER_DRAWS, count_of, drawn
from bayes_ic.results.predictions import beside
from bayes_ic.results.quantities import QUANTITIES
from bayes_ic.results.scenarios import Scenario
from bayes_ic.results.uncertainty import quantiles

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_SAMPLES = "chain", "draw", "sample"
#: The coordinates that let ``plot_band`` draw a result's curves as its own ``plot`` does.
_COLOUR, _INFORMED = "colour", "informed"


def labelled_draws(
    each: list[Scenario], quantity: str, at: Any, count: int | None, chains: int, seed: Seed
) -> "xr.DataArray":
    """All the draws in their chains, or so many in one. Several views share their noise."""
    import xarray as xr

    seed = int(seed.integers(2**63)) if isinstance(seed, np.random.Generator) else seed
    seed, found = cast(int, np.random.SeedSequence(seed).entropy), []
    places = each[0].predictor.places(quantity, at)
    for case in each:
        predictor, total = case.predictor, count_of(case.predictor, count)
        limits.check_draws((total, len(case.shown) * len(each), len(places)), FEWER_DRAWS)
        values = drawn(predictor, quantity, case.subjects, places, total, seed)
        middle = quantiles(values, [0.5])[0] if quantity == "quantile" else places
        predictor.check_range(middle, asked=quantity != "quantile")
        predictor.mend_start(quantity, places, values)
        values = values.reshape(chains if count is None else 1, -1, *values.shape[1:])
        found.append(_labelled(case, quantity, places, values).assign_coords(case.label))
    if not each[0].label or each[0].label.keys() <= each[0].chosen.keys():
        return found[0]
    (kind,) = each[0].label
    joined: xr.DataArray = xr.concat(found, kind, coords="different", compat="equals")
    return joined.transpose(..., kind, found[0].dims[-1])


def _labelled(case: Scenario, quantity: str, places: Array, values: Array) -> "xr.DataArray":
    """``values`` is (chain, draw, row, place)."""
    import xarray as xr

    dims = "chain", "draw", "row", QUANTITIES[quantity].axis
    coords: dict[str, Any] = {dim: np.arange(values.shape[at]) for at, dim in enumerate(dims[:3])}
    coords[dims[3]] = places
    taken = pd.DataFrame(columns=[*dims, *case.label, _COLOUR, _INFORMED])
    for name, column in beside(case.shown, taken).drop(columns=taken.columns).items():
        coords[str(name)] = "row", column.to_numpy()
    if len(case.shown) <= drawing.MAX_CURVES:
        coords[_COLOUR] = "row", groups.names_and_colours(case.predictor.data, case.shown)[1]
    if len(case.shown) <= drawing.MAX_CURVES and dims[3] == "time":
        start, stop = drawing.informed(case).T[..., None]
        coords[_INFORMED] = dims[2:], (places >= start) & (places <= stop)
    return xr.DataArray(values, coords, dims, name=quantity)


@with_shared_text
def plot_band(
    draws: "xr.DataArray",
    ax: "Axes | Sequence[Axes] | None" = None,
    *,
    times: ArrayLike | None = None,
    level: float | Sequence[float] = 0.95,
    label: str = "Median",
    lines: int = 0,
    panels: bool = False,
    log: str | None = None,
) -> Any:
    """Plot the median and the equal-tailed bands of any draws of curves.

    Parameters
    ----------
    draws : xarray.DataArray
        From a result's ``draws``, from arithmetic on those, or from your own PyMC model. After
        ``chain`` and ``draw`` it has a dimension for the curves, if there are several, and then one
        for time. One that is named ``time`` may stand anywhere. The array's name labels the axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw; with ``panels``, one for each curve.
    times : sequence of float, optional
        By default, the coordinate of that dimension.
    $plot_level
    label : str, default "Median"
        The name in the legend.
    $plot_look

    Returns
    -------
    matplotlib.axes.Axes
        The Axes drawn on, or with ``panels`` a list of them.

    Examples
    --------
    The difference in survival that chemotherapy makes:

    $example_posterior
    >>> both = post.draws("survival")
    >>> gap = (both.sel(row=1) - both.sel(row=0)).rename("Difference in survival")
    >>> ax = bi.plot_band(gap, level=[0.5, 0.95])
    """
    from bayes_ic.plots.curves import draw_curves
    from bayes_ic.plots.style import literal

    look = Look.of(label, level, lines, panels, log)
    draws = _arranged(draws)
    name, (row, along) = str(draws.name or "Value"), draws.dims[-2:]
    at = np.asarray(draws[along] if times is None else times)
    if at.shape != draws.shape[-1:] or at.dtype.kind not in "iuf" or len(at) < 2:
        raise DataError(
            f"A band needs two or more times, and {along!r} has {draws.shape[-1]}. If they are not "
            "its coordinate, give times=. For a single value, use az.plot_dist."
        )
    order = np.argsort(at)
    values, at = draws.to_numpy().reshape(-1, *draws.shape[-2:])[..., order], at[order] + 0.0
    if look.draws > len(values):
        raise ValueError(f"There are only {len(values):,} draws, not {look.draws:,}.")
    tails = [(1 + side * own) / 2 for own in look.levels for side in (-1, 1)]
    median, *ends = quantiles(values, [0.5, *tails])
    bands = np.reshape(ends, (len(look.levels), 2, *median.shape))
    some = values[np.arange(look.draws) * len(values) // max(look.draws, 1)]
    curves = []
    for place, group in enumerate(_names(draws, str(row))):
        own = draws.isel({row: place})
        colour = int(own[_COLOUR]) if _COLOUR in own.coords else -1
        informed = np.broadcast_to(own.coords.get(_INFORMED, True), at.shape)[order]
        span = at[informed].min(initial=np.inf), at[informed].max(initial=-np.inf)
        curves.append(
            Curve(group, colour, at, median[place], bands[:, :, place], some[:, place], span)
        )
    ylabel = QUANTITIES[name].label if name in QUANTITIES else name
    found = draw_curves(ax, curves, ylabel, look)
    if times is None and along != "time":
        for own_ax in found if isinstance(found, list) else [found]:
            own_ax.set_xlabel(literal(along))
    return found


def _arranged(draws: Any) -> "xr.DataArray":
    """With the samples' dimensions first, then the curves', then the times'."""
    dims = getattr(draws, "dims", ()) if hasattr(draws, "name") else ()
    others = sorted((dim for dim in dims if dim not in _SAMPLES), key=lambda dim: dim == "time")
    if len(others) not in (1, 2) or len(others) == len(dims):
        raise DataError(
            "plot_band takes a DataArray with chain and draw, a dimension of times, and at most "
            f"one other; this has {listed(dims) or 'no named dimensions'}."
        )
    if len(others) == 1:
        draws, others = draws.expand_dims("curve"), ["curve", *others]
    if draws.sizes[others[0]] > drawing.MAX_CURVES:
        raise DataError(
            f"A plot takes up to {drawing.MAX_CURVES} curves, not {draws.sizes[others[0]]:,}."
        )
    arranged: xr.DataArray = draws.transpose(..., *others)
    return arranged


def _names(draws: "xr.DataArray", row: str) -> list[str]:
    """By the covariates that differ between the curves, or else by the dimension's own labels."""
    others = (name for name, own in draws.coords.items() if own.dims == (row,))
    shown = pd.DataFrame({name: draws[name] for name in others if name not in (row, _COLOUR)})
    if shown.empty or shown.duplicated().any():
        shown = pd.DataFrame({row: draws[row]})
    return groups.group_labels(shown)
