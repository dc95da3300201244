"""Newton's method for a log-likelihood less a diagonal quadratic penalty."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayes_ic.arrays import Array
from bayes_ic.numerics.objective import Derivatives, Objective

#: Parameters are standardised, so a standard error above this means no information at all.
UNDETERMINED = 100.0


class FitFailure(RuntimeError):
    """An estimator has no answer for these rows."""


@dataclass(frozen=True)
class Maximum:
    theta: Array
    #: The log-likelihood there, without the penalty.
    likelihood: Derivatives
    #: The penalised value, and minus its Hessian.
    value: float
    information: Array
    converged: bool
    iterations: int

    @cached_property
    def covariance(self) -> Array:
        return invert(self.information)

    @property
    def variances(self) -> Array:
        """The diagonal of the covariance, by a quicker way where the information allows."""
        root, failed = lapack.dpotrf(self.information)
        if failed:
            return np.diag(self.covariance)
        return np.asarray((lapack.dtrtri(root)[0] ** 2).sum(axis=1))

    @property
    def undetermined(self) -> Array:
        """Coordinates that run to infinity, or along which the likelihood is flat."""
        return ~(np.diag(self.covariance) < UNDETERMINED**2)

    @property
    def effective_df(self) -> float:
        return float(-np.sum(self.covariance * self.likelihood.hessian))


def invert(information: Array) -> Array:
    """Invert a symmetric matrix, giving a huge variance to directions without information."""
    if not len(information):
        return information
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-12))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(values, 1e-15)) / scale[:, None]
    return root @ root.T


def log_determinant(information: Array) -> float:
    """NaN if the determinant is not positive."""
    with np.errstate(invalid="ignore"):
        sign, found = np.linalg.slogdet(information)
    return float(found) if sign > 0 else np.nan


def ascent_step(information: Array, gradient: Array) -> Array:
    """Newton's step, with a ridge wherever the function is not strictly concave."""
    _, step, failed = lapack.dposv(information, gradient)
    if failed or not np.isfinite(step).all():
        values, vectors = np.linalg.eigh(information)
        ridge = 2 * max(-values[0], 0.0) + 1e-10 * max(values[-1], 1.0)
        step = vectors @ (gradient @ vectors / (values + ridge))
    return np.asarray(step)


def maximise(
    objective: Objective,
    start: Array,
    precision: Any = 0.0,
    mean: Any = 0.0,
    *,
    known: Derivatives | None = None,
    tolerance: float = 1e-12,
    max_iter: int = 200,
) -> Maximum:
    """Maximise ``objective(theta) - sum(precision * (theta - mean)^2) / 2``.

    Stops when a full step would gain less than ``tolerance``. A step is halved until the value is
    finite and no lower than before. ``known`` is the objective at ``start``, if already computed.
    """
    penalty = np.diag(np.broadcast_to(precision, len(start)))

    def penalised(theta: Array, at: Derivatives) -> float:
        finite = np.isfinite(at.value) and np.isfinite(at.hessian).all()
        return at.value - np.sum(precision * (theta - mean) ** 2) / 2 if finite else -np.inf

    theta, at = start, objective(start) if known is None else known
    value = penalised(theta, at)
    if not np.isfinite(value):
        raise FitFailure("The likelihood is not finite at the starting values.")
    converged, iteration, stalled = False, 0, 0
    while iteration < max_iter:
        gradient = at.gradient - precision * (theta - mean)
        step = ascent_step(penalty - at.hessian, gradient)
        gain = gradient @ step / 2
        rounding = 1e-13 * (1 + abs(value))
        stalled += gain < 100 * rounding
        if converged := bool(gain < tolerance or stalled > 3):
            break
        iteration += 1
        step *= min(1.0, 20 / np.abs(step).max())
        for _ in range(40):
            trial = objective(theta + step)
            reached = penalised(theta + step, trial)
            # A value found by quadrature is too rough to judge the last steps; its slope is not.
            slope = (trial.gradient - precision * (theta + step - mean)) @ step
            levels_off = gain < 0.01 and reached > value - 0.01 and abs(slope) < gradient @ step / 2
            if reached >= value - rounding or levels_off:
                theta, at, value = theta + step, trial, reached
                break
            step /= 2
            if converged := bool(gain < 1e-7):  # what is left is lost in rounding
                break
        else:
            break
        if converged:
            break
    return Maximum(theta, at, value, penalty - at.hessian, converged, iteration)
