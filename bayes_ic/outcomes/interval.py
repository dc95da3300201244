r"""One event, known to lie in an interval.

For a subject who enters at E and has the event in (L, R],

.. math:: \ell = -\{H(L) - H(E)\} + \log\{1 - e^{-\{H(R) - H(L)\}}\},

which stays finite when both survivals underflow. Right censoring drops the last term, and an
exact time replaces it by log h(L).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.numerics.ops import Ops
from bayes_ic.outcomes.outcome import Contribution, Outcome, Reader, constant
from bayes_ic.records import record


def _right_censored(ops: Ops, survived: Any) -> Any:
    return -survived


def _exact(ops: Ops, survived: Any, log_hazard: Any, log_width: Any) -> Any:
    return log_hazard + log_width - survived


def _in_interval(ops: Ops, survived: Any, rise: Any) -> Any:
    return ops.log_chance(rise) - survived


def _left_censored(ops: Ops, rise: Any) -> Any:
    return ops.log_chance(rise)


@record("interval_outcome", "cells")
@dataclass(frozen=True)
class IntervalOutcome(Outcome):
    #: If given, an exact time ends one of the cells between these times, and stands for that cell.
    #: A density would give Nelson and Aalen's curve, which under heavy ties lies above the NPMLE.
    cells: Array | None = None

    def as_intervals(self, rows: Rows) -> Rows:
        if self.cells is None:
            return rows
        before = self.cells[np.maximum(self.cells.searchsorted(rows.left) - 1, 0)]
        ends_cell = rows.exact & np.isin(rows.left, self.cells)
        return replace(rows, left=np.where(ends_cell, np.maximum(before, rows.entry), rows.left))

    def contributions(self, rows: Rows, reader: Reader) -> Iterator[Contribution]:
        rows, log_width = self.as_intervals(rows).narrow_as_exact(reader.jumps())
        seen_free = rows.left > rows.entry

        index, own = rows.where(np.isinf(rows.right))
        yield Contribution(index, _right_censored, reader.rises(own, own.entry, own.left))

        index, own = rows.where(rows.exact)
        density = reader.log_hazard(own, own.left), constant(log_width[index])
        yield Contribution(index, _exact, [*reader.rises(own, own.entry, own.left), *density])

        index, own = rows.where(rows.bounded & seen_free)
        yield Contribution(index, _in_interval, reader.rises(own, own.entry, own.left, own.right))

        index, own = rows.where(rows.bounded & ~seen_free)
        yield Contribution(index, _left_censored, reader.rises(own, own.entry, own.right))
