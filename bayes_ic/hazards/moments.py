r"""The integral of a spline hazard with its derivatives, where each subject has its own spline.

For :math:`\log h = \sum_a c_a B_a`, the derivatives of :math:`\int h` in c are the moments
:math:`\int B_a h` and :math:`\int B_a B_b h`. Each segment touches only degree + 1 B-splines, so
the second moments are a band. On a segment where log h is linear they are made of
:math:`m_k(x) = \int_0^1 u^k e^{xu} du`.
"""

import math

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.hazards.bsplines import NODES, WEIGHTS
from bayes_ic.numerics.caching import jit
from bayes_ic.numerics.jet import Jet, Mapped
from bayes_ic.numerics.matrices import Runs


@jit(inline="always", error_model="numpy")
def linear_moments(x: float) -> tuple[float, float, float]:
    """m_0, m_1 and m_2. The recurrence between them is stable downwards for small x."""
    power = math.exp(x)
    if abs(x) < 0.1:
        tail = 1 / 960 + x * (1 / 6480 + x * (1 / 50400 + x * (1 / 443520 + x / 4354560)))
        m2 = 1 / 3 + x * (1 / 4 + x * (1 / 10 + x * (1 / 36 + x * (1 / 168 + x * tail))))
        m1 = (power - x * m2) / 2
        return power - x * m1, m1, m2
    inverse = 1 / x
    m0 = (power - 1) * inverse
    m1 = (power - m0) * inverse
    return m0, m1, (power - 2 * m1) * inverse


@jit(nogil=True, error_model="numpy")
def _into_segments(
    pieces: Array, column: Array, place: Array, spent: Array, quickened: Array
) -> tuple[Array, Array, Array]:
    count, height = len(column), np.exp(pieces)
    value, slopes, bend = np.empty(count), np.ones((count, 3)), np.empty(count)
    for i in range(count):
        at, u = column[i], place[i]
        m0, m1, m2 = linear_moments(pieces[at + 2] * u + quickened[i])
        size = height[at + 1] * spent[i]
        value[i], bend[i] = pieces[at] + size * m0, size * u * u * m2
        slopes[i, 1], slopes[i, 2] = size * m0, size * u * m1
    return value, slopes, bend


def linear_integral(
    pieces: Jet, segment: Array, place: Array, spent: Array, quickened: Array | None
) -> Jet:
    """The integral of a linear spline's exponential up to some times, as a single step of a Jet.

    ``pieces`` has, for each segment in turn, the integral before it, the spline's value at its
    start, and the rise across it. The other arguments are those of ``spline.OnSegments``.
    """
    column, size = 3 * segment.astype(np.intp), len(pieces.value)
    quickened = np.zeros(len(place)) if quickened is None else quickened
    value, slopes, bend = _into_segments(pieces.value, column, place, spent, quickened)

    def curvature(weights: Array) -> Array:
        found, level = np.zeros((size, size)), np.arange(1, size, 3)
        for own, j, k in ((slopes[:, 1], 0, 0), (slopes[:, 2], 0, 1), (bend, 1, 1)):
            sums = np.bincount(segment, weights * own, len(level))
            found[level + j, level + k] = found[level + k, level + j] = sums
        return found

    return Mapped(value, Runs(column, slopes, size), pieces, curvature)


@jit(inline="always", error_model="numpy")
def _node(piece: Array, own: Array, place: float, values: Array) -> float:
    """The hazard at a place in a segment. Leaves the B-splines' values there in ``values``."""
    total = 0.0
    for k in range(len(values)):
        values[k] = 0.0
        for power in range(len(values) - 1, -1, -1):
            values[k] = values[k] * place + piece[k, power]
        total += values[k] * own[k]
    return math.exp(total)


@jit(nogil=True, error_model="numpy", fastmath={"contract"})
def _closed_forms(
    segment: Array, place: Array, logs: Array, widths: Array, first: Array, second: Array
) -> None:
    for e in range(len(logs)):
        row, last, low = np.uint64(e), segment[1, e], place[0, e]
        # Each segment hands the next its hazard, and its part of their shared spline's integrals.
        hazard = shared = shared_twice = 0.0
        for at in range(segment[0, e], last + 1):
            s, after = np.uint64(at), np.uint64(at + 1)  # these need no check for wrapping
            rise, span = logs[row, after] - logs[row, s], (place[1, e] if at == last else 1.0) - low
            m0, m1, m2 = linear_moments(rise * span)
            if not hazard > 1e-200:
                hazard = math.exp(logs[row, s] + rise * low)
            size = widths[s] * span * hazard
            i0, i1 = size * m0, size * (low * m0 + span * m1)
            i2 = size * (low * (low * m0 + 2 * span * m1) + span * span * m2)
            first[row, s] = shared + i0 - i1
            second[row, s, 0], second[row, s, 1] = shared_twice + i0 - 2 * i1 + i2, i1 - i2
            hazard = hazard * (1 + rise * span * m0) if rise > -2 else 0.0
            shared, shared_twice, low = i1, i2, 0.0
        first[e, last + 1], second[e, last + 1, 0] = shared, shared_twice


@jit(nogil=True, error_model="numpy")
def _by_nodes(
    segment: Array, place: Array, weight: Array, logs: Array, widths: Array, pieces: Array,
    first: Array, second: Array,
) -> None:  # fmt: skip
    """For cubic and constant splines, and for the episodes that have a weight."""
    count = pieces.shape[1]
    values = np.empty(count)
    for e in range(len(logs)):
        if weight[e] == 0 and count == 2:
            continue
        for s in range(segment[0, e], segment[1, e] + 1):
            low = place[0, e] if s == segment[0, e] else 0.0
            high = place[1, e] if s == segment[1, e] else 1.0
            width = widths[s] * (high - low)
            if weight[e] == 0 and count == 1:
                first[e, s] = second[e, s, 0] = width * math.exp(logs[e, s])
            else:
                for q in range(1 if weight[e] > 0 else len(NODES)):
                    size = weight[e] if weight[e] > 0 else width * WEIGHTS[q]
                    size *= _node(
                        pieces[s], logs[e, s : s + count], low + (high - low) * NODES[q], values
                    )
                    for k in range(count):
                        first[e, s + k] += size * values[k]
                        for j in range(k, count):
                            second[e, s + k, j - k] += size * values[k] * values[j]


def spline_moments(
    segment: Array, place: Array, weight: Array, logs: Array, widths: Array, pieces: Array
) -> tuple[Array, Array]:
    """Each episode's integrals of B_a h and B_a B_(a+k) h, for log h = sum of logs_a B_a.

    ``segment`` and ``place`` hold the episodes' starts, then their stops. An episode with a
    ``weight`` is a node of a quadrature rule, of no length, where the integrand is only evaluated.
    """
    first, second = np.zeros(logs.shape), np.zeros((*logs.shape, pieces.shape[1]))
    if is_linear := pieces.shape[1] == 2:
        _closed_forms(segment, place, logs, widths, first, second)
    if not is_linear or weight.any():
        _by_nodes(segment, place, weight, logs, widths, pieces, first, second)
    return first, second


def unbanded(bands: Array) -> Array:
    """Symmetric matrices from their diagonals, which lie along the last two axes."""
    size = bands.shape[-2]
    full = np.zeros((*bands.shape[:-1], size))
    for k in range(bands.shape[-1]):
        at = np.arange(size - k)
        full[..., at, at + k] = full[..., at + k, at] = bands[..., at, k]
    return full
