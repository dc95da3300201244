r"""A spline hazard in log time, before the first time that the data mention.

The likelihood sees only the total H(first) of that stretch. If the spline ran on to 0, that total
would be infinite for slopes that the data allow, and no sampler crosses such a wall safely. So the
spline holds the total in one flat piece, and the curve there is a Weibull's:

.. math:: H(t) = H(t_1) (t / t_1)^k, \quad k = e^z \, t_1 h(t_1) / H(t_1).

With z = 0 the hazard is continuous. The data say nothing of z, so its prior stays in the limits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.bsplines import LogTimeSplines
from bayes_ic.hazards.hazard import Hazard, Rises, stratum_of
from bayes_ic.hazards.spline import SplineBase, SplineHazard
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record

#: The nodes that come before ``first``.
EXTRA = 2
#: The block of z, to which the spline gives a column of zeros.
EARLY_SHAPE = "early_shape"


def with_flat_start(nodes: Array, shape: float) -> tuple[LogTimeSplines, Array]:
    """Splines with the flat piece before these nodes, and the log times that each node stands for.

    The piece stands for the mean log time of a Weibull's events before ``nodes[0]``. Its width
    makes the total exact for that ``shape``, and right to first order for others.
    """
    end = nodes[0] * (1 - 1e-10)
    start = end * np.clip(1 - np.exp(1 - 1 / shape) / shape, 1e-14, 1 - 1e-8)
    clock = np.append(np.full(EXTRA, np.log(nodes[0]) - 1 / shape), np.log(nodes))
    return LogTimeSplines(np.append([start, end], nodes), 1, 0.0), clock


class _Tables(NamedTuple):
    spline: Any
    early_shape: Any


class _Located(NamedTuple):
    #: The spline's places of the times, or of ``first`` for those before it.
    held: Any
    #: If any is before it: the spline's place of ``first``, and each time's log share of it.
    first: Any
    stratum: Any
    log_share: Array | None
    #: If ``first`` and ``stratum`` are given once for each stratum, which each subject has.
    which: Array | None = None


@record("power_start", "spline")
@dataclass(frozen=True)
class PowerStart(Hazard):
    spline: SplineBase

    @property
    def tail(self) -> str:  # type: ignore[override]
        return self.spline.tail

    @property
    def first(self) -> float:
        return float(self.spline.kinks[EXTRA])

    @property
    def proportional(self) -> bool:
        return True

    @property
    def sizes(self) -> Sizes:
        return self.spline.sizes

    @property
    def stratum_sizes(self) -> Sizes:
        return self.spline.stratum_sizes

    def with_strata(self, count: int) -> "PowerStart":
        return PowerStart(cast(SplineBase, self.spline.with_strata(count)))

    @property
    def earliest(self) -> float:
        return self.first * 1e-280

    @property
    def kinks(self) -> Array:
        return self.spline.kinks[EXTRA:]

    @property
    def log_hazard_rows(self) -> Array | None:
        return self.spline.log_hazard_rows

    @property
    def width(self) -> int:
        return self.spline.width

    def meets(self, *times: Array) -> bool:
        """Whether any of these times is one at which it differs from its spline."""
        return any(((own > 0) & (own < self.first)).any() for own in times)

    def tables(self, ops: Ops, read: Read) -> Any:
        return _Tables(self.spline.tables(ops, read), read(EARLY_SHAPE))

    @property
    def reads_covariates(self) -> bool:
        return self.spline.reads_covariates

    def locate(self, subjects: Subjects, times: Array) -> _Located:
        held = self.spline.locate(subjects, np.maximum(times, self.first))
        if not (times < self.first).any():
            return _Located(held, None, None, None)
        which = None
        if times.ndim == 1 and isinstance(self.spline, SplineHazard):
            _, some, which = np.unique(subjects.stratum, return_index=True, return_inverse=True)
            subjects = subjects.take(some)
        first = np.full(len(subjects) if times.ndim == 1 else (1, 1, 1), self.first)
        stratum = stratum_of(subjects, first, self.sizes[EARLY_SHAPE])
        log_share = np.log(np.minimum(times / self.first, 1.0))
        return _Located(held, self.spline.locate(subjects, first), stratum, log_share, which)

    def _shape(self, ops: Ops, tables: _Tables, at: _Located) -> tuple[Any, Any]:
        """k and z."""
        z = ops.take(tables.early_shape, at.stratum)
        hazard = ops.xp.exp(self.spline.log_hazard(ops, tables.spline, z, at.first))
        total = self.spline.cumulative(ops, tables.spline, 0.0, at.first)
        shape = hazard * self.first / total
        return (
            (shape, z) if at.which is None else (ops.take(shape, at.which), ops.take(z, at.which))
        )

    def cumulative(self, ops: Ops, tables: _Tables, eta: Any, at: _Located) -> Any:
        found = self.spline.cumulative(ops, tables.spline, eta, at.held)
        if at.log_share is None:
            return found
        return found * ops.xp.exp(self._shape(ops, tables, at)[0] * at.log_share)

    def log_hazard(self, ops: Ops, tables: _Tables, eta: Any, at: _Located) -> Any:
        found = self.spline.log_hazard(ops, tables.spline, eta, at.held)
        if at.log_share is None:
            return found
        shape, z = self._shape(ops, tables, at)
        return found + (shape - 1) * at.log_share + z * (1.0 * (at.log_share < 0))

    def rises(self, subjects: Subjects, ends: Sequence[Array]) -> Rises:
        if self.meets(*ends):
            return super().rises(subjects, ends)
        return _on_spline(self.spline.rises(subjects, ends))

    def log_hazards(self, subjects: Subjects, times: Array) -> Any:
        if self.meets(times):
            return super().log_hazards(subjects, times)
        return _on_spline(self.spline.log_hazards(subjects, times))


def _on_spline(prepared: Rises) -> Rises:
    return lambda ops, tables, eta: prepared(ops, tables.spline, eta)
