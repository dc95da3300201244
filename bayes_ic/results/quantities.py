"""What can be asked of a curve, for many parameter vectors at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.roles import CURE, PREVALENT
from bayes_ic.data.rows import Subjects
from bayes_ic.errors import choose
from bayes_ic.likelihood.curves import Curves
from bayes_ic.numerics.quadrature import gauss_legendre

#: Times are sought within this factor of the last observed one, on either side.
REACH = 1e14


def invert(
    curves: Curves, theta: Array, subjects: Subjects, target: Array, low: Array, high: Array
) -> Array:
    """The first time in (low, high] at which H reaches ``target``, by bisection on log time.

    Where H never gets there, the time is inf.
    """
    shape = np.broadcast_shapes((len(theta), len(subjects), 1), target.shape)
    # A step curve may sit exactly on the target, give or take rounding.
    target = target * (1 - 1e-13)
    reached = curves.cumulative_hazard(theta, subjects, high) >= target
    low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
    for _ in range(56):
        middle = np.sqrt(low) * np.sqrt(high)
        above = curves.cumulative_hazard(theta, subjects, middle) >= target
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    if len(kinks := curves.kinks):
        near = kinks[np.minimum(np.searchsorted(kinks, high * (1 - 1e-11)), len(kinks) - 1)]
        high = np.where(np.abs(near - high) < 1e-11 * high, near, high)
    return np.where(reached, high, np.inf)


def restricted_mean(
    curves: Curves, theta: Array, subjects: Subjects, horizon: float, last: float
) -> Array:
    """The area under the survival curve up to the horizon, by Gauss's rule between the kinks."""
    kinks = curves.kinks_of(theta[0], subjects)
    if len(kinks) > len(curves.kinks_of(theta[0], subjects.take(slice(1)))):
        # Each has kinks of its own, and the others' must not decide where it is evaluated.
        each = (subjects.take(slice(at, at + 1)) for at in range(len(subjects)))
        return np.hstack([restricted_mean(curves, theta, one, horizon, last) for one in each])
    even = np.linspace(0, 1, 17)
    halving = 0.5 ** np.arange(4, 30, 0.75)  # towards 0, where a hazard may be infinite
    edges = np.union1d(np.union1d(even, halving) * min(horizon, last), kinks[kinks < horizon])
    if horizon > last:  # a distant horizon must not thin out the edges where the curve falls
        edges = np.union1d(edges, last * (horizon / last) ** np.linspace(0, 1, 33) ** 2)
    nodes, weights = gauss_legendre(5 if len(edges) < 500 else 1)
    times = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    weights = (np.diff(edges)[:, None] * weights).ravel()
    area = np.zeros((len(theta), len(subjects)))
    for part in chunks(len(times), area.size, 1 << 21):
        survival = np.exp(-curves.cumulative_hazard(theta, subjects, times[None, None, part]))
        area += survival @ weights[part]
    return area


@dataclass(frozen=True)
class Quantity:
    """A prediction, computed on a scale without bounds, and the way back from that scale."""

    #: The name of the column that says where it is evaluated.
    axis: str
    #: For the vertical axis of a plot.
    label: str
    #: Takes the curves, theta, the subjects, the places and the last observed time.
    unbounded: Callable[[Curves, Array, Subjects, Array, float], Array]
    #: Takes those values and the places.
    natural: Callable[[Array, Array], Array]


def _log_cumulative(curves: Curves, theta: Array, who: Subjects, at: Array, last: float) -> Array:
    return np.log(curves.cumulative_hazard(theta, who, at[None, None]))


def _log_hazard(curves: Curves, theta: Array, who: Subjects, at: Array, last: float) -> Array:
    return curves.log_hazard(theta, who, at[None, None])


def _log_hazard_slope(curves: Curves, theta: Array, who: Subjects, at: Array, last: float) -> Array:
    reach = (last - curves.origin) / 20
    low = np.maximum(at - reach, (at + curves.origin) / 2)
    if len(kinks := curves.kinks) and curves.jumps is None:
        low = np.maximum(low, kinks[0] * (at > kinks[0]))  # before it, the data show no shape
    high = np.minimum(at + reach, np.maximum(at, last))
    before, after = (curves.log_hazard(theta, who, end[None, None]) for end in (low, high))
    return (after - before) / (high - low)


def _log_quantile(curves: Curves, theta: Array, who: Subjects, at: Array, last: float) -> Array:
    low, high = np.full((1, 1, 1), last / REACH), np.full((1, 1, 1), last * REACH)
    found = invert(curves, theta, who, -np.log1p(-at)[None, None], low, high)
    return np.where(found < 2 * low, -np.inf, np.log(found))  # as among prevalent cases


def _logit_mean(curves: Curves, theta: Array, who: Subjects, at: Array, last: float) -> Array:
    shares = np.stack([restricted_mean(curves, theta, who, end, last) / end for end in at], axis=-1)
    return special.logit(np.where(shares > 1 - 1e-14, 1.0, shares))


def _logit_share(curves: Curves, theta: Array, who: Subjects, at: Array, last: float) -> Array:
    return -np.log(np.expm1(curves.cumulative_hazard(theta, who, at[None, None])))


def _share(logit: Array, at: Array) -> Array:
    return np.asarray(special.expit(logit))


QUANTITIES = {
    "survival": Quantity("time", "Survival", _log_cumulative, lambda x, at: np.exp(-np.exp(x))),
    "hazard": Quantity("time", "Hazard", _log_hazard, lambda x, at: np.exp(x)),
    "cumulative_hazard": Quantity(
        "time", "Cumulative hazard", _log_cumulative, lambda x, at: np.exp(x)
    ),
    "hazard_trend": Quantity("time", "Slope of the log hazard", _log_hazard_slope, lambda x, at: x),
    "quantile": Quantity("q", "Quantile", _log_quantile, lambda x, at: np.exp(x)),
    "rmst": Quantity(
        "horizon", "Restricted mean", _logit_mean, lambda x, at: at * special.expit(x)
    ),
    "cure_fraction": Quantity("time", "Cure fraction", _logit_share, _share),
    "prevalence": Quantity("time", "Prevalence", _logit_share, _share),
    "probabilities": Quantity("time", "Probability", _logit_share, _share),
    "incidence": Quantity("time", "Cumulative incidence", _logit_share, _share),
    "time_in_state": Quantity(
        "horizon", "Mean time", _logit_share, lambda x, at: at * special.expit(x)
    ),
}
#: With several events, these have an answer for each state, and those for each transition.
BY_STATE = "probabilities", "incidence", "time_in_state"
BY_TRANSITION = "hazard", "cumulative_hazard", "hazard_trend"
#: The quantities that are shares of the population, and so the same at every time; and their parts.
SHARES = {"cure_fraction": CURE, "prevalence": PREVALENT}


def asked(quantity: str, times: Any, q: Any, horizon: Any, contrast: bool) -> tuple[str, Any]:
    """The quantity that a name stands for, and whichever argument says where to evaluate it."""
    names = [name for name in (*QUANTITIES, "median") if name != "hazard_trend" or not contrast]
    choose("quantity", quantity, names)
    given = {"time": times, "q": q, "horizon": horizon}
    at = None if quantity in ("median", *SHARES) else given.pop(QUANTITIES[quantity].axis)
    for axis, value in given.items():
        if value is not None:
            what = f"a contrast of {quantity!r}" if contrast else repr(quantity)
            raise ValueError(f"{axis.replace('time', 'times')} does not apply to {what}.")
    if quantity in ("median", "quantile"):
        return "quantile", 0.5 if at is None else at
    return quantity, at
