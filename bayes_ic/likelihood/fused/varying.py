"""The interval likelihood of many draws, where each subject has a linear spline of its own."""

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Rows
from bayes_ic.hazards.varying import VaryingHazard
from bayes_ic.likelihood.fused.spline import on_segments
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics import simd
from bayes_ic.numerics.caching import jit
from bayes_ic.numerics.ops import ARRAYS
from bayes_ic.outcomes.outcome import MAIN


@jit(nogil=True, error_model="numpy", fastmath={"contract"})
def _add_rows(
    segment: Array, place: Array, kind: Array, weight: Array, v: Array, eta: Array,
    level: Array, rise: Array, widths: Array, total: Array,
) -> None:  # fmt: skip
    """Walk each row from its entry to its left end, and on to its right, with the hazard in hand.

    ``level`` and ``rise`` are by segment, multiplier and draw. The rest are as in ``fused.spline``.
    """
    draws = len(total)
    log, hazard, step, area = np.empty(draws), np.empty(draws), np.empty(draws), np.empty(draws)
    for i in range(len(kind)):
        s, u = segment[i, 0], place[i, 0]
        for d in range(draws):
            log[d] = eta[d, i]
        for b in range(v.shape[1]):
            value = v[i, b]
            if value:
                for d in range(draws):
                    log[d] += value * (level[s, b, d] + u * rise[s, b, d])
        for d in range(draws):
            hazard[d] = simd.exp(log[d])
        for end in range(1, 3 if kind[i] == 2 else 2):
            for d in range(draws):
                area[d] = 0.0
            for s in range(segment[i, end - 1], segment[i, end] + 1):
                span = place[i, end] if s == segment[i, end] else 1.0
                span -= place[i, end - 1] if s == segment[i, end - 1] else 0.0
                if span <= 0:
                    continue
                for d in range(draws):
                    step[d] = 1e-100  # so that a flat segment needs no case of its own
                for b in range(v.shape[1]):
                    value = v[i, b] * span
                    if value:
                        for d in range(draws):
                            step[d] += value * rise[s, b, d]
                width, fall = widths[s] * span, 0
                for d in range(draws):
                    change = hazard[d] * simd.expm1(step[d])
                    area[d] += width * change / step[d]
                    hazard[d] += change
                    log[d] += step[d]
                    fall += (step[d] < -2) | (log[d] < -600)
                for d in range(draws if fall else 0):  # the sum has lost digits
                    hazard[d] = simd.exp(log[d])
            if end == 1:
                for d in range(draws):
                    total[d] += weight[i] * ((log[d] if kind[i] == 1 else 0.0) - area[d])
        if kind[i] == 2:
            for d in range(draws):
                area[d] = -simd.expm1(-area[d])
            for d in range(draws):
                total[d] += weight[i] * simd.log(area[d])


class VaryingTotals:
    def __init__(self, regression: Regression, hazard: VaryingHazard, rows: Rows) -> None:
        self._regression, self._hazard = regression, hazard
        rows, self._constant, segment, place, kind = on_segments(rows, hazard)
        # A last multiplier of 1 carries what the log hazard is when the parameters are 0.
        v = np.ascontiguousarray(np.column_stack([hazard.multipliers(rows), np.ones(len(rows))]))
        arrays = segment, place, kind, rows.weight, v
        self._parts = [
            ([own[part] for own in arrays], regression.parts[MAIN].designs(rows.take(part)))
            for part in chunks(len(rows), size=1000)
        ]

    def __call__(self, thetas: Array) -> Array:
        splines, total = self._hazard.splines, np.full(len(thetas), self._constant)
        read, part = self._regression.reading_draws(thetas), self._regression.parts[MAIN]
        own = self._hazard.tables(ARRAYS, read).reshape(len(thetas), -1, splines.size)
        fixed = np.tile(self._hazard.offset + splines.log_pace(splines.nodes), (len(thetas), 1, 1))
        level = np.ascontiguousarray(np.concatenate([own, fixed], axis=1).T)
        rise = np.diff(level, axis=0)
        for arrays, designs in self._parts:
            eta = np.zeros((len(thetas), len(arrays[0])))
            eta += part.predictor(ARRAYS, read, designs)
            _add_rows(*arrays, eta, level, rise, splines.widths, total)
        return total
