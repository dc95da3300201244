"""A model's parameters and their priors, described once for every sampler.

The parameter vector is theta, block by block, followed by the logs of the random blocks' scales.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.parameters.blocks import places_of
from bayes_ic.parameters.declarations import Fixed, Random, Split
from bayes_ic.parameters.priors import Independent
from bayes_ic.records import record


def unskew(ops: Ops, step: Any) -> tuple[Any, Any]:
    """Turn a step from the mode into the change of a log rate; also return the log Jacobian.

    The log of a rate with few events has a long left tail and a wall on the right. Its square
    root is close to normal, so the step is taken in that, with a soft floor at zero.
    """
    shift = 1.5
    middle = np.logaddexp(0, shift)
    inner = shift + step * (middle * (1 + np.exp(-shift)) / 2)
    log_root = ops.xp.log(ops.softplus(inner) / middle)
    return 2 * log_root, -ops.softplus(-inner) - log_root


def _by_chunks(function: Callable[[Array], Array], points: Array) -> Array:
    """A prior on a curve takes many values for each point."""
    flat = points.reshape(-1, points.shape[-1])
    with np.errstate(all="ignore"):
        found = np.concatenate([function(flat[part]) for part in chunks(len(flat), size=200)])
    return found.reshape((*points.shape[:-1], *found.shape[1:]))


@record("parameter_space", "blocks")
@dataclass(frozen=True)
class ParameterSpace:
    blocks: Sequence[Fixed | Random | Split]

    @cached_property
    def places(self) -> dict[str, Array]:
        """Where each block, each part of one and each scale lies in the parameter vector."""
        sizes = {block.name: block.size for block in (*self.blocks, *self.scales)}
        found = {name: np.arange(own.start, own.stop) for name, own in places_of(sizes).items()}
        for block in self.blocks:
            if isinstance(block, Split):
                whole = found[block.name]
                found |= {own.name: whole[block.owner == at] for at, own in enumerate(block.parts)}
        return found

    @cached_property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @cached_property
    def _parts(self) -> list[Fixed | Random]:
        each = (block.parts if isinstance(block, Split) else [block] for block in self.blocks)
        return [part for parts in each for part in parts if part.size]

    @property
    def fixed(self) -> list[Fixed]:
        return [block for block in self._parts if isinstance(block, Fixed)]

    @property
    def random(self) -> list[Random]:
        return [block for block in self._parts if isinstance(block, Random)]

    @property
    def scales(self) -> list[Fixed]:
        """Correlated blocks share theirs."""
        return list({own.name: own for block in self.random for own in block.scales}.values())

    @property
    def variables(self) -> list[Fixed | Random]:
        """The free variables of the PyMC model, which between them hold the whole vector."""
        return [*self._parts, *self.scales]

    def _mask(self, blocks: Sequence[Fixed]) -> Array:
        mask = np.zeros(self.size, dtype=bool)
        for block in blocks:
            mask[self.places[block.name]] = True
        return mask

    @cached_property
    def is_fixed(self) -> Array:
        return self._mask(self.fixed)

    @cached_property
    def is_sparse(self) -> Array:
        """For each fixed coordinate, whether its block is ``sparse``."""
        return self._mask([block for block in self.fixed if block.sparse])[self.is_fixed]

    def scale_place(self, block: Random) -> Array:
        """Where a block's scales lie among all the scales."""
        return np.concatenate([self.places[scale.name] for scale in block.scales]) - self.size

    @property
    def median_scales(self) -> Array:
        """The logs of the scales at the middle of their priors."""
        return np.concatenate([[], *(block.normal()[0] for block in self.scales)])

    def scale_log_prior(self, logs: Any, ops: Ops = ARRAYS) -> Any:
        """Up to a constant."""
        each = (
            block.log_prior(ops, logs[..., self.places[block.name] - self.size])
            for block in self.scales
        )
        return sum(each, logs[..., :0].sum(axis=-1))

    def random_mean(self, ops: Ops, block: Random, theta: Any, logs: Any) -> Any:
        """A random block's prior mean, given the earlier blocks of theta and the log scales."""
        if not block.follows:
            return 0.0
        own = ops.take(logs, self.scale_place(block))
        return block.mean(ops, own, lambda name: ops.take(theta, self.places[name]))

    def random_precision(self, logs: Array) -> Array:
        """The prior precision of theta given the log scales, with zeros for fixed blocks."""
        found = np.zeros((*logs.shape[:-1], self.size))
        for block in self.random:
            log_sd = block.log_spread(ARRAYS, logs[..., self.scale_place(block)])
            found[..., self.places[block.name]] = np.exp(-2 * log_sd)
        return found

    def theta_log_prior(self, ops: Ops, theta: Any, logs: Any) -> Any:
        """Of theta given the log scales, up to a constant."""
        total = 0.0
        for block in self.fixed:
            if block.implied is None:
                total = total + block.log_prior(ops, ops.take(theta, self.places[block.name]))
            else:
                total = total + block.implied.log_prior(ops, theta)
        for own in self.random:
            log_sd = own.log_spread(ops, ops.take(logs, self.scale_place(own)))
            mean = self.random_mean(ops, own, theta, logs)
            standard = (ops.take(theta, self.places[own.name]) - mean) * ops.xp.exp(-log_sd)
            total = total - (log_sd + standard * standard / 2).sum(axis=-1)
        return total

    def log_prior(self, points: Array) -> Array:
        """The log density of the parameter vector, up to a constant."""

        def some(own: Array) -> Array:
            theta, logs = own[:, : self.size], own[:, self.size :]
            return np.asarray(
                self.theta_log_prior(ARRAYS, theta, logs) + self.scale_log_prior(logs)
            )

        return _by_chunks(some, points)

    def _stated(self, block: Fixed, points: Array) -> Array:
        """The log densities of a block's stated priors, on the user's scale."""
        if (implied := block.implied) is None:
            return block.law.log_density(block.values(points[..., self.places[block.name]]))
        values = _by_chunks(lambda own: implied.stated(ARRAYS, own)[0], points)
        return Independent([implied.prior]).log_density(values)

    def stated_log_priors(self, points: Array) -> dict[str, Array]:
        """By block, the log density of the priors that a user can state: not the random ones'."""
        blocks = (*self.fixed, *self.scales)
        return {block.name: self._stated(block, points).sum(axis=-1) for block in blocks}

    def stated_log_prior(self, points: Array) -> Array:
        return np.asarray(sum(self.stated_log_priors(points).values()))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Parameter vectors from the prior."""
        logs = np.hstack([np.empty((count, 0)), *(own.draw(count, rng) for own in self.scales)])
        return np.hstack([self.draw_theta(logs, rng), logs])

    def draw_theta(self, logs: Array, rng: np.random.Generator) -> Array:
        """From the prior, given each row of log scales."""
        theta, random = rng.standard_normal((len(logs), self.size)), ~self.is_fixed
        theta[:, random] /= np.sqrt(self.random_precision(logs)[:, random])
        for own in self.random:
            theta[:, self.places[own.name]] += self.random_mean(ARRAYS, own, theta, logs)
        for block in self.fixed:
            theta[:, self.places[block.name]] = block.draw(len(logs), rng)
        for block in self.fixed:
            if block.implied is not None:
                theta[:, self.places[block.name]] = block.implied.draw(theta, rng)
        return theta

    def describe(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for block in self.blocks:
            if isinstance(block, Split):
                found |= block.described
            elif isinstance(block, Fixed):
                found |= block.describe()
        for block in self.blocks:
            for scale in block.scales if isinstance(block, Random) else ():
                found |= scale.describe()
        return found
