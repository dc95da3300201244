"""Choosing the scales together, by their marginal likelihood, and what not knowing them adds."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import optimize, special

from bayes_ic.arrays import Array
from bayes_ic.inference.marginal import Expansion, Marginal, Mode, best, walk
from bayes_ic.inference.newton import FitFailure, Maximum, squared_error
from bayes_ic.numerics.covariance import Covariance
from bayes_ic.numerics.objective import Objective
from bayes_ic.parameters.space import ParameterSpace

#: The lowest and the highest value of each log scale.
type Bounds = tuple[Array, Array]

#: The doubt that is allowed in a predicted mode, for each scale that there is.
_ALLOWED = 0.02
#: The search ends with a step that gains less than this, which leaves far less to gain.
_SETTLED = 1e-4
#: The furthest that a log scale moves in one step, unless to its floor from where that is close.
_STRIDE = 2.0


def _peak(
    expansion: Expansion, bounds: Bounds, reach: float, bend: Array | None = None
) -> tuple[Array, float]:
    """The log scales within ``reach`` whose predicted score is highest, and what they would gain.

    ``bend`` is any curvature that the score is known to have beyond the expansion's.
    """
    start = expansion.anchor.logs
    here = expansion.at(start).score
    extra = np.zeros((len(start), len(start))) if bend is None else bend

    def gain(mode: Mode) -> float:
        step = mode.logs - start
        return float(mode.score - here - step @ extra @ step / 2)

    def loss(logs: Array) -> tuple[float, Array]:
        mode = expansion.at(logs.copy())
        if not np.isfinite(mode.score):
            return 1e10, np.zeros(len(logs))
        return -gain(mode), extra @ (logs - start) - expansion.slopes(mode)

    floor, ceiling = bounds
    box = optimize.Bounds(np.maximum(floor, start - reach), np.minimum(ceiling, start + reach))
    options = {"gtol": 1e-4, "ftol": 1e-9, "maxfun": 200}
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
    logs, most = found.x, -float(found.fun)
    # The score levels off towards a scale of zero, so that a climb stops short of the floor.
    for axis in np.flatnonzero(logs > floor) if reach >= _STRIDE else ():
        floored = np.where(np.arange(len(floor)) == axis, floor, logs)
        if most <= (there := gain(expansion.at(floored))):
            logs, most = floored, there
    return logs, most


def _approach(marginal: Marginal, mode: Mode, bounds: Bounds) -> Mode:
    """Come near the top with loose modes and no tilt, which takes few evaluations."""
    for _ in range(5):
        expansion = Expansion.plain(marginal, mode)
        logs, gain = _peak(expansion, bounds, _STRIDE)
        if not gain > 0.02:
            break
        reached = marginal.at(logs, 0.1)
        if not Expansion.plain(marginal, reached).at(logs).score > expansion.at(mode.logs).score:
            break
        mode = reached
    return mode


def _climb(marginal: Marginal, mode: Mode, bounds: Bounds, settled: float) -> Expansion:
    """Step to the peak of each expansion in turn, within a reach that shrinks if a step fails."""
    tolerance = settled**2 / 10
    mode = marginal.at(mode.logs, tolerance)
    if not np.isfinite(mode.score):
        return Expansion.plain(marginal, mode)
    expansion, reach = Expansion.tilted(marginal, mode), _STRIDE
    bend = np.zeros((len(mode.logs), len(mode.logs)))
    for _ in range(60):
        logs, expected = _peak(expansion, bounds, reach, bend)
        reached, step = marginal.at(logs, tolerance), logs - mode.logs
        gained, length = reached.score - mode.score, np.abs(step).max()
        if gained > -settled / 10:
            mode = reached
        # What is left to gain is about the square of the prediction's error, over its size.
        foreseen = expected < 0.05 and (expected - gained) ** 2 < expected * settled / 100
        if foreseen or not expected > settled:
            break
        if length < 1 and np.isfinite(gained):
            bend += 2 * (expected - gained) * np.outer(step, step) / (step @ step) ** 2
        else:
            bend[:] = 0.0
        if mode is reached:
            expansion, reach = Expansion.tilted(marginal, mode), min(2 * reach, _STRIDE)
        else:
            reach = min(length, reach) / 2
    return replace(expansion, anchor=mode)


@dataclass(frozen=True)
class Smoothed:
    """The REML fit: log scales, their variances, and whether each ended on a bound."""

    expansion: Expansion
    #: Whether the expansion may stand in for the likelihood, where there is little doubt of it.
    predicts: bool = True

    @property
    def mode(self) -> Mode:
        return self.expansion.anchor

    @property
    def marginal(self) -> Marginal:
        return self.expansion.marginal

    @property
    def at_floor(self) -> Array:
        return self.mode.logs < scale_bounds(self.marginal.space)[0] + 0.5

    @property
    def at_ceiling(self) -> Array:
        return self.mode.logs > scale_bounds(self.marginal.space)[1] - 0.5

    @property
    def _allowed(self) -> float:
        return _ALLOWED * len(self.mode.logs)

    @cached_property
    def variance(self) -> Array:
        """Of each log scale, with the others held."""
        logs, step = self.mode.logs, 0.1
        found = np.full(len(logs), np.nan)
        if not np.isfinite(self.mode.score):
            return found
        for axis in np.flatnonzero(~self.at_floor & ~self.at_ceiling):
            shift = step * (np.arange(len(logs)) == axis)
            sides = [self.expansion.at(logs + shift), self.expansion.at(logs - shift)]
            fall = 2 * self.expansion.at(logs).score - sides[0].score - sides[1].score
            trusted = self.expansion.doubt(sides[0]) * step < 2 * self._allowed * fall
            if not (self.predicts and trusted):
                sides = [self.marginal.at(side.logs, 1e-9) for side in sides]
                fall = 2 * self.mode.score - sides[0].score - sides[1].score
            found[axis] = step**2 / fall if 0 < fall < np.inf else np.nan
        return found

    @cached_property
    def walks(self) -> list[list[Mode]]:
        """The modes along each log scale, as far as they matter."""
        if not np.isfinite(self.mode.score):
            return []
        checked = partial(self.expansion.checked, allowed=self._allowed)
        find = checked if self.predicts else partial(self.marginal.at)
        floors, ceilings = scale_bounds(self.marginal.space)
        each = (
            walk(find, self.mode.logs, axis, 1.0, 5.0, (floor - 1e-9, ceiling + 1e-9))
            for axis, (floor, ceiling) in enumerate(zip(floors, ceilings, strict=True))
        )
        return [[mode for mode in modes if np.isfinite(mode.score)] for modes in each]

    def _weights(self, modes: list[Mode]) -> Array:
        """By marginal likelihood times the scales' default prior."""
        priors = self.marginal.space.scale_log_prior(np.array([mode.logs for mode in modes]))
        return np.asarray(special.softmax([mode.score for mode in modes] + priors))

    def covariance(self) -> Covariance:
        """The mean squared error of theta, with what not knowing each scale adds to it."""
        chosen = self.mode.maximum
        each = [
            squared_error(chosen, [mode.maximum for mode in modes], self._weights(modes))
            for modes in self.walks
        ]
        if len(each) < 2:
            return each[0] if each else chosen.compact_covariance
        return chosen.covariance + sum(np.asarray(own) - chosen.covariance for own in each)

    @cached_property
    def rivals(self) -> tuple[list[Maximum], Array]:
        """A smoother fit, a middling one and a rougher one, with the weights of Gauss's rule."""
        if not self.walks:
            return [self.mode.maximum], np.ones(1)
        nodes, shares = np.polynomial.hermite_e.hermegauss(3)
        places = []
        for axis, modes in enumerate(self.walks):
            logs, weights = np.array([mode.logs[axis] for mode in modes]), self._weights(modes)
            middles = np.cumsum(weights) - weights / 2
            places.append(np.interp(nodes, special.ndtri(middles.clip(1e-9, 1 - 1e-9)), logs))
        modes = [self.marginal.at(logs) for logs in np.transpose(places)]
        usable = [mode if np.isfinite(mode.score) else self.mode for mode in modes]
        return [mode.maximum for mode in usable], shares / shares.sum()


