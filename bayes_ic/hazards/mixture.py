"""Accelerated failure time with a flexible error law: narrow logistic laws on a fixed grid.

A pilot fit places the grid. The log weights are a parabola plus a smooth departure, so heavy
smoothing gives the log-normal model. Logistic components need one exponential for each time,
not one for each component, and their tails let an outlier pull less than normal ones would.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.hazard import Hazard
from bayes_ic.numerics.jet import Elementwise, Jet, Mapped
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record

CENTRES = np.linspace(-4.8, 4.8, 33)
#: Each component's SD is the grid's spacing, which leaves ripples of under 0.1% in the density.
COMPONENT_SCALE = 0.3 * np.sqrt(3) / np.pi


def weight_columns() -> tuple[Array, float]:
    """Columns for the log weights: a tilt, a curvature, and bends that are clear of those two.

    Also returns the typical size of the bends when their second differences have an SD of 1.
    """
    bends = np.maximum(np.arange(len(CENTRES))[:, None] - np.arange(1, len(CENTRES) - 1), 0.0)
    root = np.exp(-(CENTRES**2) / 8)[:, None]
    quadratic = np.linalg.qr(root * np.vander(CENTRES, 3))[0]
    bends -= quadratic @ (quadratic.T @ (root * bends)) / root
    unit = float(np.sqrt(((root * bends) ** 2).sum() / (root**2).sum()))
    return np.column_stack([CENTRES, -(CENTRES**2) / 2, bends / unit]), unit


class _OnGrid(NamedTuple):
    z: Array
    #: The log of the time that a unit of z lasts there.
    log_stretch: Array


@record("mixture_hazard", "location", "scale", "centres", "component_scale", "columns")
@dataclass(frozen=True)
class MixtureHazard(Hazard):
    """The components lie at ``location + scale * centres``, in log time where eta is 0."""

    location: float
    scale: float
    centres: Array
    component_scale: float
    #: Maps the parameters to the log weights, less those of the normal law.
    columns: Array

    takes_alternatives = False

    @property
    def sizes(self) -> Sizes:
        return {"tilt": 1, "curvature": 1, "bend": self.columns.shape[1] - 2}

    @property
    def earliest(self) -> float:
        return float(np.exp(self.location) * 1e-280)

    @property
    def width(self) -> int:
        return len(self.centres)

    def tables(self, ops: Ops, read: Read) -> Any:
        """The components' weights."""
        return ops.softmax(ops.dot(self.columns, read(*self.sizes)) - self.centres**2 / 2)

    def locate(self, subjects: Subjects, times: Array) -> _OnGrid:
        log_time = np.log(times)
        return _OnGrid((log_time - self.location) / self.scale, log_time + np.log(self.scale))

    def cumulative(self, ops: Ops, tables: Any, eta: Any, at: _OnGrid) -> Any:
        z = at.z - eta / self.scale
        if isinstance(tables, Jet):
            return self._expanded(z, tables, with_density=False)[0]
        return self._cumulative(ops, tables, *self._components(ops, z))

    def log_hazard(self, ops: Ops, tables: Any, eta: Any, at: _OnGrid) -> Any:
        z = at.z - eta / self.scale
        if isinstance(tables, Jet):
            cumulative, log_density = self._expanded(z, tables, with_density=True)
            return log_density + cumulative - at.log_stretch
        after, odds, beyond = self._components(ops, z)
        density = odds * _mix(after * after, tables * self._shifts) / self.component_scale
        log_hazard = ops.xp.log(density / _mix(after, tables)) + ops.xp.minimum(beyond, 0.0)
        return log_hazard - at.log_stretch

    @property
    def _shifts(self) -> Array:
        return np.exp(-self.centres / self.component_scale)

    def _components(self, ops: Ops, z: Any) -> tuple[Any, Any, Any]:
        """Each component's survival; a factor of all their odds; and how far z is past the grid.

        Forty scales out the mixture is exponential to all digits, so it is continued as such.
        """
        reach, steps = float(self.centres[-1] / self.component_scale + 40), z / self.component_scale
        inside = ops.xp.clip(steps, -reach, reach)
        odds = ops.xp.exp(inside)
        return 1 / (1 + odds[..., None] * self._shifts), odds, steps - inside

    def _cumulative(self, ops: Ops, weights: Any, after: Any, odds: Any, beyond: Any) -> Any:
        xp = ops.xp
        within = xp.log1p(odds * _mix(after, weights * self._shifts) / _mix(after, weights))
        return within * xp.exp(xp.minimum(beyond, 0.0)) + xp.maximum(beyond, 0.0)

    def _expanded(self, z: Any, weights: Jet, with_density: bool) -> tuple[Jet, Any]:
        """H and the log density in z as Jets, which have no axis for the components."""
        unit, mix = self.component_scale, weights.value
        place = z.value if isinstance(z, Jet) else z
        after, odds, beyond = self._components(ARRAYS, place.ravel())
        before = after * odds[:, None] * self._shifts
        density, survival = after * before / unit, after @ mix
        slope = density * (after - before) / unit
        # Early on, S - 1 has the digits that S lacks, and the same derivatives.
        level = np.where(survival[:, None] > 0.5, -before, after)
        fading = np.exp(np.minimum(beyond, 0.0))
        cumulative = _mixed(z, weights, level, -density, -slope).apply(
            self._cumulative(ARRAYS, mix, after, odds, beyond).reshape(place.shape),
            -fading / survival,
            fading / survival**2,
        )
        if not with_density:
            return cumulative, None
        bend = density * (1 - 6 * after * before) / unit**2
        return cumulative, np.log(_mixed(z, weights, density, slope, bend)) - np.abs(beyond)


def _mix(components: Any, weights: Any) -> Any:
    """The weighted sum over the last axis. Draws of the weights go with the first axis."""
    if weights.ndim == 1:
        return components @ weights
    rows = components.reshape(len(components), -1, components.shape[-1])
    return (rows @ weights[:, :, None]).reshape(len(weights), *components.shape[1:-1])


def _mixed(z: Any, weights: Jet, value: Array, first: Array, second: Array) -> Jet:
    """The weighted sum of components, given their values and two derivatives in z."""
    total = Mapped(value @ weights.value, value, weights)
    if not isinstance(z, Jet):
        return total
    slope = Mapped(first @ weights.value, first, weights)
    quadratic = [(z, slope, 1.0), (z, z, second @ weights.value / 2)]
    return Elementwise(
        total.value.reshape(z.value.shape), [(total, 1.0), (z, slope.value)], quadratic
    )
