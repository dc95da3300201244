r"""Hazards in which covariates act through time:

.. math:: \log h(t \mid v) = \eta + \sum_b v_b \sum_a c_{ba} B_a(t).

The multipliers v may indicate a stratum, or be covariates whose effects vary. Subjects with the
same v share a curve, which is integrated as any other spline hazard is.
"""

import itertools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.hazard import Rises, by_subject
from bayes_ic.hazards.moments import spline_moments, unbanded
from bayes_ic.hazards.spline import (
    OnSegments,
    SplineBase,
    SplineHazard,
    integral,
    integrate,
    segment_ends,
    spline_value,
)
from bayes_ic.hazards.strata import on_diagonal, one_copy, stratum_copies, widths
from bayes_ic.numerics.jet import Jet, Mapped
from bayes_ic.numerics.matrices import dense
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes, places_of
from bayes_ic.records import record


class OnOwnCurves(NamedTuple):
    #: The distinct rows of multipliers, each of which makes a curve.
    multipliers: Array
    whole: OnSegments
    times: OnSegments


@dataclass(frozen=True)
class VaryingHazard(SplineBase):
    @abstractmethod
    def multipliers(self, subjects: Subjects) -> Array:
        """v: (subjects, splines)."""

    @property
    def width(self) -> int:
        return self.splines.size

    def tables(self, ops: Ops, read: Read) -> Any:
        return ops.dot(self.columns, read(*self.blocks))

    @property
    def reads_covariates(self) -> bool:
        return True

    def locate(self, subjects: Subjects, times: Array) -> OnOwnCurves:
        distinct, curve = np.unique(self.multipliers(subjects), axis=0, return_inverse=True)
        at = OnSegments.of(self.splines, by_subject(curve, times), times)
        return OnOwnCurves(distinct, segment_ends(self.splines, len(distinct)), at)

    def _coefficients(self, ops: Ops, tables: Any, at: OnOwnCurves) -> Any:
        return ops.combined(at.multipliers, tables) + self.offset

    def cumulative(self, ops: Ops, tables: Any, eta: Any, at: OnOwnCurves) -> Any:
        curves = integrate(ops, self.splines, self._coefficients(ops, tables, at), at.whole)
        return integral(ops, self.splines.degree, curves, at.times) * ops.xp.exp(eta)

    def log_hazard(self, ops: Ops, tables: Any, eta: Any, at: OnOwnCurves) -> Any:
        coefficients = self._coefficients(ops, tables, at)
        return spline_value(ops, self.splines.degree, coefficients, at.times) + eta

    def log_hazards(self, subjects: Subjects, times: Array) -> Any:
        """The log hazard is linear in the coefficients, so needs no curve for each subject."""
        design = _each_times_each(self.multipliers(subjects), self.splines.matrix(times))
        return lambda ops, tables, eta: ops.dot(design, tables) + self.offset + eta

    def rises(self, subjects: Subjects, ends: Sequence[Array]) -> Rises:
        """Jets would follow every segment of every subject. The moments are far quicker."""
        v = self.multipliers(subjects)
        stretches = [self.splines.locate(np.array(pair)) for pair in itertools.pairwise(ends)]
        differences = cache(lambda: SplineBase.rises(self, subjects, ends))

        def rises(ops: Ops, tables: Any, eta: Any) -> list[Any]:
            if not isinstance(tables, Jet):
                return differences()(ops, tables, eta)
            risk = np.exp(eta)
            return [self._expanded(tables, v, *stretch) * risk for stretch in stretches]

        return rises

    def _expanded(self, coefficients: Jet, v: Array, segment: Array, place: Array) -> Jet:
        splines = self.splines
        logs = v @ coefficients.value.reshape(v.shape[1], splines.size) + self.offset
        logs += splines.log_pace(splines.nodes) if splines.degree == 1 else 0.0
        first, second = spline_moments(
            segment, place, np.zeros(len(v)), logs, splines.widths, splines.pieces
        )
        return Mapped(
            first.sum(axis=1),
            _each_times_each(v, first),
            coefficients,
            lambda weights: curvature(v, second, weights),
        )


def _each_times_each(v: Array, columns: Array) -> Array:
    return (v[:, :, None] * columns[:, None, :]).reshape(len(v), v.shape[1] * columns.shape[1])


def curvature(v: Array, second_moments: Array, weights: Array) -> Array:
    """The weighted sum of some integrals' Hessians in the coefficients."""
    count, size = v.shape[1], second_moments.shape[1]
    pairs = ((v.T * weights)[:, None] * v.T).reshape(count * count, -1)
    bands = (pairs @ second_moments.reshape(len(v), -1)).reshape(count, count, size, -1)
    return unbanded(bands).transpose(0, 2, 1, 3).reshape(count * size, -1)


@record("varying_effects", "splines", "columns", "blocks", "offset", "strata", "varying")
@dataclass(frozen=True)
class VaryingEffects(VaryingHazard):
    """A baseline for each stratum, and a spline added to the coefficients of some covariates."""

    strata: int
    #: Those covariates' columns in the design.
    varying: Array

    @property
    def log_hazard_rows(self) -> Array:
        return dense(self.columns[: self.strata * self.splines.size])

    @cached_property
    def _effects(self) -> Array:
        """The rows that make the varying effects' coefficients."""
        return dense(self.columns[self.strata * self.splines.size :])

    @cached_property
    def _copied(self) -> dict[str, Array]:
        """One stratum's columns, if the baselines' blocks come first and touch nothing else."""
        places, acting = places_of(self.blocks), self._effects.any(axis=0)
        names = itertools.takewhile(lambda name: not acting[places[name]].any(), self.blocks)
        own = {name: self.blocks[name] for name in names}
        rows, width = self.columns[: self.strata * self.splines.size], sum(own.values())
        return {} if dense(rows[:, width:]).any() else one_copy(rows[:, :width], own, self.strata)

    @property
    def stratum_sizes(self) -> Sizes:
        return widths(self._copied)

    def with_strata(self, count: int) -> "VaryingEffects":
        own, blocks = stratum_copies(count, self._copied)
        effects = self._effects[:, self.strata * sum(self.stratum_sizes.values()) :]
        columns = on_diagonal(own, effects)
        return replace(self, columns=columns, blocks=self.blocks | blocks, strata=count)

    def multipliers(self, subjects: Subjects) -> Array:
        indicators = subjects.stratum[:, None] == np.arange(self.strata)
        return np.hstack([indicators, subjects.x[:, self.varying]])


def with_varying(
    hazard: "SplineHazard | VaryingEffects", covariates: list[int], columns: dict[str, Array]
) -> VaryingEffects:
    """Let some more covariates' effects vary. Each gets a copy of every block's ``columns``."""
    if isinstance(hazard, SplineHazard):
        shared = hazard.splines, hazard.columns, hazard.blocks, hazard.offset
        hazard = VaryingEffects(*shared, hazard.strata, np.zeros(0, dtype=np.intp))
    added = SplineHazard.of(hazard.splines, len(covariates), columns)
    return replace(
        hazard,
        columns=on_diagonal(hazard.columns, added.columns),
        blocks=hazard.blocks | added.blocks,
        varying=np.append(hazard.varying, covariates),
    )
