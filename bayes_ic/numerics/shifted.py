"""The derivatives of a Jet that was computed at several values of a shift, all at once.

The shift is a Jet whose value is (alternatives, rows), and so is every Jet made from it. The Jets
that do not depend on it keep one value for each row, and are differentiated only once.
"""

from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics.chain_rule import Series
from bayes_ic.numerics.jet import Elementwise, Jet


def _is_shifted(jet: Jet) -> bool:
    return type(jet) is Elementwise and jet.value.ndim == 2


def along(jet: Jet, shift: Jet) -> tuple[Any, Any]:
    """The first two derivatives in the shift alone."""
    known: dict[Jet, tuple[Any, Any]] = {shift: (1.0, 0.0)}

    def derivatives(own: Any) -> tuple[Any, Any]:
        if own not in known:
            parts = [(derivatives(a), slope) for a, slope in own.linear if a.value.ndim == 2]
            first, second = (sum(each[order] * slope for each, slope in parts) for order in (0, 1))
            for a, b, coefficient in own.quadratic:
                if a in known and b in known:
                    second = second + 2 * coefficient * known[a][0] * known[b][0]
            known[own] = first, second
        return known[own]

    return derivatives(jet) if jet.value.ndim == 2 else (0.0, 0.0)


class ShiftedSeries:
    """A Jet's Taylor series in the shift and in the unshifted Jets that it was made from.

    Every coefficient is (alternatives, rows). They are 0 where they are not finite, since the Jet
    is a log-likelihood there, so low that it gets no weight.
    """

    def __init__(self, jet: Jet, shift: Jet) -> None:
        series, zeros = Series(jet, np.ones(shift.value.shape), opens=_is_shifted), 0 * shift.value
        self.value = jet.value + zeros
        #: The derivatives in each unshifted Jet, and in that and the shift.
        self.linear = {own: _finite(slope) for own, slope in series.linear.items()}
        self.mixed: dict[Jet, Array] = {}
        self.first, self.second = self.linear.pop(shift, zeros), zeros
        self._quadratic = []
        for a, pairs in series.quadratic.items():
            for b, coefficient in pairs.items():
                if a is b is shift:
                    self.second = 2 * _finite(coefficient)
                elif shift in (a, b):
                    self.mixed[b if a is shift else a] = _finite(coefficient)
                else:
                    self._quadratic.append((a, b, _finite(coefficient)))

    def averaged(self, weights: Array) -> Jet:
        """A Jet with the derivatives of the weighted sum over the alternatives."""
        return Elementwise(
            np.zeros(weights.shape[1]),
            [(own, weighted(weights, slope)) for own, slope in self.linear.items()],
            [(a, b, weighted(weights, own)) for a, b, own in self._quadratic],
        )


def weighted(weights: Array, values: Array) -> Array:
    """The sum over the alternatives."""
    return np.asarray(np.einsum("ki,ki->i", weights, values))


def _finite(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)
