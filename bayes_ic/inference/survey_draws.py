"""Draws from a weighted posterior, given the spread that the sampling design implies.

A likelihood with sampling weights puts the posterior in the right place, with the spread of a
simple random sample. Williams and Savitsky (2021) move the draws linearly about their mean, so that
their covariance is the sandwich's.
"""

from collections.abc import Callable

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.sampled import Sampled
from bayes_ic.inference.survey import score_variances
from bayes_ic.likelihood.likelihood import scores


def _of_eigenvalues(function: Callable[[Array], Array], matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * function(np.maximum(values, 0.0))) @ vectors.T)


def _positive_part(matrix: Array) -> Array:
    return _of_eigenvalues(lambda values: values, matrix)


def with_design_spread(target: LogPosterior, sampled: Sampled) -> Sampled:
    """The smoothing SDs, which end the vector and have no scores, stay as they were drawn."""
    size = target.space.size
    theta = sampled.draws[..., :size].reshape(-1, size)
    centre = theta.mean(axis=0)
    try:
        root = np.linalg.cholesky(np.atleast_2d(np.cov(theta.T)))
    except np.linalg.LinAlgError as error:
        raise FitFailure(
            "Its draws are too few, or too much alike, to be given the design's spread. "
            "Raise draws, or use method='nuts'."
        ) from error
    variances = score_variances(scores(target.regression, target.rows, centre), target.rows)
    # From here on, the coordinates are those in which the draws have the identity as covariance.
    actual, simple, information = (
        root.T @ matrix @ root for matrix in (*variances, -target.objective(centre).hessian)
    )
    if not np.isfinite(actual + information).all():
        raise FitFailure("Its mean has no finite likelihood, so the design's spread is unknown.")
    information = _positive_part(information)
    # What the prior settles does not vary between samples, but is no more certain for that.
    from_prior = _positive_part(np.eye(size) - information)
    # Scores see no error in a stretch of time without events. So as they fall from half of what
    # the information implies to nothing, the posterior's own spread takes over.
    unseen = _positive_part(information - 2 * simple)
    # The sum is the identity unless the posterior is curved, and so wider than at its mean.
    unit = _of_eigenvalues(lambda values: values**-0.5, information + from_prior)
    stretch = _of_eigenvalues(np.sqrt, unit @ (actual + from_prior + unseen) @ unit)
    moved = centre + np.linalg.solve(root, (theta - centre).T).T @ stretch @ root.T
    draws = sampled.draws.copy()
    draws[..., :size] = moved.reshape(*draws.shape[:2], size)
    return sampled.moved(draws)
