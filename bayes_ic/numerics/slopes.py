"""The slopes in theta of many values, each of which depends on the parameters of one stratum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics.arrow import Arrow, Layout, Symmetric
from bayes_ic.numerics.covariance import BlockCovariance, Covariance

_STEP = 1e-6


@dataclass(frozen=True)
class Slopes:
    """A Jacobian J. With a layout, a row holds the shared parameters and then its stratum's."""

    rows: Array
    layout: Layout | None
    stratum: Array

    @classmethod
    def of(
        cls, function: Callable[[Array], Array], theta: Array, stratum: Array, like: Symmetric
    ) -> tuple[Array, "Slopes"]:
        """The values and their slopes. If ``like`` is an arrow, all strata are stepped at once."""
        layout = like.layout if isinstance(like, Arrow) else None
        stepped = range(len(theta)) if layout is None else [*layout.shared, *layout.own.T]
        thetas = np.tile(theta, (1 + len(stepped), 1))
        for moved, places in zip(thetas[1:], stepped, strict=True):
            moved[places] += _STEP
        values = function(thetas)
        rows = np.nan_to_num((values[1:] - values[0]).T / _STEP, posinf=0.0, neginf=0.0)
        return values[0], cls(rows, layout, stratum)

    def _members(self, layout: Layout) -> list[Array]:
        counts = np.bincount(self.stratum, minlength=len(layout.own))
        return np.split(np.argsort(self.stratum, kind="stable"), counts.cumsum()[:-1])

    def information(self, weights: Array) -> Symmetric:
        """J' diag(w) J."""
        if self.layout is None:
            return (self.rows.T * weights) @ self.rows
        shared = len(self.layout.shared)
        each = np.array(
            [(self.rows[at].T * weights[at]) @ self.rows[at] for at in self._members(self.layout)]
        )
        top, bottom = each[:, :shared], each[:, shared:]
        corner = top[..., :shared].sum(axis=0)
        return Arrow(self.layout, corner, bottom[..., :shared], bottom[..., shared:])

    def variances(self, covariance: Covariance) -> Array:
        """The diagonal of J C J'."""
        if self.layout is None:
            return np.asarray(((self.rows @ covariance) * self.rows).sum(axis=1))
        found, shared = np.empty(len(self.rows)), len(self.layout.shared)
        for stratum, at in enumerate(self._members(self.layout)):
            places = np.append(self.layout.shared, self.layout.own[stratum])
            if isinstance(covariance, BlockCovariance):
                own = covariance.common[places] @ covariance.common[places].T
                own[shared:, shared:] += covariance.blocks[stratum]
            else:
                own = covariance[np.ix_(places, places)]
            found[at] = ((self.rows[at] @ own) * self.rows[at]).sum(axis=1)
        return found
