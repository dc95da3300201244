"""Playing a tape: forwards for its values, then backwards for their gradient.

A step is a row: its code, its number of results, the slot where those begin, and three operands.
An operand is the slot at which a run of values begins, unless the code says otherwise. The rows are
unsigned, which spares Numba a test for negative indices and lets it vectorise the loops.
"""

import math

from bayes_ic.arrays import Array
from bayes_ic.numerics import simd
from bayes_ic.numerics.caching import jit

#: Functions of a, whose slopes lie beside their results. ``SCALE`` finds its factors there, and
#: ``SHIFT`` adds b. The caller fills in the results and slopes of ``OUTSIDE``.
SCALE, SHIFT, HOLD, EXP, EXPM1, LOG, LOG1P, SQRT, INVERSE, EXPREL, OUTSIDE = range(11)
#: Functions of a and b. ``CHOOSE`` takes a where c is not 0.
ADD, SUBTRACT, MULTIPLY, LESS, CHOOSE = range(11, 16)
#: Linear maps. ``GATHER``'s slots are at a in ``indices``. ``SPARSE`` has its rows' ends at a, its
#: slots at b and its entries at c in ``entries``. ``DENSE`` takes b values at a, with columns at c.
GATHER, SPARSE, DENSE = range(16, 19)


@jit(nogil=True, error_model="numpy", fastmath={"contract"})
def forward(steps: Array, indices: Array, entries: Array, values: Array, slopes: Array) -> None:
    for step in range(len(steps)):
        code, count, out = steps[step, 0], steps[step, 1], steps[step, 2]
        a, b, c = steps[step, 3], steps[step, 4], steps[step, 5]
        if code == SCALE:
            for i in range(count):
                values[out + i] = values[a + i] * slopes[out + i]
        elif code == HOLD:
            for i in range(count):
                values[out + i] = values[a + i]
        elif code == EXP:
            for i in range(count):
                values[out + i] = slopes[out + i] = simd.exp(values[a + i])
        elif code == EXPM1:
            for i in range(count):
                found = simd.expm1(values[a + i])
                values[out + i], slopes[out + i] = found, found + 1
        elif code == LOG:
            for i in range(count):
                x = values[a + i]
                values[out + i], slopes[out + i] = simd.log(x), 1 / x
        elif code == LOG1P:
            for i in range(count):
                x = values[a + i]
                slope, lost = 1 / (1 + x), x - ((1 + x) - 1)
                values[out + i] = simd.log(1 + x) + (lost * slope if abs(x) < 1 else 0.0)
                slopes[out + i] = slope
        elif code == SQRT:
            for i in range(count):
                found = math.sqrt(values[a + i])
                values[out + i], slopes[out + i] = found, 0.5 / found
        elif code == INVERSE:
            for i in range(count):
                found = 1 / values[a + i]
                values[out + i], slopes[out + i] = found, -found * found
        elif code == EXPREL:
            for i in range(count):
                x = values[a + i] + 1e-300
                rise, inverse = simd.expm1(x), 1 / x
                series = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x / 30))
                values[out + i] = rise * inverse
                slopes[out + i] = series if abs(x) < 1e-3 else (rise + 1 - rise * inverse) * inverse
        elif code in (ADD, SHIFT):
            for i in range(count):
                values[out + i] = values[a + i] + values[b + i]
        elif code == SUBTRACT:
            for i in range(count):
                values[out + i] = values[a + i] - values[b + i]
        elif code == MULTIPLY:
            for i in range(count):
                values[out + i] = values[a + i] * values[b + i]
        elif code == LESS:
            for i in range(count):
                values[out + i] = 1.0 if values[a + i] < values[b + i] else 0.0
        elif code == CHOOSE:
            for i in range(count):
                first, second = values[a + i], values[b + i]
                values[out + i] = first if values[c + i] else second
        elif code == GATHER:
            for i in range(count):
                values[out + i] = values[indices[a + i]]
        elif code == SPARSE:
            start = count - count
            for i in range(count):
                total, stop = 0.0, indices[a + i]
                for k in range(start, stop):
                    total += entries[c + k] * values[indices[b + k]]
                values[out + i], start = total, stop
        elif code == DENSE:
            for i in range(count):
                values[out + i] = 0.0
            for j in range(b):
                x, column = values[a + j], c + j * count
                for i in range(count):
                    values[out + i] += x * entries[column + i]


@jit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc"})
def backward(
    steps: Array, indices: Array, entries: Array, values: Array, slopes: Array, pulls: Array
) -> None:
    """Fill ``pulls`` with the slope of the last slot in each of the others.

    A value that was not chosen may be infinite or NaN, so a pull of 0 is never multiplied.
    """
    for i in range(len(pulls)):
        pulls[i] = 0.0
    pulls[-1] = 1.0
    for step in range(len(steps) - 1, -1, -1):
        code, count, out = steps[step, 0], steps[step, 1], steps[step, 2]
        a, b, c = steps[step, 3], steps[step, 4], steps[step, 5]
        if code <= OUTSIDE and code != HOLD:
            for i in range(count):
                pull, slope = pulls[out + i], slopes[out + i]
                pulls[a + i] += pull * slope if pull else 0.0
        elif code in (ADD, SUBTRACT):
            for operand, sign in ((a, 1.0), (b, 1.0 if code == ADD else -1.0)):
                for i in range(count):
                    pulls[operand + i] += sign * pulls[out + i]
        elif code == MULTIPLY:
            for operand, other in ((a, b), (b, a)):
                for i in range(count):
                    pull, slope = pulls[out + i], values[other + i]
                    pulls[operand + i] += pull * slope if pull else 0.0
        elif code == CHOOSE:
            for i in range(count):
                pulls[(a if values[c + i] else b) + i] += pulls[out + i]
        elif code == GATHER:
            for i in range(count):
                pulls[indices[a + i]] += pulls[out + i]
        elif code == SPARSE:
            start = count - count
            for i in range(count):
                pull, stop = pulls[out + i], indices[a + i]
                for k in range(start, stop):
                    pulls[indices[b + k]] += entries[c + k] * pull
                start = stop
        elif code == DENSE:
            for j in range(b):
                total, column = 0.0, c + j * count
                for i in range(count):
                    total += pulls[out + i] * entries[column + i]
                pulls[a + j] += total
