"""Shen's (1998) sieve: proportional odds, with odds B(t) that are the integral of exp(spline).

The spline's pieces may differ in degree. It is flat after its end.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from math import perm
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.hazard import Hazard, stratum_of
from bayes_ic.numerics.ops import Ops
from bayes_ic.numerics.quadrature import gauss_legendre
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record

NODES, WEIGHTS = gauss_legendre(4)
#: Each piece is cut into this many panels, and Gauss's rule applied to each.
PANELS = 16


class _Panels(NamedTuple):
    #: Each piece's polynomial, by stratum, and the odds at the start of each panel.
    polynomials: Any
    before: Any


class _InPanels(NamedTuple):
    panel: Array
    #: Where the piece's polynomial begins.
    first: Array
    spent: Array
    #: The piece's own coordinate at the rule's nodes, and then at the time itself.
    coordinates: Array


@record("odds_spline", "edges", "degrees", "polynomials", "offset", "strata")
@dataclass(frozen=True)
class OddsSpline(Hazard):
    edges: Array
    degrees: Array
    #: Maps coefficients to each piece's polynomial in its own coordinate, from -1 to 1.
    polynomials: Array
    offset: float
    strata: int

    tail = "the odds of an event grow at a constant rate"

    @classmethod
    def of(cls, edges: Array, degrees: Array, offset: float, strata: int) -> "OddsSpline":
        """Derivatives match at a knot up to the lower degree, or one less between equal ones."""
        powers, half = np.arange(degrees.max() + 1), np.diff(edges) / 2
        free, rules = (powers <= degrees[:, None]).ravel(), []
        for at, (low, high) in enumerate(itertools.pairwise(degrees)):
            for order in range(low if low == high else min(low, high) + 1):
                rule = np.zeros((len(degrees), len(powers)))
                falling = np.array([perm(power, order) for power in powers])
                rule[at] = falling
                rule[at + 1] = (
                    -falling * (-1.0) ** (powers - order) * (half[at] / half[at + 1]) ** order
                )
                rules.append(rule.ravel()[free])
        basis = linalg.null_space(np.array(rules)) if rules else np.eye(free.sum())
        polynomials = np.zeros((len(free), basis.shape[1]))
        polynomials[free] = basis
        shaped = polynomials.reshape(len(degrees), len(powers), -1)
        return cls(edges, degrees, shaped, offset, strata)

    @property
    def size(self) -> int:
        """The number of coefficients in one stratum."""
        return int(self.polynomials.shape[2])

    @property
    def sizes(self) -> Sizes:
        return {"spline": self.size * self.strata}

    @property
    def kinks(self) -> Array:
        return self.edges

    @property
    def jumps(self) -> Array:
        return self.edges

    @cached_property
    def panels(self) -> Array:
        inner = self.edges[:-1, None] + np.diff(self.edges)[:, None] * np.arange(PANELS) / PANELS
        return np.append(inner, self.edges[-1])

    def _coordinate(self, piece: Array, times: Array) -> Array:
        return np.minimum(2 * (times - self.edges[piece]) / np.diff(self.edges)[piece] - 1, 1.0)

    def basis(self, times: Array) -> Array:
        """The spline's basis, along a new last axis."""
        piece = np.searchsorted(self.edges[1:-1], times)
        powers = np.moveaxis(self.polynomials[piece], -2, 0)
        return np.asarray(_horner(list(powers), self._coordinate(piece, times)[..., None]))

    def _located(self, stratum: Array, times: Array) -> _InPanels:
        panel = np.searchsorted(self.panels[1:], times)  # one more lies beyond the end
        piece, start = np.minimum(panel // PANELS, len(self.degrees) - 1), self.panels[panel]
        each = [self._coordinate(piece, start + (times - start) * at) for at in (*NODES, 1.0)]
        first = (stratum * len(self.degrees) + piece) * self.polynomials.shape[1]
        return _InPanels(panel + stratum * len(self.panels), first, times - start, np.array(each))

    def tables(self, ops: Ops, read: Read) -> _Panels:
        columns = np.kron(np.eye(self.strata), self.polynomials.reshape(-1, self.size))
        polynomials, count = ops.dot(columns, read("spline")), len(self.panels)
        ends = np.tile(np.append(self.panels[1:], self.edges[-1]), self.strata)
        whole = self._located(np.arange(len(ends)) // count, ends)
        return _Panels(polynomials, ops.sum_before(self._partial(ops, polynomials, whole), count))

    def locate(self, subjects: Subjects, times: Array) -> _InPanels:
        return self._located(stratum_of(subjects, times, self.strata), times)

    def _polynomial(self, ops: Ops, polynomials: Any, at: _InPanels) -> list[Any]:
        return [ops.take(polynomials, at.first + k) for k in range(self.polynomials.shape[1])]

    def _partial(self, ops: Ops, polynomials: Any, at: _InPanels) -> Any:
        """The integral from the start of each time's panel."""
        own = self._polynomial(ops, polynomials, at)
        heights = (ops.xp.exp(_horner(own, at.coordinates[node])) for node in range(len(NODES)))
        mean = sum(weight * height for weight, height in zip(WEIGHTS, heights, strict=True))
        return mean * (at.spent * np.exp(self.offset))

    def cumulative(self, ops: Ops, tables: _Panels, eta: Any, at: _InPanels) -> Any:
        odds = ops.take(tables.before, at.panel) + self._partial(ops, tables.polynomials, at)
        return ops.xp.log1p(odds * ops.xp.exp(eta))

    def log_hazard(self, ops: Ops, tables: _Panels, eta: Any, at: _InPanels) -> Any:
        spline = _horner(self._polynomial(ops, tables.polynomials, at), at.coordinates[-1])
        return spline + self.offset + eta - self.cumulative(ops, tables, eta, at)


def _horner(coefficients: list[Any], x: Any) -> Any:
    found = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        found = found * x + coefficient
    return found
