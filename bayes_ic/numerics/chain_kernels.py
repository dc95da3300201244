r"""A row vector times a product of matrices, with two derivatives of the log of its sum.

A matrix is either given entry by entry, or is exp(A) for a generator A. With c the greatest rate
of leaving a state, v exp(A) is the mean of v (I + A / c)^n over a Poisson law of n, with mean c
(Jensen, 1953). No term is negative, so small chances keep their digits. By Horner's rule each term
is one step

.. math:: r_n = \alpha_n v + \beta_n r_{n+1} (c I + A),

and a plain matrix is a single such step. So one tape of steps serves both, and their derivatives.
"""

from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.numerics.caching import jit

#: The kind of matrix that is an exponential.
FLOW = 0
#: The work grows with c, so a likelihood is NaN beyond this.
FASTEST = 1e4
_LONGEST = 11_000
_kernel = jit(nogil=True, error_model="numpy", fastmath={"contract"})
_inlined = jit(inline="always", error_model="numpy")


@_inlined
def _staying(x: Array, step: int, steps: Array, entries: Array, ends: Array, keep: Array) -> float:
    """Fill ``keep`` with the diagonal of c I + A, and return c. For a plain matrix both are 0."""
    keep[:] = 0.0
    if steps[step, 0] != FLOW:
        return 0.0
    fastest = 0.0
    for e in range(ends[FLOW + 1]):
        keep[entries[e, 1]] -= x[entries[e, 0] + steps[step, 1]]
    for s in range(len(keep)):
        fastest = np.inf if np.isnan(keep[s]) else max(fastest, -keep[s])
    for s in range(len(keep)):
        keep[s] += fastest
    return fastest


@_kernel
def _forward(
    x: Array,
    start: int,
    stop: int,
    steps: Array,
    entries: Array,
    ends: Array,
    tape: Array,
    marks: Array,
    keep: Array,
) -> float:
    """Apply some matrices to the tape's first row. Return the log of the factors taken out.

    A row of the tape is r, alpha and beta. Step i runs from row ``marks[i]`` to ``marks[i + 1]``.
    If the tape is too short, the answer is inf.
    """
    states, row, total = len(keep), 0, 0.0
    for step in range(start, stop):
        kind, at, before = steps[step, 0], steps[step, 1], row
        fastest = _staying(x, step, steps, entries, ends, keep)
        if not fastest <= FASTEST:
            return np.nan
        # Enough for a relative error of 1e-12, also in a state that takes several moves to reach.
        terms = int(fastest + 7.5 * np.sqrt(fastest)) + 2 + states if kind == FLOW else 1
        if row + terms >= len(tape):
            return np.inf
        alpha = 1.0 if kind == FLOW else 0.0
        for n in range(terms, 0, -1):
            beta = 1 / (n * alpha + fastest) if kind == FLOW else 1.0
            alpha *= n * beta
            row += 1
            tape[row, states], tape[row, states + 1] = alpha, beta
            for s in range(states):
                tape[row, s] = alpha * tape[before, s] + beta * keep[s] * tape[row - 1, s]
            for e in range(ends[kind], ends[kind + 1]):
                moved = x[entries[e, 0] + at] * tape[row - 1, entries[e, 1]]
                tape[row, entries[e, 2]] += beta * moved
        if kind != FLOW:
            size = 0.0
            for s in range(states):
                size += tape[row, s]
            if not size > 0 or size == np.inf:
                return -np.inf if size == 0 else np.nan
            for s in range(states):
                tape[row, s] /= size
            tape[row, states + 1] = 1 / size
            total += np.log(size)
        marks[step - start + 1] = row
    return total


