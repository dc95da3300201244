"""Coordinates in which a posterior is nearly a standard normal, whatever its scales.

If the data give a random coefficient the information d and the score r at zero, then given its
prior SD s it is about normal, with precision d + 1 / s^2 and mean r / (d + 1 / s^2). Sampling its
standardised value is centred where the data speak and non-centred where they do not, so there is
no funnel at either end. This changes coordinates only: the posterior is the same for any d and r.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import invert
from bayes_ic.inference.walls import find_walls, softened
from bayes_ic.numerics.matrices import concave
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.parameters.space import unskew


class Whitening(NamedTuple):
    """For one random block: the axes along which the data are independent, with their d and r."""

    axes: Array
    information: Array
    score: Array

    def conditional(self, prior_sd: Any) -> tuple[Any, Any]:
        """The approximate posterior mean and SD along each axis."""
        variance = 1 / (self.information + 1 / (prior_sd * prior_sd))
        return self.score * variance, variance**0.5


@dataclass(frozen=True)
class Geometry:
    """Fixed blocks are ``centre + drift @ random coefficients + root @ z``."""

    target: LogPosterior
    whitenings: dict[str, Whitening]
    centre: Array
    drift: Array
    root: Array
    #: Each wall's function, by ``_in_axes``, and the height of that function where those are 0.
    walls: Array
    wall_heights: Array

    @classmethod
    def of(cls, target: LogPosterior) -> "Geometry":
        space, near = target.space, target.mode.maximum
        precision = target.marginal.precision(target.mode.logs)
        data = concave(near.likelihood.hessian)
        information = data + np.diag(precision)
        whitenings = {}
        for block in space.random:
            own = np.zeros(space.size, dtype=bool)
            own[space.places[block.name]] = True
            others = ~own if len(space.random) == 1 else space.is_fixed
            link = data[np.ix_(own, others)]
            left = (
                data[np.ix_(own, own)] - link @ invert(information[np.ix_(others, others)]) @ link.T
            )
            # Rotating would mix coefficients whose prior SDs differ.
            if block.is_alike:
                values, axes = np.linalg.eigh(left)
            else:
                marginal = 1 / np.diag(invert(left + np.diag(precision[own])))
                values, axes = marginal - precision[own], np.eye(block.size)
            values = np.maximum(values, 0.0)
            score = (values + precision[own]) * (near.theta[own] @ axes)
            whitenings[block.name] = Whitening(axes, values, score)
        fixed = space.is_fixed
        covariance = invert(information[np.ix_(fixed, fixed)])
        drift = -covariance @ data[np.ix_(fixed, ~fixed)]
        centre = near.theta[fixed] - drift @ near.theta[~fixed]
        values, axes = np.linalg.eigh(covariance)
        root = (axes * np.sqrt(np.maximum(values, 1e-300))) @ axes.T
        rows, places = find_walls(target)
        own = rows[:, fixed]
        rows[:, ~fixed] += own @ drift
        walls = [own @ root, *(rows[:, space.places[n]] @ w.axes for n, w in whitenings.items())]
        return cls(target, whitenings, centre, drift, root, np.hstack(walls), own @ centre - places)

    def _in_axes(self, ops: Ops, logs: Any) -> tuple[Any, Any]:
        """The mean and SD of the fixed blocks' z, and then of each random block along its axes."""
        space = self.target.space
        blank = np.zeros(len(self.centre)) + logs[..., :0].sum(axis=-1, keepdims=True)
        pairs = [(blank, blank + 1)]
        for block in space.random:
            prior_sd = ops.xp.exp(block.log_spread(ops, ops.take(logs, space.scale_place(block))))
            pairs.append(self.whitenings[block.name].conditional(prior_sd))
        mean, sd = (ops.xp.concatenate(own, axis=-1) for own in zip(*pairs, strict=True))
        return mean, sd

    def _past_walls(self, ops: Ops, z: Any, mean: Any, sd: Any, back: bool) -> tuple[Any, Any]:
        log_jacobian = 0.0
        for at in range(len(self.walls))[:: -1 if back else 1]:
            row = self.walls[at]
            height = self.wall_heights[at] + (row * mean).sum(axis=-1, keepdims=True)
            z, own = softened(ops, z, row * sd, height, back)
            log_jacobian = log_jacobian + own.sum(axis=-1)
        return z, log_jacobian

    @cached_property
    def _order(self) -> Array:
        """The coordinate of theta that each of z stands for."""
        space = self.target.space
        random = (space.places[block.name] for block in space.random)
        return np.concatenate([np.flatnonzero(space.is_fixed), *random])

    def theta(self, ops: Ops, z: Any, logs: Any) -> tuple[Any, Any]:
        """From the sampler's coordinates, given the log scales; and the log Jacobian."""
        space, (mean, sd) = self.target.space, self._in_axes(ops, logs)
        z, log_jacobian = self._past_walls(ops, z, mean, sd, back=False)
        log_jacobian += ops.xp.log(sd).sum(axis=-1)
        values, position = mean + sd * z, np.argsort(self._order)
        fixed = ops.dot(self.root, ops.take(values, np.arange(len(self.root))))
        if space.is_sparse.any():
            sparse, (change, log_slopes) = 1.0 * space.is_sparse, unskew(ops, fixed)
            fixed += sparse * (change - fixed)
            log_jacobian += (sparse * log_slopes).sum(axis=-1)
        random: dict[str, Any] = {}
        among_random = np.cumsum(~space.is_fixed) - 1
        for block in space.random:
            place, axes = space.places[block.name], self.whitenings[block.name].axes
            along = ops.take(values, position[place])
            if block.follows:  # its prior's mean draws it as far as the data leave it free
                own = ops.take(logs, space.scale_place(block))
                freedom = (
                    ops.take(sd, position[place]) / ops.xp.exp(block.log_spread(ops, own))
                ) ** 2
                along = along + freedom * ops.dot(axes.T, block.mean(ops, own, random.__getitem__))
            random[block.name] = ops.dot(axes, along)
            fixed += ops.dot(self.drift[:, among_random[place]], random[block.name])
        parts = ops.xp.concatenate([fixed + self.centre, *random.values()], axis=-1)
        return ops.take(parts, position), log_jacobian

    def z(self, ops: Ops, theta: Any, logs: Any) -> Any:
        """The inverse of ``theta``, for a space without sparse blocks."""
        space, (mean, sd) = self.target.space, self._in_axes(ops, logs)
        fixed, random = (
            ops.take(theta, np.flatnonzero(own)) for own in (space.is_fixed, ~space.is_fixed)
        )
        parts = [
            ops.dot(np.linalg.inv(self.root), fixed - self.centre - ops.dot(self.drift, random))
        ]
        for name, whitening in self.whitenings.items():
            parts.append(ops.dot(whitening.axes.T, ops.take(theta, space.places[name])))
        z = (ops.xp.concatenate(parts, axis=-1) - mean) / sd
        return self._past_walls(ops, z, mean, sd, back=True)[0]

    def parameters(self, z: Array) -> Array:
        """The whole parameter vector, from z followed by the log scales less their mode."""
        flat, size = z.reshape(-1, z.shape[-1]), self.target.space.size
        logs = flat[:, size:] + self.target.mode.logs
        return np.hstack([self.theta(ARRAYS, flat[:, :size], logs)[0], logs]).reshape(z.shape)

    def from_values(self, values: Array) -> Array:
        """Map the values of the PyMC model's free variables to the parameter vector."""
        space, points = self.target.space, values.copy()
        logs = points[..., space.size :]
        for block in space.random:
            whitening, place = self.whitenings[block.name], space.places[block.name]
            log_sd = block.log_spread(ARRAYS, logs[..., space.scale_place(block)])
            mean, sd = whitening.conditional(np.exp(log_sd))
            points[..., place] = (mean + sd * values[..., place]) @ whitening.axes.T
        return points
