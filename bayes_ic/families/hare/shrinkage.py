"""HARE's shrinkage prior, and proposals for its posterior on large data.

Each effect is normal, with the product of a global scale and its own as its SD. The likelihood is
then nearly quadratic, but the posterior is far from normal. Gibbs chains sample that quadratic
times the prior without touching the data, and importance weights correct the difference.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from bayes_ic.arrays import Array, chunks
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import FitFailure
from bayes_ic.numerics.matrices import concave
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.parameters.declarations import Spread
from bayes_ic.records import record
from bayes_ic.threads import each

#: The number of chains, and the most sweeps in which they may forget where they were.
_CHAINS, _MOST_SWEEPS = 400, 200
#: They have done so once no coordinate correlates more than this, most of which is chance.
_MEMORY = 0.2


@record("global_times_local")
@dataclass(frozen=True)
class GlobalTimesLocal(Spread):
    def log_sd(self, ops: Ops, logs: Any) -> Any:
        return logs[..., 0, None] + logs[..., 1:]


class _Gibbs:
    """For theta and the log scales, with the likelihood expanded at ``centre``."""

    def __init__(self, target: LogPosterior, centre: Array) -> None:
        self._space, self._marginal = target.space, target.marginal
        _, gradient, hessian = target.marginal.objective(centre)
        self._information = concave(hessian)
        values, axes = np.linalg.eigh(self._information)
        self._root = (axes * np.sqrt(np.maximum(values, 0.0))).T
        self._slope = (
            gradient
            + self._information @ centre
            + (self._marginal.fixed_precision * self._marginal.mean)
        )

    def log_density(self, points: Array) -> Array:
        theta, logs = np.hsplit(points, [self._space.size])
        precision = self._marginal.precision(logs)
        pull = self._slope - (theta @ self._information + precision * theta) / 2
        spreads = np.log(precision[:, ~self._space.is_fixed]).sum(axis=1) / 2
        return np.asarray((pull * theta).sum(axis=1) + spreads + self._space.scale_log_prior(logs))

    def sweep(self, points: Array, rng: np.random.Generator) -> Array:
        space = self._space
        theta = self._theta(logs := points[:, space.size :], rng)
        effects, relevance = theta[:, ~space.is_fixed], space.scales[1]

        def accepted(gain: Array) -> Array:
            return np.asarray(-rng.exponential(size=gain.shape) < gain)

        # An effect's density, taken as a law of its log SD, proposes that. The prior decides.
        whole, own = logs[:, :1], logs[:, 1:]
        for _ in range(3):
            trial = np.log(np.abs(effects / rng.standard_normal(effects.shape))) - whole
            new, old = (relevance.law.formula(ARRAYS, np.exp(x)) + x for x in (trial, own))
            own = np.where(accepted(new - old), trial, own)
        # The global scale may take from all the others, which leaves every SD as it is.
        logs, trade = np.hstack([whole, own]), np.append(1.0, -np.ones(own.shape[1]))
        for _ in range(3):
            trial = logs + trade * rng.normal(0, 2 / np.sqrt(len(trade)), (len(logs), 1))
            gain = space.scale_log_prior(trial) - space.scale_log_prior(logs)
            logs = np.where(accepted(gain)[:, None], trial, logs)
        return np.hstack([theta, logs])

    def _theta(self, logs: Array, rng: np.random.Generator) -> Array:
        """With noise of the precision's own covariance in the slope, the mode is a draw."""
        precision = self._marginal.precision(logs)
        first, second = rng.standard_normal((2, *precision.shape))
        slope = self._slope + first @ self._root + second * np.sqrt(precision)

        def solved(part: slice) -> Array:
            whole = self._information + precision[part, :, None] * np.eye(len(self._root))
            return np.asarray(np.linalg.solve(whole, slope[part, :, None])[..., 0])

        return np.concatenate(each(solved, list(chunks(len(logs), size=100))))

    def renewed(self, points: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """Sweep until the chains have forgotten these points. Also return how often."""
        before = stats.zscore(points)
        for count in range(1, _MOST_SWEEPS):
            points = self.sweep(points, rng)
            if (before * stats.zscore(points)).mean(axis=0).max() < _MEMORY:
                return points, count
        raise FitFailure("The basis functions are too entangled for Laplace. Use method='nuts'.")


def propose_shrunk(
    target: LogPosterior, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of the parameter vector, and their log density but for a constant."""
    mode, size = target.mode, target.space.size
    chains = _Gibbs(target, mode.maximum.theta)
    points = chains.sweep(np.tile(np.append(mode.maximum.theta, mode.logs), (_CHAINS, 1)), rng)
    for _ in range(4):
        points, _ = chains.renewed(points, rng)
    chains = _Gibbs(target, points[:, :size].mean(axis=0))
    points, lag = chains.renewed(points, rng)
    kept = [points]
    while len(kept) * _CHAINS < count:
        for _ in range(lag):
            points = chains.sweep(points, rng)
        kept.append(points)
    found = np.concatenate(kept)[:count]
    return found, chains.log_density(found)
