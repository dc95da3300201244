"""Laplace's approximation, corrected by importance sampling.

Log scales are proposed from their approximate marginal, and theta from a normal law at its mode
given them. Weights against the true posterior remove the error of both, and Pareto's k says
whether the weights can be trusted (Vehtari, Simpson, Gelman, Yao and Gabry, 2024).
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy import interpolate, special

from bayes_ic.arrays import Array, chunks
from bayes_ic.inference.diagnostics import MAX_PARETO_K, MIN_ESS
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.marginal import Expansion, Mode, walk
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.rates import has_rates, propose_rates
from bayes_ic.inference.sampled import Sampled
from bayes_ic.likelihood.likelihood import many_totals
from bayes_ic.numerics.matrices import concave
from bayes_ic.numerics.ops import ARRAYS
from bayes_ic.parameters.space import unskew

#: A share of the proposals is made wider, so that the weights have no heavy tail.
_WIDE_SHARE, _WIDE_VARIANCE = 0.15, 1.5
#: For the same reason, the scales' law is taken as flatter and less correlated than it seems.
_CAUTION = 0.85
#: The doubt that is allowed in a predicted mode. The weights correct what error there is.
_ALLOWED = 0.2


def sample_laplace(
    target: LogPosterior,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    advance: Callable[[int], None],
    surplus: int = 1,
) -> Sampled:
    """``surplus`` proposals are weighed for each draw that is kept."""
    kept, count = draws * chains, draws * chains * surplus
    propose = target.proposer or _propose_normal
    points, likelihood, weight, k = _weighed(target, *propose(target, count, rng), advance)
    if has_rates(target) and not (k < MAX_PARETO_K and weight @ weight < 1 / MIN_ESS):
        with suppress(FitFailure):
            other = _weighed(target, *propose_rates(target, count, rng), lambda _: None)
            if other[2] @ other[2] < weight @ weight:
                points, likelihood, weight, k = other
    # Systematic resampling adds the least noise; the shuffle makes any subset a fair one.
    chosen = np.searchsorted(np.cumsum(weight), (np.arange(kept) + rng.uniform()) / kept)
    chosen = rng.permutation(np.minimum(chosen, count - 1))
    shares = weight if surplus == 1 else np.bincount(chosen) / kept
    figures = {"pareto_k": k, "effective_size": float(1 / (shares @ shares))}
    points = points[chosen].reshape(chains, draws, -1)
    return Sampled("laplace", points, figures=figures, log_likelihood=likelihood[chosen])


def _propose_normal(
    target: LogPosterior, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    logs, log_proposal, anchors = _propose_scales(target, count, rng)
    theta, log_conditional = _propose_theta(target, logs, anchors, rng)
    return np.hstack([theta, logs]), log_proposal + log_conditional


def _weighed(
    target: LogPosterior, points: Array, log_proposal: Array, advance: Callable[[int], None]
) -> tuple[Array, Array, Array, float]:
    """The points with their log-likelihoods and weights, and Pareto's k."""
    likelihood = many_totals(target.totals, points[:, : target.space.size], advance)
    log_weight = target.space.log_prior(points) - log_proposal + likelihood
    return points, likelihood, *pareto_smoothed(log_weight)


def pareto_smoothed(log_weight: Array) -> tuple[Array, float]:
    """Return normalised importance weights with a smoothed tail, and that tail's shape k."""
    from arviz_stats.base import array_stats

    usable = np.isfinite(log_weight)
    if usable.sum() < 25:
        raise FitFailure("Too few draws have a finite weight. Ask for more draws, or use NUTS.")
    weight = np.zeros(len(log_weight))
    with np.errstate(all="ignore"):
        # ArviZ takes log-likelihoods, whose negatives are the log weights of leaving a row out.
        smoothed, k = array_stats.psislw(-log_weight[usable])
    weight[usable] = np.exp(smoothed - smoothed.max())
    return weight / weight.sum(), float(k)


