"""Proposals, and coordinates for NUTS, for a posterior of many rates, some of which may be near 0.

Overlapping intervals tie such rates together linearly, so their logs are far from normal however
large the data. But the likelihood is nearly quadratic in the rates themselves. That quadratic,
times the priors, costs nothing to evaluate, and a Hamiltonian chain for each proposal samples it.
The chains move in the rates' square roots, where a Gamma(1/2) prior is normal and 0 is no wall.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from bayes_ic.arrays import Array
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import FitFailure, invert
from bayes_ic.numerics.matrices import concave
from bayes_ic.numerics.ops import ARRAYS, Ops

#: The leapfrog steps of a move, the moves of a round, and the most rounds.
_STEPS, _MOVES, _ROUNDS = 10, 12, 12
#: Chains are settled if, beyond chance, no coordinate correlates more than this over a round.
_MEMORY = 0.1
#: How steeply negative roots are discouraged, for each standard deviation.
_LEAN = 4.0
#: The first approximation, which only says where to make the second, has so many chains.
_PILOT = 400
#: With more parameters, so many chains cost more than NUTS.
_MOST = 250


def has_rates(target: LogPosterior) -> bool:
    priors = [own for block in target.space.fixed if block.sparse for own in block.priors]
    are_usual = all(
        own.distribution == "Gamma" and own.parameters["alpha"] == 0.5 for own in priors
    )
    return bool(priors) and are_usual and not target.space.random and target.space.size <= _MOST


@dataclass(frozen=True)
class _RateLaw:
    """A log density in x, which holds the rates and the other parameters as they are."""

    is_rate: Array
    centre: Array
    slope: Array
    precision: Array

    @classmethod
    def at(cls, target: LogPosterior, centre: Array, is_rate: Array) -> "_RateLaw":
        space, marginal = target.space, target.marginal
        _, gradient, hessian = target.objective(_logs(centre, is_rate))
        unit = np.where(is_rate, centre, 1.0)
        precision = concave(hessian - np.diag(gradient * is_rate)) / np.outer(unit, unit)
        prior = marginal.fixed_precision * ~is_rate
        slope = gradient / unit - prior * (centre - marginal.mean)
        for block in (own for own in space.fixed if own.sparse):
            slope[space.places[block.name]] -= [own.parameters["beta"] for own in block.priors]
        return cls(is_rate, centre, slope, precision + np.diag(prior))

    def natural(self, roots: Array) -> Array:
        return np.where(self.is_rate, roots * roots, roots)

    def log_density(self, roots: Array) -> Array:
        step = self.natural(roots) - self.centre
        return np.asarray(((self.slope - step @ self.precision / 2) * step).sum(axis=1))

    def gradient(self, roots: Array) -> Array:
        pull = self.slope - (self.natural(roots) - self.centre) @ self.precision
        return np.asarray(pull * np.where(self.is_rate, 2 * roots, 1.0))

    def rough_draws(self, count: int, rng: np.random.Generator) -> Array:
        roots = np.where(self.is_rate, np.sqrt(np.abs(self.centre)), self.centre)
        unit = np.where(self.is_rate, 2 * roots, 1.0)
        near_zero = np.divide(2, self.centre, out=np.zeros(len(unit)), where=self.is_rate)
        covariance = invert(self.precision * np.outer(unit, unit) + np.diag(near_zero))
        return rng.multivariate_normal(roots, covariance / 4, count, check_valid="ignore")

    def frame(self, roots: Array) -> tuple[Array, Array, Array]:
        """The mean of some draws, a root of their covariance, and each one's lean."""
        folded = np.where(self.is_rate, np.abs(roots), roots)
        values, axes = np.linalg.eigh(np.corrcoef(folded.T))
        sd, root = folded.std(axis=0), (axes * np.sqrt(np.maximum(values, 1e-6))) @ axes.T
        return folded.mean(axis=0), sd[:, None] * root, self.is_rate * _LEAN / sd

    def settled(self, roots: Array, rng: np.random.Generator) -> Array:
        """Each round takes its metric from all the chains, and adapts one step size for all."""
        size, allowed = 0.2, _MEMORY + 4 / np.sqrt(len(roots))
        for done in range(_ROUNDS):
            before, (_, metric, lean) = roots, self.frame(roots)
            for _ in range(_MOVES):
                roots, accepted = self._moved(roots, metric, lean, size, rng)
                size *= np.exp(accepted - 0.8)
            first, last = (stats.zscore(self.natural(own)) for own in (before, roots))
            if done and (first * last).mean(axis=0).max() < allowed:
                return roots
        raise FitFailure("The hazard's pieces are too entangled for Laplace. Use method='nuts'.")

    def _moved(
        self, roots: Array, metric: Array, lean: Array, size: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """The metric suits positive roots. A factor expit(lean * root) favours those, and leaves
        the law of the squares alone, since its values at a root and at minus that add up to 1.
        """

        def energy(at: Array, momentum: Array) -> Array:
            own = momentum**2 / 2 - special.log_expit(lean * at)
            return np.asarray(own.sum(axis=1) - self.log_density(at))

        momentum, moved = rng.standard_normal(roots.shape), roots
        steps, before = size * rng.uniform(0.3, 1.3, (len(roots), 1)), energy(roots, momentum)
        with np.errstate(all="ignore"):
            for at in range(_STEPS + 1):
                force = self.gradient(moved) + lean / (1 + np.exp(lean * moved))
                momentum += steps * (force @ metric) / (2 if at in (0, _STEPS) else 1)
                if at < _STEPS:
                    moved = moved + steps * (momentum @ metric.T)
            gain = before - energy(moved, momentum)
        accepted = -rng.exponential(size=len(roots)) < gain
        return np.where(accepted[:, None], moved, roots), float(accepted.mean())


def _logs(natural: Array, is_rate: Array) -> Array:
    return np.asarray(np.log(natural, out=natural.copy(), where=is_rate))


def _pilot(target: LogPosterior, rng: np.random.Generator) -> tuple[_RateLaw, Array]:
    """The law that is expanded at the mode, and draws of its roots."""
    is_rate, mode = target.space.is_sparse, target.mode.maximum.theta
    law = _RateLaw.at(target, np.where(is_rate, np.exp(mode), mode), is_rate)
    return law, law.settled(law.rough_draws(max(_PILOT, 4 * len(mode)), rng), rng)


def propose_rates(
    target: LogPosterior, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of theta, and their log density but for a constant."""
    pilot, roots = _pilot(target, rng)
    is_rate = pilot.is_rate
    law = _RateLaw.at(target, pilot.natural(roots).mean(axis=0), is_rate)
    roots = law.settled(roots[np.arange(max(count, len(roots))) % len(roots)], rng)[:count]
    theta = _logs(law.natural(roots), is_rate)
    return theta, law.log_density(roots) + theta[:, is_rate].sum(axis=1) / 2


@dataclass(frozen=True)
class RootGeometry:
    """Coordinates for NUTS: the roots are ``centre + metric @ z``, and lean as the chains' do."""

    target: LogPosterior
    centre: Array
    metric: Array
    lean: Array

    @classmethod
    def of(cls, target: LogPosterior, rng: np.random.Generator) -> "RootGeometry":
        law, roots = _pilot(target, rng)
        return cls(target, *law.frame(roots))

    def theta(self, ops: Ops, z: Any, logs: Any) -> tuple[Any, Any]:
        """Also the log of the Jacobian times the share of theta's density that z has."""
        is_rate, roots = self.target.space.is_sparse, self.centre + ops.dot(self.metric, z)
        log_rate = ops.xp.log(roots * roots * is_rate + ~is_rate)
        share = -(log_rate / 2 + ops.softplus(-self.lean * roots)).sum(axis=-1)
        return log_rate + roots * ~is_rate, share

    def parameters(self, z: Array) -> Array:
        return np.asarray(self.theta(ARRAYS, z, None)[0])