def scale_bounds(space: ParameterSpace) -> Bounds:
    # A block's unit makes 1 the SD at which its part of the curve has a typical size of 1.
    units = -np.log([block.unit for block in space.random])
    return units - 7, units + 5


def reml(objective: Objective, space: ParameterSpace, start: Array) -> Smoothed:
    """Choose the scales by marginal likelihood: climb, and again from any higher ground seen."""
    marginal, bounds = Marginal(objective, space, start, flat=True), scale_bounds(space)
    if not space.random:
        return Smoothed(Expansion.plain(marginal, marginal.at(bounds[0], 1e-12)))
    mode = marginal.at(bounds[0] + 6, 0.1)
    if np.isfinite(mode.score):
        mode = _approach(marginal, mode, bounds)
    else:
        for axis, (floor, ceiling) in enumerate(zip(*bounds, strict=True)):
            mode = best(walk(marginal.at, mode.logs, axis, 1.0, 5.0, (floor, ceiling)))
    for _ in range(3 + len(mode.logs)):
        expansion = _climb(marginal, mode, bounds, _SETTLED)
        found = Smoothed(replace(expansion, anchor=marginal.at(expansion.anchor.logs, 1e-12)))
        mode = best([found.mode, *(best(modes) for modes in found.walks)])
        enough = found.mode.score + _SETTLED
        if not (mode.score > enough and marginal.at(mode.logs, 1e-9).score > enough):
            break
    if not np.isfinite(found.mode.maximum.value):
        raise FitFailure("The penalised likelihood has no finite maximum.")
    return found


def most_probable(marginal: Marginal) -> Mode:
    """The mode of theta at about the most probable scales, for a sampler to work from."""
    space, reach = marginal.space, 12
    logs = space.median_scales
    if len(logs) > 1 and all(block.spread is None for block in space.random):
        bounds, mode = (logs - reach, logs + reach), marginal.at(logs, 0.1)
        if np.isfinite(mode.score):
            logs = _climb(marginal, _approach(marginal, mode, bounds), bounds, 0.1).anchor.logs
    elif len(logs) <= 4:  # a shrinkage prior's many scales have no useful joint mode
        for axis in range(len(logs)):
            limits = logs[axis] - reach, logs[axis] + reach
            logs = best(walk(marginal.at, logs, axis, 0.5, 1.5, limits)).logs
    return marginal.at(logs, 1e-6)
