"""Drawing subjects' event times, for many parameter vectors at once: (draws, rows)."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.regression import Regression
from bayes_ic.outcomes.cells import Cells
from bayes_ic.results.populations import study_of
from bayes_ic.results.quantities import REACH, invert
from bayes_ic.threads import each


def draw_times(
    curves: Curves, theta: Array, rows: Rows, last: float, rng: np.random.Generator
) -> Array:
    """Given all that was seen of each row. A prevalent case gets 0, and a cured subject inf."""
    if (outcome := study_of(curves)) is None:
        return _within(curves, theta, rows, last, rng)
    regression = cast(Regression, curves.base)

    def cells(own: Array) -> Cells:
        logits = {name: own[regression.places[name].start] for name in outcome.sizes}
        return outcome.cells(rows, logits)

    return _in_cells(curves, theta, rows, cells, last, rng)


def replicate_times(
    curves: Curves, theta: Array, rows: Rows, last: float, rng: np.random.Generator
) -> Array:
    """Given only that each row is in the data: after its entry, and by any cutoff."""
    if (outcome := study_of(curves)) is not None:
        windows = outcome.windows(rows)
        return _in_cells(curves, theta, rows, lambda own: windows, last, rng)
    unseen = replace(rows, left=rows.entry, right=np.full(len(rows), np.inf))
    return _within(curves, theta, unseen, last, rng)


def _in_cells(
    curves: Curves,
    theta: Array,
    rows: Rows,
    cells_at: Callable[[Array], Cells],
    last: float,
    rng: np.random.Generator,
) -> Array:
    """First one of each row's cells, by its weight times its chance; then a time in that."""
    rows, found = rows.without_sightings(), []
    is_single = np.array_equal(cells_at(theta[0]).owner, np.arange(len(rows)))
    for own in [theta] if is_single else theta[:, None]:
        cells = cells_at(own[0])
        if not is_single:
            cells = cells.where(_chosen(curves, own, rows, cells, last, rng))
        times = _within(curves, own, replace(rows, left=cells.low, right=cells.high), last, rng)
        found.append(np.where(times < 2 * last / REACH, 0.0, times))
    return np.vstack(found)


def _chosen(
    curves: Curves, theta: Array, rows: Rows, cells: Cells, last: float, rng: np.random.Generator
) -> Array:
    ends = np.column_stack([cells.low, np.minimum(cells.high, last * REACH)])
    with np.errstate(all="ignore"):
        low, high = curves.cumulative_hazard(theta, rows.take(cells.owner), ends[None])[0].T
        inside = np.where(np.isinf(cells.high), 1.0, -np.expm1(low - high))
        logs = np.nan_to_num(np.log(cells.weight * inside) - low, nan=-np.inf, neginf=-np.inf)
    order = np.lexsort((logs + rng.gumbel(size=len(logs)), cells.owner))
    return np.asarray(order[np.cumsum(np.bincount(cells.owner)) - 1])


def _within(
    curves: Curves, theta: Array, rows: Rows, last: float, rng: np.random.Generator
) -> Array:
    """For each theta, an event time inside each row's own interval."""
    found = np.tile(rows.left, (len(theta), 1))
    censored = np.flatnonzero(~rows.exact)
    uniform = 1 - rng.uniform(size=(len(censored), len(theta)))

    def fill(part: slice) -> None:
        own = rows.take(censored[part])
        left, right = own.left[None, :, None], own.right[None, :, None]
        high = np.minimum(right, last * REACH)
        with np.errstate(all="ignore"):
            start = curves.cumulative_hazard(theta, own, left)
            rise = curves.cumulative_hazard(theta, own, high) - start
            chance = -np.expm1(-np.where(np.isinf(right), np.inf, rise))
            share = uniform[part].T[..., None]
            target = start - np.log1p(-share * chance)
            times = invert(curves, theta, own, target, np.maximum(left, high / REACH**2), high)
            # Where the curve is flat across a finite interval, it favours no part of it.
            times = np.where(np.isinf(right) | (rise > 0), times, left + share * (right - left))
        found[:, censored[part]] = np.clip(times, np.nextafter(left, np.inf), right)[..., 0]

    each(fill, list(chunks(len(censored), len(theta), 1 << 16)))
    return found
