"""The columns of a smooth term: a natural cubic spline, written as a mixed model.

Its penalty is the integral of the squared second derivative. The columns are a straight line, which
the penalty leaves free, and wiggles whose coefficients it makes independent and alike. Each wiggle
has its own mean and trend in the data taken out, and together they have a mean square of 1. So
their SD is the typical distance of the curve from its line.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, linalg

from bayes_ic.arrays import Array
from bayes_ic.data.formula.special import DEFAULT_KNOTS, Smooth
from bayes_ic.errors import DataError
from bayes_ic.records import record

#: A covariate is too skewed to smooth if its middle half has less than this share of its range.
_CROWDED = 0.08


def _through_each_knot(knots: Array) -> interpolate.CubicSpline:
    """On a scale from 0 to 1: the splines that are 1 at one knot and 0 at the others."""
    places = (knots - knots[0]) / np.ptp(knots)
    return interpolate.CubicSpline(places, np.eye(len(knots)), bc_type="natural")


def spline_values(knots: Array, values: Array) -> Array:
    """Those splines, which go on as straight lines beyond the end knots."""
    splines, places = _through_each_knot(knots), (values - knots[0]) / np.ptp(knots)
    inside = places.clip(0, 1)
    found, outside = splines(inside), np.flatnonzero(places != inside)
    found[outside] += splines(inside[outside], 1) * (places - inside)[outside, None]
    return np.asarray(found)


def _wiggles(knots: Array) -> Array:
    """The values at the knots of curves whose second derivatives are orthonormal."""
    splines = _through_each_knot(knots)
    gaps, bends = np.diff(splines.x), splines(splines.x[1:-1], 2)
    products = np.diag(gaps[1:] + gaps[:-1]) / 3 + np.diag(gaps[1:-1], 1) / 6
    return np.asarray(np.linalg.pinv(linalg.cholesky(products) @ bends))


def place_knots(smooth: Smooth, values: Array) -> Array:
    """At evenly spaced quantiles of the distinct values."""
    distinct = np.unique(values)
    if len(distinct) < 3:
        raise DataError(
            f"{smooth.name} needs at least 3 distinct values, and {smooth.covariate.text!r} has "
            f"{len(distinct)}. Write it without s()."
        )
    if smooth.knots is not None and smooth.knots > len(distinct):
        raise DataError(
            f"{smooth.name} has k={smooth.knots}, but {smooth.covariate.text!r} has only "
            f"{len(distinct)} distinct values. Lower k."
        )
    count = smooth.knots or min(DEFAULT_KNOTS, len(distinct))
    return np.asarray(np.quantile(distinct, np.linspace(0, 1, count)))


def crowded(smooth: Smooth, values: Array, weight: Array) -> list[str]:
    """One amount of smoothing cannot suit both a crowd of values and a long tail of them."""
    low, high = np.quantile(values, [0.25, 0.75], weights=weight, method="inverted_cdf")
    if high - low >= _CROWDED * np.ptp(values):
        return []
    return [
        f"Half of {smooth.covariate.text!r} lies between {low:.3g} and {high:.3g}, but it ranges "
        f"from {values.min():.3g} to {values.max():.3g}. So {smooth.name} may miss the shape "
        "where most subjects are. Look for outliers or missing-value codes, or smooth its log."
    ]


@record(
    "smooth_columns", *("name", "term", "level", "knots", "at_knots", "constant", "line", "first")
)
@dataclass(frozen=True)
class SmoothColumns:
    """One curve: that of a smooth term, or of one level of its ``by``."""

    name: str
    #: Its place among the formula's smooths.
    term: int
    level: Any
    knots: Array
    #: Each column's values at the knots.
    at_knots: Array
    #: Whether a constant, and a line, come before the wiggles. Other terms may hold them instead.
    constant: bool
    line: bool
    #: Where its columns begin in the design matrix.
    first: int

    @property
    def free(self) -> int:
        return self.constant + self.line

    @property
    def columns(self) -> range:
        return range(self.first, self.first + self.at_knots.shape[1])


def curve_columns(name: str, knots: Array, values: Array, weight: Array) -> Array:
    """At the knots: a constant, the line and the wiggles, for the rows that have these values."""
    if len(np.unique(values)) < 3:
        raise DataError(f"{name} has fewer than 3 distinct values. Merge that level with another.")
    share, splines = weight / weight.sum(), spline_values(knots, values)
    mean = share @ values
    free = np.column_stack([np.ones(len(knots)), knots - mean])
    free[:, 1] /= np.sqrt(share @ (values - mean) ** 2)
    products, wiggles = (splines.T * share) @ splines, _wiggles(knots)
    wiggles -= free @ (free.T @ products @ wiggles)
    return np.hstack([free, wiggles / np.sqrt(np.trace(wiggles.T @ products @ wiggles))])
