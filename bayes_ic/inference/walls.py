"""Log hazards that the data bound only from above, and coordinates that soften that bound.

Where there are no events, a log hazard x may be very low, but the likelihood falls as exp(-e^x)
above some value. A sampler whose steps suit the wide side diverges at that wall. With x measured
from the wall, sampling y in x = log softplus(y) leaves the wide side as it is, and turns the wall
into a slope of 1.
"""

from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.inference.log_posterior import LogPosterior
from bayes_ic.inference.newton import invert
from bayes_ic.likelihood.regression import Regression, block_name
from bayes_ic.numerics.matrices import concave
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import span

#: The most walls for each hazard, and the most hazards that count.
_WALLS, _MOST_HAZARDS = 3, 3
#: A log hazard is vague if its SD can exceed this. Its wall is where the likelihood has fallen so.
_VAGUE, _FALL = 1.0, 0.75
#: Two log hazards with a higher squared correlation share one wall.
_ALIKE = 0.99
_HEIGHTS = np.arange(0.25, 25, 0.25)


def _log_hazard_rows(regression: Regression) -> Array:
    found = [np.empty((0, regression.size))]
    for part, hazard in regression.hazards.items():
        if (own := hazard.log_hazard_rows) is not None:
            found.append(np.zeros((len(own), regression.size)))
            blocks = tuple(block_name(part, name) for name in hazard.sizes)
            found[-1][:, span(regression.places, blocks)] = own
    return np.vstack(found)


def find_walls(target: LogPosterior) -> tuple[Array, Array]:
    """Linear functions of theta, the vaguest first, and the value at which each meets its wall."""
    regression, near, space = target.regression, target.mode.maximum, target.space
    rows, count = _log_hazard_rows(regression), _WALLS * min(len(regression.hazards), _MOST_HAZARDS)
    if not (len(rows) and space.random):
        return np.empty((0, space.size)), np.empty(0)
    rough = np.maximum(target.mode.logs, space.median_scales) + 1
    precision = np.diag(target.marginal.precision(rough))
    moves = rows @ invert(concave(near.likelihood.hessian) + precision)
    variance = (moves * rows).sum(axis=1)
    chosen: dict[int, float] = {}
    for at in np.argsort(-variance)[: min(np.count_nonzero(variance > _VAGUE**2), 20 * count)]:
        taken = list(chosen)
        alike = (rows[taken] @ moves[at]) ** 2 > _ALIKE * variance[taken] * variance[at]
        if len(chosen) < count and not alike.any():
            raised = target.totals(near.theta + np.outer(_HEIGHTS, moves[at] / variance[at]))
            if (beyond := ~(raised > near.likelihood.value - _FALL)).any():
                chosen[at] = rows[at] @ near.theta + _HEIGHTS[beyond.argmax()]
    return rows[list(chosen)], np.array(list(chosen.values()))


def softened(ops: Ops, z: Any, slopes: Any, height: Any, back: bool = False) -> tuple[Any, Any]:
    """Move z along ``slopes``, so that y = height + slopes'z becomes x; and the log Jacobian."""
    xp = ops.xp
    y = height + (slopes * z).sum(axis=-1, keepdims=True)
    near = xp.maximum(y, -30.0)  # further below the wall, x is y to all digits
    change = (xp.log(xp.expm1(xp.exp(near))) if back else xp.log(ops.softplus(near))) - near
    moved = z + slopes * (change / (slopes * slopes).sum(axis=-1, keepdims=True))
    return moved, -ops.softplus(near) - change
