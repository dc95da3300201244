"""Several effects, drawn towards their common mean."""

import numpy as np
from scipy import optimize, special, stats

from bayes_ic.arrays import Array

_NODES = 200


def shrunk(draws: Array, spread: float, level: float) -> Array:
    """(median, lower or upper; effect), if the effects share a normal law with an unknown SD.

    The draws' own normal law stands for the likelihood. The common mean has a flat prior, and the
    SD a half-normal one. Given the SD all is normal, so the posterior is a mixture over a grid.
    """
    estimate, covariance = draws.mean(axis=0), np.cov(draws, rowvar=False)
    shares = (np.arange(_NODES) + 0.5) / _NODES
    sds = spread * special.ndtri((1 + shares) / 2)
    inverse = np.linalg.inv(covariance + sds[:, None, None] ** 2 * np.eye(len(estimate)))
    sums = inverse.sum(axis=2)
    total = sums.sum(axis=1)
    # The precision of the estimates about their common mean, once that is integrated out.
    about = inverse - sums[:, :, None] * sums[:, None] / total[:, None, None]
    score = np.linalg.slogdet(inverse)[1] - np.log(total) - estimate @ about @ estimate
    weights, means = special.softmax(score / 2), estimate - about @ estimate @ covariance
    errors = np.sqrt(np.diagonal(covariance - covariance @ about @ covariance, 0, 1, 2))

    def quantile(share: float, mean: Array, error: Array) -> float:
        ends = (mean - 10 * error).min(), (mean + 10 * error).max()
        return float(
            optimize.brentq(lambda x: weights @ stats.norm.cdf(x, mean, error) - share, *ends)
        )

    wanted = 0.5, (1 - level) / 2, (1 + level) / 2
    return np.array(
        [[quantile(p, *own) for own in zip(means.T, errors.T, strict=True)] for p in wanted]
    )
