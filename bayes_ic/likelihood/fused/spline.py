r"""The interval likelihood under a spline hazard of degree 0 or 1.

On a segment of width w the log hazard is v + d u, for u from 0 to 1, so the segment adds
:math:`w e^v m_0(d)` to the cumulative hazard, with the moments m of ``hazards.moments``. Widths
and hazards are those of the splines' own clock, which may be log time.
"""

import math

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.hazards.moments import linear_moments
from bayes_ic.hazards.spline import SplineBase, SplineHazard
from bayes_ic.numerics import simd
from bayes_ic.numerics.caching import jit
from bayes_ic.numerics.matrices import dense
from bayes_ic.numerics.objective import Derivatives


@jit(inline="always", error_model="numpy")
def _partial(size: float, rise: float, place: float) -> tuple[float, float, float]:
    """The integral over the first ``place`` of a segment, and its two derivatives in d."""
    m0, m1, m2 = linear_moments(rise * place)
    size *= place
    return size * m0, size * place * m1, size * place * place * m2


@jit(error_model="numpy")
def _whole(size: Array, rise: Array) -> Array:
    found = np.empty((3, len(size)))
    for s in range(len(size)):
        found[0, s], found[1, s], found[2, s] = _partial(size[s], rise[s], 1.0)
    return found


@jit(nogil=True, error_model="numpy")
def _accumulate(
    segment: Array,
    place: Array,
    kind: Array,
    weight: Array,
    x: Array,
    eta: Array,
    level: Array,
    rise: Array,
    size: Array,
    before: Array,
) -> tuple[float, Array, Array, Array, Array, Array]:
    """Sum the rows' derivatives, in coordinates where each time touches only three.

    They are, for the time's segment, the cumulative hazard before it, v and d. A row then costs
    the same whatever the number of segments. Columns of ``segment`` and ``place`` are entry, left
    and right; ``kind`` is 0 for right-censored rows, 1 for exact and 2 for intervals.
    """
    count, p = x.shape
    total = 0.0
    gradient = np.zeros(3 * len(level))
    hessian = np.zeros((len(gradient), len(gradient)))
    cross = np.zeros((len(gradient), p))
    by_eta, by_eta2 = np.empty(count), np.empty(count)
    part = np.empty((3, 3))
    coefficient, mixed = np.empty(3), np.empty(3)
    direction, where = np.empty(6), np.empty(6, dtype=np.intp)
    for i in range(count):
        w, risk = weight[i], math.exp(eta[i])
        points = 3 if kind[i] == 2 else 2
        for k in range(points):
            s = segment[i, k]
            if place[i, k] > 0:
                part[k, 0], part[k, 1], part[k, 2] = _partial(size[s], rise[s], place[i, k])
            else:
                part[k, 0] = part[k, 1] = part[k, 2] = 0.0
        e, lo, hi = segment[i, 0], segment[i, 1], segment[i, 2]
        survived = risk * (before[lo] - before[e] + part[1, 0] - part[0, 0])
        value, first, second = -survived, -survived, -survived
        coefficient[0] = mixed[0] = w * risk
        coefficient[1] = mixed[1] = -w * risk
        if kind[i] == 1:
            value += level[lo] + rise[lo] * place[i, 1] + eta[i]
            first += 1
            gradient[3 * lo + 1] += w
            gradient[3 * lo + 2] += w * place[i, 1]
        elif kind[i] == 2:
            gap = before[hi] - before[lo] + part[2, 0] - part[1, 0]
            chance = -math.expm1(-risk * gap)
            value += math.log(chance)
            slope = risk * gap * (1 - chance) / chance
            bend = -slope * (risk * gap + slope)
            first += slope
            second += slope + bend
            coefficient[2], mixed[2] = w * slope / gap, w * (slope + bend) / gap
            coefficient[1] -= coefficient[2]
            mixed[1] -= mixed[2]
            touched = 3 if lo == hi else 6
            for j in range(3):
                where[j], where[3 + j] = 3 * hi + j, 3 * lo + j
                upper = 1.0 if j == 0 else part[2, j - 1]
                lower = 1.0 if j == 0 else part[1, j - 1]
                direction[j] = (upper - lower if lo == hi else upper) / gap
                direction[3 + j] = -lower / gap
            for j in range(touched):
                scaled = w * bend * direction[j]
                for k in range(touched):
                    hessian[where[j], where[k]] += scaled * direction[k]
        total += w * value
        by_eta[i], by_eta2[i] = w * first, w * second
        for k in range(points):
            if place[i, k] == 0:  # the first node, where nothing has accrued
                continue
            s, c = 3 * segment[i, k], coefficient[k]
            i0, i1 = part[k, 0], part[k, 1]
            gradient[s] += c
            gradient[s + 1] += c * i0
            gradient[s + 2] += c * i1
            hessian[s + 1, s + 1] += c * i0
            hessian[s + 1, s + 2] += c * i1
            hessian[s + 2, s + 1] += c * i1
            hessian[s + 2, s + 2] += c * part[k, 2]
            for j in range(p):
                scaled = mixed[k] * x[i, j]
                cross[s, j] += scaled
                cross[s + 1, j] += scaled * i0
                cross[s + 2, j] += scaled * i1
    return total, gradient, hessian, cross, by_eta, by_eta2


