"""Metropolis moves between the components of mixture priors.

A narrow component in the likelihood's tail is a second mode, which both samplers can miss without
a sign. Each move proposes a new value from the parameter's approximate marginal, and shifts the
other parameters along their regression on it. The posterior is left as it is.
"""

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.sampled import Sampled
from bayes_ic.likelihood.likelihood import many_totals
from bayes_ic.parameters.declarations import Fixed
from bayes_ic.parameters.priors import MIXTURE

_SWEEPS = 8
#: The share of the proposals that is spread evenly over the components, and their widening.
_EVEN, _WIDER = 0.3, 1.2


def _marginal(target: LogPosterior, block: Fixed, at: int) -> tuple[Array, Array, Array]:
    """The weights, means and SDs that the prior's components get under a normal likelihood."""
    place, near = target.space.places[block.name][at], target.mode.maximum
    stand_in, variance = target.marginal.fixed_precision[place], near.covariance[place, place]
    information = max(1 / variance - stand_in, 1e-6 * stand_in)
    score = near.theta[place] / variance - stand_in * target.marginal.mean[place]
    w, mu, sigma = (own[at] for own in block.law.parameters.values())
    shift, factor = (np.broadcast_to(own, block.size)[at] for own in (block.shift, block.factor))
    mu, sigma = (mu - shift) / factor, sigma / factor
    spread, precision = sigma**2 + 1 / information, information + sigma**-2.0
    weight = special.softmax(
        np.log(w / np.sqrt(spread)) - (mu - score / information) ** 2 / spread / 2
    )
    weight = (1 - _EVEN) * weight + _EVEN / len(w)
    return weight, (score + mu / sigma**2) / precision, _WIDER / np.sqrt(precision)


def with_jumps(target: LogPosterior, sampled: Sampled, rng: np.random.Generator) -> Sampled:
    space, covariance = target.space, target.mode.maximum.covariance
    mixtures = [
        (space.places[block.name][at], _marginal(target, block, at))
        for block in space.fixed
        if block.priors[0].distribution == MIXTURE
        for at in range(block.size)
    ]
    if not mixtures:
        return sampled

    def log_density(points: Array) -> Array:
        return np.asarray(
            many_totals(target.totals, points[:, : space.size]) + space.log_prior(points)
        )

    points = sampled.draws.reshape(-1, sampled.draws.shape[-1]).copy()
    density = log_density(points)
    for place, (weight, mean, sd) in mixtures * _SWEEPS:
        which = rng.choice(len(weight), len(points), p=weight)
        both = np.array([points[:, place], rng.normal(mean[which], sd[which])])
        z = (both[..., None] - mean) / sd
        back, forth = special.logsumexp(np.log(weight / sd) - z * z / 2, axis=-1)
        moved, slopes = points.copy(), covariance[place] / covariance[place, place]
        moved[:, : space.size] += np.outer(both[1] - both[0], slopes)
        there = log_density(moved)
        accepted = -rng.exponential(size=len(points)) < there - density + back - forth
        points[accepted], density[accepted] = moved[accepted], there[accepted]
    return sampled.moved(points)
