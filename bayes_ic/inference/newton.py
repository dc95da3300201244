"""Newton's method for a log-likelihood less a diagonal quadratic penalty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayes_ic.arrays import Array
from bayes_ic.numerics.arrow import Arrow, Symmetric, is_finite, plus_diagonal
from bayes_ic.numerics.covariance import BlockCovariance, Covariance, mean_square
from bayes_ic.numerics.matrices import inverse_root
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
    information: Symmetric
    converged: bool
    iterations: int

    @cached_property
    def compact_covariance(self) -> Covariance:
        """By blocks, if the information is."""
        return compact_inverse(self.information)

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(self.compact_covariance)

    @property
    def penalty(self) -> Array:
        return np.asarray(self.information.diagonal() + self.likelihood.hessian.diagonal())

    @property
    def variances(self) -> Array:
        """The diagonal of the covariance, by a quicker way where the information allows."""
        if isinstance(self.information, Arrow):
            found = self.information.inverse_diagonal()
            return np.asarray(self.compact_covariance.diagonal() if found is None else found)
        root, failed = lapack.dpotrf(self.information)
        if failed:
            return np.diag(self.covariance)
        return np.asarray((lapack.dtrtri(root)[0] ** 2).sum(axis=1))

    @property
    def undetermined(self) -> Array:
        """Coordinates that run to infinity, or along which the likelihood is flat."""
        return ~np.less(self.compact_covariance.diagonal(), UNDETERMINED**2)

    @property
    def degrees(self) -> Array:
        """Each parameter's effective degrees of freedom."""
        covariance, hessian = self.compact_covariance, self.likelihood.hessian
        if not (isinstance(covariance, BlockCovariance) and isinstance(hessian, Arrow)):
            return np.asarray(-(self.covariance * hessian).sum(axis=1))
        found = (covariance.common * (hessian @ covariance.common)).sum(axis=1)
        found[covariance.own] += (covariance.blocks * hessian.blocks).sum(axis=2)
        return np.asarray(-found)

    @property
    def effective_df(self) -> float:
        return float(self.degrees.sum())


def squared_error(centre: Maximum, rivals: Sequence[Maximum], weights: Array) -> Covariance:
    """Of ``centre``, if the truth follows a mixture of the normal laws of its rivals."""
    shifts = np.array([rival.theta - centre.theta for rival in rivals])
    return mean_square([rival.compact_covariance for rival in rivals], shifts, weights)


def invert(information: Symmetric) -> Array:
    """Invert a symmetric matrix, giving a huge variance to directions without information."""
    root, _ = inverse_root(np.asarray(information), information.diagonal())
    return root @ root.T


def compact_inverse(information: Symmetric) -> Covariance:
    """``invert``, by blocks where that is possible."""
    found = information.inverse() if isinstance(information, Arrow) else None
    return invert(information) if found is None else found


def log_determinant(information: Symmetric) -> float:
    """NaN unless the matrix is positive definite."""
    if isinstance(information, Arrow):
        return information.log_determinant()
    root, failed = lapack.dpotrf(information)
    return np.nan if failed else float(2 * np.log(np.diag(root)).sum())


def _ridge(least: float, most: float) -> float:
    return 2 * max(-least, 0.0) + 1e-10 * max(most, 1.0)


def ascent_step(information: Symmetric, gradient: Array) -> Array:
    """Newton's step, with a ridge wherever the function is not strictly concave."""
    if not len(gradient):  # which LAPACK refuses
        return gradient
    if isinstance(information, Arrow):
        found = information.solve(gradient)
        if found is None or not np.isfinite(found).all():
            ridge = np.full(len(gradient), _ridge(*information.eigenvalue_range()))
            found = information.plus_diagonal(ridge).solve(gradient)
        return ascent_step(np.asarray(information), gradient) if found is None else found
    _, step, failed = lapack.dposv(information, gradient)
    if failed or not np.isfinite(step).all():
        values, vectors = np.linalg.eigh(information)
        step = vectors @ (gradient @ vectors / (values + _ridge(values[0], values[-1])))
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
    penalty = np.broadcast_to(precision, len(start))

    def penalised(theta: Array, at: Derivatives) -> float:
        finite = np.isfinite(at.value) and is_finite(at.hessian)
        return at.value - np.sum(precision * (theta - mean) ** 2) / 2 if finite else -np.inf

    theta, at = start, objective(start) if known is None else known
    value = penalised(theta, at)
    if not np.isfinite(value):
        raise FitFailure("The likelihood is not finite at the starting values.")
    converged, iteration, stalled = False, 0, 0
    information = plus_diagonal(-at.hessian, penalty)
    while iteration < max_iter:
        gradient = at.gradient - precision * (theta - mean)
        step = ascent_step(information, gradient)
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
            if levels_off := gain < 0.01 and reached > value - 0.01:
                slope = (trial.gradient - precision * (theta + step - mean)) @ step
                levels_off = abs(slope) < gradient @ step / 2
            if reached >= value - rounding or levels_off:
                theta, at, value = theta + step, trial, reached
                information = plus_diagonal(-at.hessian, penalty)
                break
            step /= 2
            if converged := bool(gain < 1e-7):  # what is left is lost in rounding
                break
        else:
            break
        if converged:
            break
    return Maximum(theta, at, value, information, converged, iteration)
