"""Draws of any prediction: a posterior's, a bootstrap's, or from a fit's normal law."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array, chunks
from bayes_ic.data import limits
from bayes_ic.data.rows import Subjects
from bayes_ic.errors import whole_number
from bayes_ic.inference.resampling import Seed
from bayes_ic.progress import waiting
from bayes_ic.results.predictions import Predictor
from bayes_ic.results.quantities import QUANTITIES
from bayes_ic.results.uncertainty import Delta, Draws, Functional, critical, evaluate

NORMAL_DRAWS = 4000
FEWER_DRAWS = "Ask for fewer rows or times at once, or set draws=."
#: A fit's draws pass through its limits at these levels.
_LEVELS = 0.5, 0.8, 0.9, 0.95, 0.99, 0.9999


def count_of(predictor: Predictor, count: int | None) -> int:
    """How many draws there will be, if so many are asked for."""
    errors = predictor.uncertainty
    if not isinstance(errors, Draws | Delta):
        raise ValueError("This fit has no standard errors, and so no draws. Refit it with them.")
    if count is None:
        return len(errors.draws) if isinstance(errors, Draws) else NORMAL_DRAWS
    if whole_number("draws", count, 1) > count_of(predictor, None) and isinstance(errors, Draws):
        raise ValueError(f"This result has only {len(errors.draws):,} draws, not {count:,}.")
    return count


@waiting("Drawing the predictions")
def drawn(
    predictor: Predictor, quantity: str, subjects: Subjects, at: Array, count: int, seed: Seed = 0
) -> Array:
    """(draws, subjects, places), on the quantity's own scale."""
    shape, errors = (count, len(subjects), len(at)), predictor.uncertainty
    limits.check_draws(shape, FEWER_DRAWS)
    measure, found = QUANTITIES[quantity], np.empty(shape)
    # Every slice of the rows must get the same noise.
    root = np.random.default_rng(seed).integers(2**63)
    for part in chunks(len(subjects), count * len(at), 1 << 22):
        who = subjects.take(part)
        if isinstance(errors, Draws):
            thetas = errors.draws[np.arange(count) * len(errors.draws) // count]
            values = evaluate(predictor.function(quantity, who, at), thetas)
        else:
            values = _normal(predictor, quantity, who, at, count, np.random.default_rng(root))
        with np.errstate(over="ignore"):
            found[:, part] = measure.natural(values, at)
    if isinstance(errors, Delta) and not quantity.startswith(("hazard", "probabilities")):
        # A normal law lets a curve turn back now and then, which it cannot do.
        order = np.argsort(-at if quantity == "survival" else at)
        for part in chunks(count, found[0].size):
            found[part][..., order] = _in_order(found[part][..., order])
    return found


def _in_order(values: Array) -> Array:
    """Sorted along the last axis, with any NaN left in its place."""
    ordered = np.sort(values, axis=-1)
    if (unknown := np.isnan(values)).any():
        ordered[~unknown], ordered[unknown] = ordered[~np.isnan(ordered)], np.nan
    return ordered


def _normal(
    predictor: Predictor,
    quantity: str,
    who: Subjects,
    at: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """The delta method's normal law, stretched to meet limits that were capped or widened."""
    assert isinstance(predictor.uncertainty, Delta)
    bands = [predictor.unbounded_band(quantity, who, at, level) for level in _LEVELS]
    function = predictor.function(quantity, who, at)
    if quantity == "quantile":  # that of a step curve has no slope, so follow the curve there
        times = np.minimum(np.exp(bands[0][0]), predictor.last)[None]

        def function(theta: Array) -> Array:
            return -predictor.curves.cumulative_hazard(theta, who, times)

    return through_limits(_scores(predictor.uncertainty, function, count, rng), np.array(bands))


def _scores(errors: Delta, function: Functional, count: int, rng: np.random.Generator) -> Array:
    """Standard normal values with the function's correlations, in pairs of opposite sign."""
    half = (count + 1) // 2
    shared, total, variance = rng.standard_normal((half, 1, 1)), np.zeros(1), np.zeros(1)
    for moves in errors.errors(function, None):
        moves = np.nan_to_num(moves, posinf=0.0, neginf=0.0)
        total = total + np.tensordot(rng.standard_normal((half, len(moves))), moves, 1)
        variance = variance + (moves**2).sum(axis=0)
    scores = np.where(variance > 0, total / np.sqrt(np.maximum(variance, 1e-300)), shared)
    return np.concatenate([scores, -scores])[:count]


def through_limits(scores: Array, bands: Array) -> Array:
    """Read standard normal values off some bands: (level, estimate or limit, ...)."""
    z = np.array([critical(level) for level in _LEVELS])
    knots = np.concatenate([-z[::-1], [0.0], z])
    heights = np.concatenate([bands[::-1, 1], bands[:1, 0], bands[:, 2]])
    place = np.searchsorted(knots[1:-1], scores)
    low, high = (np.take_along_axis(heights, place + step, axis=0) for step in (0, 1))
    share = (scores - knots[place]) / np.diff(knots)[place]
    with np.errstate(invalid="ignore"):
        between = low + share * (high - low)
    return np.where(np.isfinite(between), between, np.where(share < 0.5, low, high))


def contrast_draws(
    predictor: Predictor,
    quantity: str,
    pair: Subjects,
    at: Array,
    kind: str,
    band: Callable[[float], Any],
) -> Array:
    """(draws, places), of the difference or the log ratio. A fit's are right one place at a time.

    ``band(level)`` is the contrast's estimate and limits.
    """
    count = count_of(predictor, None)
    with np.errstate(all="ignore"):
        if isinstance(predictor.uncertainty, Draws) and not predictor.curves.base.stepped:
            a, b = drawn(predictor, quantity, pair, at, count).swapaxes(0, 1)
            return np.asarray(np.log(a / b) if kind == "ratio" else a - b)
        bands = np.array([band(level) for level in _LEVELS])
        scores = special.ndtri((np.arange(NORMAL_DRAWS) + 0.5) / NORMAL_DRAWS)[:, None]
        return through_limits(
            scores * np.ones(len(at)), np.log(bands) if kind == "ratio" else bands
        )