@_kernel
def _backward(
    x: Array,
    start: int,
    stop: int,
    steps: Array,
    entries: Array,
    ends: Array,
    tape: Array,
    marks: Array,
    keep: Array,
    pulls: Array,
    slopes: Array,
) -> None:
    """Fill ``pulls`` with the slope of the log in each row of the tape, and ``slopes`` in x."""
    states = len(keep)
    pulls[: marks[stop - start]] = 0.0
    pulls[marks[stop - start]] = 1.0
    for step in range(stop - 1, start - 1, -1):
        kind, at, before = steps[step, 0], steps[step, 1], marks[step - start]
        _staying(x, step, steps, entries, ends, keep)
        leaves = 1.0 if kind == FLOW else 0.0
        for row in range(marks[step - start + 1], before, -1):
            alpha, beta = tape[row, states], tape[row, states + 1]
            for s in range(states):
                pulls[before, s] += alpha * pulls[row, s]
                pulls[row - 1, s] += beta * keep[s] * pulls[row, s]
            for e in range(ends[kind], ends[kind + 1]):
                place, source, target = entries[e, 0] + at, entries[e, 1], entries[e, 2]
                pulls[row - 1, source] += beta * x[place] * pulls[row, target]
                gain = pulls[row, target] - leaves * pulls[row, source]
                slopes[place] += beta * tape[row - 1, source] * gain


@_kernel
def _room(first: Array, states: int) -> Any:
    """A tape that starts from a vector of ones, its marks, and a diagonal."""
    most = np.diff(first).max() if len(first) > 1 else 0
    return np.ones((256, states + 2)), np.zeros(most + 1, np.intp), np.empty(states)


@_kernel
def log_sums(
    x: Array,
    first: Array,
    steps: Array,
    entries: Array,
    ends: Array,
    states: int,
    with_slopes: bool,
) -> Any:
    """Each product's log sum, and if wanted the slope in each x of the one that it is part of."""
    found, slopes = np.empty(len(first) - 1), np.zeros(len(x) if with_slopes else 0)
    tape, marks, keep = _room(first, states)
    pulls, unit = np.empty((len(tape), states)), 0
    while unit < len(found):
        start, stop = first[unit], first[unit + 1]
        found[unit] = _forward(x, start, stop, steps, entries, ends, tape, marks, keep)
        if found[unit] == np.inf:
            tape, pulls = np.ones((4 * len(tape), states + 2)), np.empty((4 * len(tape), states))
            continue
        if with_slopes and np.isfinite(found[unit]):
            _backward(x, start, stop, steps, entries, ends, tape, marks, keep, pulls, slopes)
        unit += 1
    return found, slopes


@_kernel
def _local_derivatives(
    x: Array,
    step: int,
    steps: Array,
    entries: Array,
    ends: Array,
    tape: Array,
    pulls: Array,
    before: int,
    after: int,
    keep: Array,
    work: Array,
    mixed: Array,
) -> int:
    """Derivatives in one step's own arguments: the vector that it is given, then its entries.

    ``work[returned]`` gets the Jacobian of the step's result. ``mixed`` gets, for each entry, the
    share of the second derivatives in which that entry is the later factor.
    """
    kind, at, states = steps[step, 0], steps[step, 1], len(keep)
    low, count, leaves = ends[kind], ends[kind + 1] - ends[kind], 1.0 if kind == FLOW else 0.0
    _staying(x, step, steps, entries, ends, keep)
    old, width = 0, states + count
    work[old], mixed[:] = 0.0, 0.0
    for s in range(states):
        work[old, s, s] = 1.0
    for row in range(before + 1, after + 1):
        alpha, beta, new = tape[row, states], tape[row, states + 1], 1 - old
        for s in range(states):
            for j in range(width):
                work[new, s, j] = beta * keep[s] * work[old, s, j]
            work[new, s, s] += alpha
        for e in range(count):
            source, target = entries[low + e, 1], entries[low + e, 2]
            gain = beta * (pulls[row, target] - leaves * pulls[row, source])
            share = beta * x[entries[low + e, 0] + at]
            for j in range(width):
                mixed[e, j] += gain * work[old, source, j]
                work[new, target, j] += share * work[old, source, j]
            work[new, target, states + e] += beta * tape[row - 1, source]
            work[new, source, states + e] -= leaves * beta * tape[row - 1, source]
        old = new
    return old


