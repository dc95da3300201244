r"""Proportional hazards with a log baseline that is a spline in time, or in log time.

.. math:: \log h(t) = \eta + \sum_a c_a B_a(t)

Penalised splines, steps and Gaussian processes differ only in how their parameters give c.
Nothing accrues before the first node, and the hazard is constant after the last.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.bsplines import NODES, WEIGHTS, BSplines
from bayes_ic.hazards.hazard import Hazard, stratum_of
from bayes_ic.hazards.moments import linear_integral
from bayes_ic.hazards.strata import one_copy, stratum_copies, widths
from bayes_ic.numerics.jet import Jet
from bayes_ic.numerics.matrices import Matrix, dense
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record, require


class OnSegments(NamedTuple):
    """Times on some curves, whose coefficients lie end to end in one vector, as do segments."""

    segment: Array
    #: The first of the coefficients that act on that segment.
    first: Array
    #: The share of the segment that has passed, and that time at the pace of the segment's start.
    place: Array
    spent: Array
    #: In log time, how far the log of that pace has risen.
    quickened: Array | None
    #: For cubic splines: their values at the nodes of a quadrature over that time, then at its end.
    values: Array | None
    #: The log of the time that has passed since the last node, if any has.
    log_beyond: Array | None

    @classmethod
    def of(cls, splines: BSplines, curve: Array, times: Array) -> "OnSegments":
        segment, place = splines.locate(times)
        pace, values, log_beyond = splines.log_pace(splines.nodes), None, None
        if splines.degree == 3:
            each = [splines.values(segment, place * share) for share in (*NODES, 1.0)]
            values = np.moveaxis(np.array(each), -1, 1)
        if (beyond := times - splines.nodes[-1]).max(initial=0.0) > 0:
            with np.errstate(divide="ignore"):
                log_beyond = np.log(np.maximum(beyond, 0.0))
        return cls(
            segment + curve * splines.segments,
            segment + curve * splines.size,
            place,
            place * (splines.widths * np.exp(pace[:-1]))[segment],
            place * np.diff(pace)[segment] if pace.any() else None,
            values,
            log_beyond,
        )


class Integrated(NamedTuple):
    """Curves' coefficients, and each one's integral up to the start of each of its segments."""

    coefficients: Any
    before: Any
    #: For Jets of linear splines, the same as ``linear_integral`` takes it.
    pieces: Jet | None = None


def integrate(ops: Ops, splines: BSplines, coefficients: Any, whole: OnSegments) -> Integrated:
    """``whole`` is the end of every segment of every curve."""
    each = _within_segment(ops, splines.degree, coefficients, whole)
    return Integrated(coefficients, ops.sum_before(each, splines.segments))


def segment_ends(splines: BSplines, curves: int) -> OnSegments:
    curve = np.repeat(np.arange(curves), splines.segments)
    return OnSegments.of(splines, curve, np.tile(splines.nodes[1:], curves))


def integral(ops: Ops, degree: int, curves: Integrated, at: OnSegments) -> Any:
    """The integral of exp(spline), up to some times."""
    if curves.pieces is None:
        found = ops.take(curves.before, at.segment)
        found = found + _within_segment(ops, degree, curves.coefficients, at)
    else:
        found = linear_integral(curves.pieces, at.segment, at.place, at.spent, at.quickened)
    if at.log_beyond is None:
        return found
    return found + ops.xp.exp(at.log_beyond + ops.take(curves.coefficients, at.first + degree))


def spline_value(ops: Ops, degree: int, coefficients: Any, at: OnSegments) -> Any:
    own = _acting(ops, degree, coefficients, at)
    if at.values is not None:
        return _cubic(own, at.values[-1])
    return own[0] if degree == 0 else own[0] + (own[1] - own[0]) * at.place


def _within_segment(ops: Ops, degree: int, coefficients: Any, at: OnSegments) -> Any:
    """The integral from the start of each time's segment: exact, or for cubics by Gauss's rule."""
    own = _acting(ops, degree, coefficients, at)
    if at.values is not None:
        heights = (ops.xp.exp(_cubic(own, at.values[node])) for node in range(len(NODES)))
        mean = sum(weight * height for weight, height in zip(WEIGHTS, heights, strict=True))
    elif degree == 1:
        rise = (own[1] - own[0]) * at.place
        if at.quickened is not None:
            rise = rise + at.quickened
        mean = ops.xp.exp(own[0]) * ops.exprel(rise)
    else:
        mean = ops.xp.exp(own[0])
    return mean * at.spent


def _acting(ops: Ops, degree: int, coefficients: Any, at: OnSegments) -> list[Any]:
    return [ops.take(coefficients, at.first + k) for k in range(degree + 1)]


def _cubic(coefficients: list[Any], values: Any) -> Any:
    return sum(coefficient * values[k] for k, coefficient in enumerate(coefficients))


@dataclass(frozen=True)
class SplineBase(Hazard):
    """``columns`` times the parameters gives the coefficients of some splines, end to end."""

    splines: BSplines
    columns: Matrix
    blocks: dict[str, int]
    #: Added to every log hazard, so that parameters of 0 are a good start.
    offset: float

    tail = "the hazard is held at its last value"

    def check_loaded(self) -> None:
        rows, parameters = self.columns.shape
        require(rows % self.splines.size == 0, "a spline's size")
        require(rows <= self.columns.size or not parameters, "a spline's columns")
        require(parameters == sum(self.blocks.values()), "a spline's number of parameters")

    @property
    def proportional(self) -> bool:
        return True

    @property
    def sizes(self) -> Sizes:
        return self.blocks

    @property
    def origin(self) -> float:
        return self.splines.origin

    @property
    def kinks(self) -> Array:
        return self.splines.nodes

    @property
    def jumps(self) -> Array | None:
        return self.splines.nodes if self.splines.degree == 0 else None


@record("spline_hazard", "splines", "columns", "blocks", "offset")
@dataclass(frozen=True)
class SplineHazard(SplineBase):
    """One spline for each stratum."""

    @classmethod
    def of(
        cls, splines: BSplines, strata: int, columns: dict[str, Array], offset: float = 0.0
    ) -> "SplineHazard":
        """From each block's columns for one stratum, of which every stratum gets a copy."""
        return cls(splines, *stratum_copies(strata, columns), offset)

    @property
    def strata(self) -> int:
        return int(self.columns.shape[0]) // self.splines.size

    @cached_property
    def _copied(self) -> dict[str, Array]:
        return one_copy(self.columns, self.blocks, self.strata)

    @property
    def stratum_sizes(self) -> Sizes:
        return widths(self._copied)

    def with_strata(self, count: int) -> "SplineHazard":
        return self.of(self.splines, count, self._copied, self.offset)

    @property
    def log_hazard_rows(self) -> Array:
        return dense(self.columns)

    @cached_property
    def _whole(self) -> OnSegments:
        return segment_ends(self.splines, self.strata)

    def tables(self, ops: Ops, read: Read) -> Integrated:
        coefficients = ops.dot(self.columns, read(*self.blocks)) + self.offset
        found = integrate(ops, self.splines, coefficients, self._whole)
        if self.splines.degree != 1 or not isinstance(coefficients, Jet):
            return found
        segment, role = np.divmod(np.arange(3 * len(self._whole.first)), 3)
        start, stop = (ops.take(coefficients, self._whole.first[segment] + k) for k in (0, 1))
        before = ops.take(found.before, segment) * (role == 0)
        return found._replace(pieces=before + start * (role == 1) + (stop - start) * (role == 2))

    def locate(self, subjects: Subjects, times: Array) -> OnSegments:
        return OnSegments.of(self.splines, stratum_of(subjects, times, self.strata), times)

    def cumulative(self, ops: Ops, tables: Integrated, eta: Any, at: OnSegments) -> Any:
        return integral(ops, self.splines.degree, tables, at) * ops.xp.exp(eta)

    def log_hazard(self, ops: Ops, tables: Integrated, eta: Any, at: OnSegments) -> Any:
        return spline_value(ops, self.splines.degree, tables.coefficients, at) + eta


@record("tabulated_hazard", "splines", "columns", "blocks", "offset")
class TabulatedHazard(SplineHazard):
    """A law of another form, whose nodes reach so far beyond the data that none is ever passed."""

    tail = Hazard.tail
