r"""The likelihood of one row, from any cumulative hazard H and hazard h.

For a subject who enters at E and has the event in (L, R],

.. math:: \ell = H(E) - H(L) + \log\{1 - e^{H(L) - H(R)}\},

which stays finite when both survivals underflow. Right censoring drops the last term, and an
exact time replaces it by log h(L).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.kernels.jet import Derivatives, Jet
from bayes_ic.kernels.ops import Ops

#: A curve at one time for each subject: ``curve(parameters, subjects, times)``.
type Curve = Callable[[Any, Subjects, Array], Any]


def log_event(increment: Any) -> Any:
    """log(1 - e^-x): the log probability of an event while the cumulative hazard rises by x."""
    if not isinstance(increment, Jet):
        return np.log(-np.expm1(-increment))
    chance = -np.expm1(-increment.value)
    odds = np.exp(-increment.value) / chance
    return increment.apply(np.log(chance), odds, -odds / chance)


def on_link(ops: Ops, link: str, baseline: Any, eta: Any) -> Any:
    """H(t | x) from the baseline's H, under proportional hazards or proportional odds."""
    xp = ops.xp
    if link == "ph":
        return baseline * xp.exp(eta)
    # log{1 + (e^H - 1) e^eta}, arranged so that neither a tiny nor a huge H is lost.
    return baseline + xp.log1p(-xp.expm1(-baseline) * xp.expm1(eta))


def log_hazard_shift(ops: Ops, link: str, baseline: Any, eta: Any) -> Any:
    """log h(t | x) less the baseline's log hazard, from the baseline's H."""
    if link == "ph":
        return eta
    return eta - ops.xp.log1p(-ops.xp.expm1(-baseline) * ops.xp.expm1(eta))


@dataclass(frozen=True)
class _Part:
    """Rows that share one formula."""

    kind: str
    index: Array
    rows: Rows

    def terms(self, theta: Any, cumulative: Curve, log_hazard: Curve) -> Any:
        rows = self.rows
        match self.kind:
            case "entered":
                return cumulative(theta, rows, rows.entry)
            case "exact":
                return log_hazard(theta, rows, rows.left) - cumulative(theta, rows, rows.left)
            case "right":
                return -cumulative(theta, rows, rows.left)
            case "left":
                return log_event(cumulative(theta, rows, rows.right))
        low = cumulative(theta, rows, rows.left)
        return log_event(cumulative(theta, rows, rows.right) - low) - low


class Likelihood:
    """The log-likelihood of some rows under a pair of curves.

    With curves that return Jets, calling it gives derivatives and ``scores`` the rows' gradients.
    With curves that return (draws, rows) arrays, use ``pointwise`` and ``totals``.
    """

    def __init__(
        self,
        rows: Rows,
        cumulative: Curve,
        log_hazard: Curve,
        breaks: Array | None = None,
        width: int = 16,
    ) -> None:
        self._curves = cumulative, log_hazard
        self._rows, self._log_width = rows.sharpened(breaks)
        self._parts = list(_split(self._rows, width))

    def __call__(self, theta: Array) -> Derivatives:
        with np.errstate(all="ignore"):
            sums = [p.terms(theta, *self._curves).total(p.rows.weight) for p in self._parts]
            value, gradient, hessian = (np.sum(items, axis=0) for items in zip(*sums, strict=True))
        return Derivatives(value + self._rows.weight @ self._log_width, gradient, hessian)

    def scores(self, theta: Array) -> Array:
        """The gradient of each row's term, unweighted: (rows, P)."""
        found = np.zeros((len(self._rows), len(theta)))
        for part in self._parts:
            found[part.index] += part.terms(theta, *self._curves).jacobian.T
        return found

    def _blocks(self, thetas: Array) -> Iterator[tuple[slice, _Part, Array]]:
        for part in self._parts:
            for draws in chunks(len(thetas), len(part.index)):
                with np.errstate(all="ignore"):
                    terms = part.terms(thetas[draws], *self._curves)
                yield draws, part, terms

    def pointwise(self, thetas: Array) -> Array:
        """Each row's term, unweighted: (draws, rows)."""
        found = np.tile(self._log_width, (len(thetas), 1))
        for draws, part, terms in self._blocks(thetas):
            with np.errstate(invalid="ignore"):
                found[draws, part.index] += terms
        return found

    def totals(self, thetas: Array) -> Array:
        """The log-likelihood of each draw."""
        found = np.full(len(thetas), self._rows.weight @ self._log_width)
        for draws, part, terms in self._blocks(thetas):
            with np.errstate(invalid="ignore"):
                found[draws] += terms @ part.rows.weight
        return found


def _split(rows: Rows, width: int) -> Iterator[_Part]:
    started = rows.left > 0
    masks = {
        "exact": rows.exact,
        "right": np.isinf(rows.right) & started,
        "left": rows.bounded & ~started,
        "interval": rows.bounded & started,
        "entered": rows.entry > 0,
    }
    for kind, mask in masks.items():
        index = np.flatnonzero(mask)
        for part in chunks(len(index), width):
            yield _Part(kind, index[part], rows.take(index[part]))