@jit(nogil=True, error_model="numpy", fastmath={"contract"})
def _totals(
    segment: Array, place: Array, kind: Array, weight: Array, x: Array,
    beta: Array, level: Array, rise: Array, size: Array, before: Array, steepest: Array,
) -> Array:  # fmt: skip
    """The log-likelihood of each draw. Draws are the last axis, so every inner loop is vectorised.

    ``size`` is the cumulative hazard's factor on expm1(rise * place), and ``steepest`` each
    segment's largest absolute rise. Loops are kept short, so that the processor overlaps draws.
    """
    draws = level.shape[1]
    total, eta, reached = np.zeros(draws), np.empty(draws), np.empty((3, draws))
    for i in range(len(kind)):
        eta[:] = 0.0
        for j in range(x.shape[1]):
            value = x[i, j]
            for d in range(draws):
                eta[d] += value * beta[j, d]
        for k in range(3):
            s, u = segment[i, k], place[i, k]
            if u == 0:
                for d in range(draws):
                    reached[k, d] = 0.0
            elif steepest[s] * u < simd.NEAR:
                for d in range(draws):
                    reached[k, d] = before[s, d] + size[s, d] * simd.expm1_near(rise[s, d] * u)
            else:
                for d in range(draws):
                    reached[k, d] = before[s, d] + size[s, d] * simd.expm1(rise[s, d] * u)
        w, s, u = weight[i], segment[i, 1], place[i, 1]
        if kind[i] == 1:
            for d in range(draws):
                total[d] += w * (level[s, d] + rise[s, d] * u + eta[d])
        for d in range(draws):
            eta[d] = simd.exp(eta[d])
        for d in range(draws):
            total[d] -= w * eta[d] * (reached[1, d] - reached[0, d])
        if kind[i] == 2:
            for d in range(draws):
                eta[d] = -simd.expm1(eta[d] * (reached[1, d] - reached[2, d]))
            for d in range(draws):
                total[d] += w * simd.log(eta[d])
    return total


def on_segments(rows: Rows, hazard: SplineBase) -> tuple[Rows, float, Array, Array, Array]:
    """The rows as kernels take them, the likelihood's constant, and segment, place and kind."""
    rows, log_width = rows.narrow_as_exact(hazard.jumps)
    constant = rows.weight @ (log_width - rows.exact * hazard.splines.log_pace(rows.left))
    times = np.column_stack([rows.entry, rows.left, np.where(rows.bounded, rows.right, 0.0)])
    kind = (rows.exact + 2 * rows.bounded).astype(np.int8)
    return rows, constant, *hazard.splines.locate(times), kind


class SplineKernel:
    """The log-likelihood and its exact derivatives in (beta, the hazard's parameters)."""

    def __init__(self, rows: Rows, hazard: SplineHazard) -> None:
        splines, strata = hazard.splines, hazard.strata
        if rows.stratum.max(initial=0) >= strata:  # compiled code checks no index
            raise ValueError("The rows have more strata than the hazard.")
        rows, self._constant, segment, place, kind = on_segments(rows, hazard)
        segment += rows.stratum[:, None] * splines.segments
        self._x = np.ascontiguousarray(rows.x)
        self._arrays = segment.astype(np.int32), place, kind, rows.weight, self._x
        first = (np.arange(strata)[:, None] * splines.size + np.arange(splines.segments)).ravel()
        #: The matrices that make each segment's v and d, and that sum over earlier segments.
        self._start = dense(hazard.columns[first])
        self._rise = dense(hazard.columns[first + splines.degree]) - self._start
        self._maps = np.array([self._start, self._rise])
        self._earlier = np.kron(np.eye(strata), np.tri(splines.segments, k=-1))
        self._widths = np.tile(splines.widths, strata)
        pace = splines.log_pace(splines.nodes)
        #: What v and d are when the parameters are 0.
        self._offsets = np.tile([hazard.offset + pace[:-1], np.diff(pace)], strata)

    def __call__(self, theta: Array) -> Derivatives:
        x = self._x
        beta, baseline = np.split(theta, [x.shape[1]])
        with np.errstate(all="ignore"):
            level, rise = self._offsets + self._maps @ baseline
            size = self._widths * np.exp(level)
            i0, i1, i2 = _whole(size, rise)[:, :, None]
            before = self._earlier @ i0[:, 0]
            value, gradient, hessian, cross, by_eta, by_eta2 = _accumulate(
                *self._arrays, x @ beta, level, rise, size, before
            )
            # The chain rule from (before, v, d) to the parameters.
            whole = i0 * self._start + i1 * self._rise
            chain = np.stack([self._earlier @ whole, self._start, self._rise], axis=1)
            chain = chain.reshape(len(gradient), -1)
            later = (gradient[::3] @ self._earlier)[:, None]
            inner = chain.T @ hessian @ chain + self._start.T @ (later * whole)
            inner += self._rise.T @ (later * (i1 * self._start + i2 * self._rise))
            cross = chain.T @ cross
            full = np.block([[(x.T * by_eta2) @ x, cross.T], [cross, inner]])
            slope = np.concatenate([by_eta @ x, gradient @ chain])
        return Derivatives(value + self._constant, slope, full)

    def totals(self, thetas: Array) -> Array:
        """The log-likelihood alone, at many parameter vectors."""
        beta, baseline = np.split(np.ascontiguousarray(thetas.T), [self._x.shape[1]])
        with np.errstate(all="ignore"):
            level, rise = self._offsets[..., None] + self._maps @ baseline
            rise += 1e-100  # so that a flat segment needs no case of its own
            size = self._widths[:, None] * np.exp(level) / rise
            before = self._earlier @ (size * np.expm1(rise))
            own = beta, level, rise, size, before, np.abs(rise).max(axis=1, initial=0.0)
            return _totals(*self._arrays, *own) + self._constant