@_kernel
def curvature(
    x: Array,
    first: Array,
    steps: Array,
    entries: Array,
    ends: Array,
    states: int,
    weights: Array,
    jacobians: Array,
    columns: Array,
    layout: Array,
    size: int,
) -> Any:
    """The slopes in x, and M such that M + M' is J' H J, for the weighted sum's Hessian H in x.

    Each entry's Jacobian J is dense over some of ``size`` ``columns``. Its row of ``layout`` says
    where it begins in ``jacobians``, where its columns begin, and how many those are.
    """
    half, slopes, most = np.zeros((size, size)), np.zeros(len(x)), np.diff(ends).max()
    tape, marks, keep = _room(first, states)
    pulls, unit = np.empty((len(tape), states)), 0
    work, mixed = np.empty((2, states, states + most)), np.empty((most, states + most))
    # The Jacobian in the parameters of the vector so far; then a step's results, in the same way.
    carried, made = np.empty((states, size)), np.empty((states + most, size))
    while unit < len(weights):
        start, stop = first[unit], first[unit + 1]
        value = _forward(x, start, stop, steps, entries, ends, tape, marks, keep)
        if value == np.inf:
            tape, pulls = np.ones((4 * len(tape), states + 2)), np.empty((4 * len(tape), states))
            continue
        if not np.isfinite(value):
            return slopes, half * np.nan
        _backward(x, start, stop, steps, entries, ends, tape, marks, keep, pulls, slopes)
        carried[:] = 0.0
        for step in range(start, stop):
            before, after = marks[step - start], marks[step - start + 1]
            last = _local_derivatives(
                x, step, steps, entries, ends, tape, pulls, before, after, keep, work, mixed
            )
            low, high, at = ends[steps[step, 0]], ends[steps[step, 0] + 1], steps[step, 1]
            for out in range(states + high - low):
                local = work[last, out] if out < states else mixed[out - states]
                line = made[out]
                line[:] = 0.0
                if out >= states and layout[low + out - states, 2] == 0:
                    continue
                for s in range(states):
                    if local[s] != 0:
                        for j in range(size):
                            line[j] += local[s] * carried[s, j]
                for e in range(low, high):
                    slope = local[states + e - low]
                    if slope != 0:
                        begin = layout[e, 0] + at * layout[e, 2]
                        for j in range(layout[e, 2]):
                            line[columns[layout[e, 1] + j]] += slope * jacobians[begin + j]
            carried[:] = made[:states]
            for e in range(low, high):
                for i in range(layout[e, 2]):
                    slope = jacobians[layout[e, 0] + at * layout[e, 2] + i]
                    if slope != 0:
                        own, pull = columns[layout[e, 1] + i], slope * weights[unit]
                        for j in range(size):
                            half[own, j] += pull * made[states + e - low, j]
        gradient = carried.sum(axis=0)
        for i in range(size):
            slope = gradient[i] * weights[unit] / 2
            if slope != 0:
                for j in range(size):
                    half[i, j] -= slope * gradient[j]
        unit += 1
    return slopes, half


@_kernel
def trajectories(rises: Array, moves: Array, states: int, start: int) -> Array:
    """From one state, the vector after each exponential: (series, steps + 1, states).

    ``rises`` is (series, moves, steps), and each of ``moves`` is a source and a target.
    """
    series, count, length = rises.shape
    entries, ends = np.empty((count, 3), np.intp), np.array([0, count])
    entries[:, 0], entries[:, 1:] = np.arange(count) * length, moves
    steps = np.full((length, 2), FLOW, np.intp)
    steps[:, 1] = np.arange(length)
    tape, marks, keep = np.empty((_LONGEST, states + 2)), np.zeros(2, np.intp), np.empty(states)
    found = np.zeros((series, length + 1, states))
    for one in range(series):
        x, found[one, 0, start] = rises[one].ravel(), 1.0
        for step in range(length):
            for s in range(states):
                tape[0, s] = found[one, step, s]
            failed = _forward(x, step, step + 1, steps, entries, ends, tape, marks, keep)
            for s in range(states):
                found[one, step + 1, s] = tape[marks[1], s] + failed
    return found