def _propose_scales(
    target: LogPosterior, count: int, rng: np.random.Generator
) -> tuple[Array, Array, list[Mode]]:
    """Draw the log scales from fine histograms of their margins, joined by a normal copula."""
    centre = target.mode.logs
    find: Callable[[Array], Mode] = target.marginal.at
    correlation, widening = np.eye(len(centre)), np.ones(len(centre))
    if len(centre) > 1 and np.isfinite(target.mode.score):
        expansion = Expansion.tilted(target.marginal, target.mode)
        find = partial(expansion.checked, allowed=_ALLOWED)
        correlation, widening = _dependence(expansion.curvature)
    ranks, within = np.moveaxis(rng.uniform(size=(len(centre), 2, count)), 1, 0)
    apart = special.ndtri(ranks)
    joined = np.linalg.cholesky(correlation) @ apart
    log_density = (joined**2 - apart**2).sum(axis=0) / 2
    logs, anchors = np.empty((count, len(centre))), [target.mode]
    for axis in range(len(centre)):
        modes = _section(find, centre, axis, 9.0 * widening[axis])
        anchors += modes
        places = [mode.logs[axis] for mode in modes]
        edges = np.linspace(places[0], places[-1], 601)
        score = interpolate.Akima1DInterpolator(places, [mode.score for mode in modes])
        height = score((edges[1:] + edges[:-1]) / 2) / widening[axis]
        mass = np.exp(_CAUTION * (height - height.max()))
        mass /= mass.sum()
        cell = np.searchsorted(np.cumsum(mass)[:-1], special.ndtr(joined[axis]))
        logs[:, axis] = edges[cell] + within[axis] * (edges[1] - edges[0])
        log_density += np.log(mass[cell])
    return logs, log_density, anchors


def _dependence(curvature: Array) -> tuple[Array, Array]:
    """The scales' correlations, and each one's variance over its variance given the others."""
    own = np.diag(np.diag(curvature))
    precision = _CAUTION * curvature + (1 - _CAUTION) * own
    if not np.isfinite(precision).all() or np.linalg.eigvalsh(precision)[0] <= 0:
        return np.eye(len(own)), np.ones(len(own))
    covariance = np.linalg.inv(precision)
    variance = np.diag(covariance)
    return covariance / np.sqrt(np.outer(variance, variance)), variance * np.diag(own)


def _section(find: Callable[[Array], Mode], centre: Array, axis: int, drop: float) -> list[Mode]:
    """Modes along one log scale, enough of them to interpolate the score."""
    step, bounds = 0.5, (centre[axis] - 15, centre[axis] + 15)
    modes: list[Mode] = []
    while len(modes) < 7 and step > 0.01:
        walked = walk(find, centre, axis, step, drop, bounds)
        modes = [mode for mode in walked if np.isfinite(mode.score)]
        step /= 2
    if len(modes) < 3:
        raise FitFailure("The posterior has no mode to build a normal approximation on.")
    return modes


def _propose_theta(
    target: LogPosterior, logs: Array, anchors: list[Mode], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw theta given the scales, from the likelihood's expansion at the nearest known mode."""
    count, size = len(logs), target.space.size
    noise = rng.standard_normal((count, size))
    noise[rng.uniform(size=count) < _WIDE_SHARE] *= np.sqrt(_WIDE_VARIANCE)
    square = (noise * noise).sum(axis=1)
    log_density = np.logaddexp(
        np.log(1 - _WIDE_SHARE) - square / 2,
        np.log(_WIDE_SHARE) - (size * np.log(_WIDE_VARIANCE) + square / _WIDE_VARIANCE) / 2,
    )
    places = np.array([mode.logs for mode in anchors])
    nearest = np.abs(logs[:, None] - places).sum(axis=2).argmin(axis=1)
    theta, space = np.empty((count, size)), target.space
    sparse = np.flatnonzero(space.is_fixed)[space.is_sparse]
    for at in np.unique(nearest):
        members = np.flatnonzero(nearest == at)
        for part in chunks(len(members), size * size, 1 << 22):
            index = members[part]
            mean, root = conditional_normal(target, anchors[at], logs[index])
            spread = np.linalg.solve(root.transpose(0, 2, 1), noise[index, :, None])[..., 0]
            spread[:, sparse], slopes = unskew(ARRAYS, spread[:, sparse])
            theta[index] = mean + spread
            log_density[index] -= slopes.sum(axis=1)
            log_density[index] += np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return theta, log_density


def conditional_normal(target: LogPosterior, anchor: Mode, logs: Array) -> tuple[Array, Array]:
    """The mean, and the Cholesky factor of the precision, of theta at each row of log scales."""
    near, marginal = anchor.maximum, target.marginal
    precision = marginal.precision(logs)
    information = precision[:, :, None] * np.eye(len(near.theta)) - near.likelihood.hessian
    try:
        root = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        information += near.likelihood.hessian + concave(near.likelihood.hessian)
        root = np.linalg.cholesky(information)
    slope = near.likelihood.gradient - precision * (near.theta - marginal.mean)
    return near.theta + np.linalg.solve(information, slope[..., None])[..., 0], root
