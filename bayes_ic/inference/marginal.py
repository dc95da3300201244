"""Modes given the scales, and Laplace's approximation to the likelihood of the scales.

With l the log-likelihood, P the prior precision and I = P - l'' the information, the score of some
log scales is l - theta' P theta / 2 + (log |P| - log |I|) / 2 at the mode of theta. ``Marginal``
finds it by evaluating the likelihood, and an ``Expansion`` predicts it without.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.inference.newton import Maximum, ascent_step, log_determinant, maximise
from bayes_ic.numerics.arrow import plus_diagonal
from bayes_ic.numerics.objective import Derivatives, Objective
from bayes_ic.parameters.space import ParameterSpace

#: The step in theta over which the Hessian is differenced, in standard errors. It is long enough
#: for an objective that is smooth only to about 1e-6.
_PROBE = 0.01
#: A mode that leaves no more than this to gain lies within about 0.01 standard errors of the top.
_CLOSE = 1e-4


@dataclass(frozen=True)
class Mode:
    logs: Array
    maximum: Maximum
    #: The log marginal likelihood of the scales, plus their log prior if there is one.
    score: float


def best(modes: list[Mode]) -> Mode:
    return max(modes, key=lambda mode: mode.score)


def walk(
    find: Callable[[Array], Mode],
    logs: Array,
    axis: int,
    step: float,
    drop: float,
    bounds: tuple[float, float],
) -> list[Mode]:
    """Step along one log scale, both ways, until the score is ``drop`` below its best."""
    modes = {0: find(logs)}
    for direction in (1, -1):
        count = direction
        while bounds[0] <= logs[axis] + count * step <= bounds[1]:
            moved = logs.copy()
            moved[axis] += count * step
            modes[count] = find(moved)
            if not modes[count].score > max(mode.score for mode in modes.values()) - drop:
                break
            count += direction
    return [modes[count] for count in sorted(modes)]


class Marginal:
    """Integrates theta out: under flat priors for REML, else under normal stand-ins for its own.

    The stand-ins only steer the samplers, which correct for them with the true priors.
    """

    def __init__(
        self, objective: Objective, space: ParameterSpace, start: Array, flat: bool
    ) -> None:
        self.objective, self.space, self._start, self._flat = objective, space, start, flat
        self.mean, self.fixed_precision = np.zeros((2, space.size))
        for block in space.fixed:
            if block.assumed or not flat:
                place = space.places[block.name]
                self.mean[place], self.fixed_precision[place] = block.normal()
        self._close: list[Mode] = []
        self._rough: list[Mode] = []

    def precision(self, logs: Array) -> Array:
        return self.fixed_precision + self.space.random_precision(logs)

    def log_prior(self, logs: Array) -> Array:
        return np.zeros(logs.shape[:-1]) if self._flat else self.space.scale_log_prior(logs)

    def scored(self, logs: Array, found: Maximum, precision: Array) -> Mode:
        log_det = log_determinant(found.information)
        score = found.value + (np.log(precision[~self.space.is_fixed]).sum() - log_det) / 2
        usable = found.converged and np.isfinite(score)
        return Mode(logs, found, float(score + self.log_prior(logs)) if usable else -np.inf)

    def at(self, logs: Array, tolerance: float = _CLOSE) -> Mode:
        """Maximise from the nearest mode so far. Of two as near, a close one beats a rough one."""
        start, known = self._start, None
        if visited := self._close + self._rough:
            near = min(visited, key=lambda mode: np.abs(mode.logs - logs).sum()).maximum
            start, known = near.theta, near.likelihood
        precision = self.precision(logs)
        found = maximise(
            self.objective, start, precision, self.mean, known=known, tolerance=tolerance
        )
        mode = self.scored(logs, found, precision)
        (self._close if tolerance <= _CLOSE else self._rough).append(mode)
        return mode


@dataclass(frozen=True)
class Expansion:
    """The modes and scores at other scales, from the likelihood's quadratic expansion at one mode.

    The expansion holds the Hessian fixed, whereas log |I| changes with theta too. ``tilt`` is the
    slope of the score in theta that this causes, along the directions in which the scales move it.
    """

    marginal: Marginal
    anchor: Mode
    tilt: Array
    #: For each scale, the relative change in the information as it moves theta by a standard error.
    drift: Array

    @classmethod
    def plain(cls, marginal: Marginal, anchor: Mode) -> "Expansion":
        """Without a tilt, and so without any evaluation."""
        return cls(marginal, anchor, np.zeros(marginal.space.size), np.zeros(len(anchor.logs)))

    @classmethod
    def tilted(cls, marginal: Marginal, anchor: Mode) -> "Expansion":
        """At the cost of one evaluation for each scale."""
        near, count = anchor.maximum, len(anchor.logs)
        here = log_determinant(near.information)
        pulls = _precision_slopes(marginal, anchor.logs) * near.theta
        steps, rises, drift = np.zeros(pulls.shape), np.zeros(count), np.zeros(count)
        for axis in np.flatnonzero(pulls.any(axis=1)):
            move = ascent_step(near.information, pulls[axis])
            length = np.sqrt(abs(move @ pulls[axis]))
            # Where the data say little, a standard error is too long a way.
            size = _PROBE / max(length, np.abs(move).max())
            change = marginal.objective(near.theta + size * move).hessian - near.likelihood.hessian
            ahead, behind = (log_determinant(near.information - change * s) for s in (1, -1))
            if not np.isfinite(ahead + behind):
                drift[axis] = np.inf
                continue
            steps[axis], rises[axis] = move / length, (behind - ahead) / (4 * size * length)
            # This second difference is the sum of the squared eigenvalues of the relative change.
            drift[axis] = np.sqrt(abs(2 * here - ahead - behind)) / (size * length)
        duals = near.information @ steps.T
        tilt = duals @ np.linalg.lstsq(steps @ duals, rises, rcond=1e-4)[0]
        return cls(marginal, anchor, tilt, drift)

    def at(self, logs: Array) -> Mode:
        near, marginal = self.anchor.maximum, self.marginal
        (value, gradient, hessian), precision = near.likelihood, marginal.precision(logs)
        information = plus_diagonal(-hessian, precision)
        step = ascent_step(information, gradient - precision * (near.theta - marginal.mean))
        theta, slope = near.theta + step, gradient + hessian @ step
        there = Derivatives(value + (gradient + slope) @ step / 2, slope, hessian)
        penalised = there.value - precision @ (theta - marginal.mean) ** 2 / 2
        found = Maximum(theta, there, penalised, information, near.converged, 0)
        mode = marginal.scored(logs, found, precision)
        return replace(mode, score=mode.score + float(self.tilt @ step))

    def slopes(self, mode: Mode) -> Array:
        """The gradient of the predicted score in the log scales, at a predicted mode."""
        marginal, found, logs = self.marginal, mode.maximum, mode.logs
        random = ~marginal.space.is_fixed
        tilted = found.theta * ascent_step(found.information, self.tilt)
        by_precision = -(found.theta**2 + found.variances) / 2 - tilted
        by_precision[random] += 1 / (2 * marginal.precision(logs)[random])
        prior = _central(marginal.log_prior, logs)
        return np.asarray(_precision_slopes(marginal, logs) @ by_precision + prior)

    @cached_property
    def curvature(self) -> Array:
        """Minus the Hessian of the predicted score in the log scales, at the anchor."""
        found = -_central(
            lambda rows: np.array([self.slopes(self.at(logs)) for logs in rows]),
            self.anchor.logs,
            0.05,
        )
        return (found + found.T) / 2

    def doubt(self, predicted: Mode) -> float:
        """About how much the information at a predicted mode is off, as a share of itself."""
        step = predicted.maximum.theta - self.anchor.maximum.theta
        distance = np.sqrt(abs(step @ (predicted.maximum.information @ step)))
        moved = np.abs(predicted.logs - self.anchor.logs).argmax()
        return float(max(distance * self.drift[moved], abs(self.tilt @ step))) if distance else 0.0

    def checked(self, logs: Array, allowed: float) -> Mode:
        """The prediction, unless its doubt exceeds what is ``allowed``; then the likelihood's word.

        More is allowed where the score is lower, since such modes carry less weight. But a prior
        that is flat in a scale favours the larger logs.
        """
        predicted = self.at(logs)
        doubt, fall = self.doubt(predicted), self.anchor.score - predicted.score
        fall -= np.maximum(logs - self.anchor.logs, 0.0).sum()
        if np.isfinite(fall) and doubt * np.exp(min(doubt - fall, 0.0)) <= allowed:
            return predicted
        found = self.marginal.at(logs, allowed)
        return replace(self, anchor=found).at(logs)


def _central(function: Callable[[Array], Array], logs: Array, step: float = 1e-5) -> Array:
    """The slopes in each log scale of a function that takes rows of them."""
    shifts = step * np.eye(len(logs))
    ahead, behind = np.split(function(logs + np.vstack([shifts, -shifts])), 2)
    return np.asarray((ahead - behind) / (2 * step))


def _precision_slopes(marginal: Marginal, logs: Array) -> Array:
    """(scales, parameters). Differences serve every kind of spread."""
    return _central(marginal.space.random_precision, logs)
