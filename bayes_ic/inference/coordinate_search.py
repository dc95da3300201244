"""Release 0.1's search for the scales, which the models of that release keep.

It ends within about 0.002 of the log scales that ``reml`` finds, after two to five times as many
evaluations. No other search would end at the same point, and so give the same figures.
"""

import numpy as np
from scipy import optimize

from bayes_ic.arrays import Array
from bayes_ic.inference.marginal import Expansion, Marginal, best, walk
from bayes_ic.inference.newton import FitFailure
from bayes_ic.inference.smoothing import Smoothed, scale_bounds
from bayes_ic.numerics.objective import Objective
from bayes_ic.parameters.space import ParameterSpace


def reml_by_coordinates(objective: Objective, space: ParameterSpace, start: Array) -> Smoothed:
    """A coarse walk along each scale, then Brent's method."""
    marginal, (floor, ceiling) = Marginal(objective, space, start, flat=True), scale_bounds(space)
    logs = floor + 6
    for sweep in range(6 if len(logs) > 1 else 1):
        before = logs
        for axis in range(len(logs)):
            if not sweep:
                bounds = floor[axis] - 1e-9, ceiling[axis] + 1e-9
                logs = best(walk(marginal.at, logs, axis, 1.0, 5.0, bounds)).logs
            logs = _refine(marginal, logs, axis, floor[axis], ceiling[axis])
        if np.abs(logs - before).max(initial=0.0) < 0.02:
            break
    mode = marginal.at(logs, 1e-12)
    if not np.isfinite(mode.maximum.value):
        raise FitFailure("The penalised likelihood has no finite maximum.")
    found = Smoothed(Expansion.plain(marginal, mode), predicts=False)
    _ = found.variance  # the walks start from the modes that this visits
    return found


def _refine(marginal: Marginal, logs: Array, axis: int, floor: float, ceiling: float) -> Array:
    tried, centre = [marginal.at(logs, 1e-9)], logs[axis]

    def loss(value: float) -> float:
        tried.append(marginal.at(np.where(np.arange(len(logs)) == axis, value, logs), 1e-9))
        return min(-tried[-1].score, 1e100)

    if centre > floor + 1e-6:
        bounds = max(centre - 1, floor), min(centre + 1, ceiling)
        optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 2e-3})
    return best(tried).logs
