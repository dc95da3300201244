"""Huang and Rossini's (1997) sieve: proportional odds, with log odds that rise between knots.

They are linear in log time, so that one piece is the log-logistic model, and F(0) = 0 needs no
special knot. Outside the knots the odds are proportional to time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Subjects
from bayes_ic.hazards.hazard import Hazard, stratum_of
from bayes_ic.hazards.strata import one_copy, stratum_copies, widths
from bayes_ic.numerics.matrices import Matrix
from bayes_ic.numerics.ops import Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.records import record


class _Pieces(NamedTuple):
    """For each piece of each stratum."""

    log_odds_at_start: Any
    log_slope: Any
    slope: Any


class _OnPieces(NamedTuple):
    piece: Array
    log_time: Array
    #: The log time that has passed within the piece, and that which lies outside the knots.
    inside: Array
    outside: Array
    is_inside: Array


@record("odds_sieve", "knots", "slopes", "slope_blocks")
@dataclass(frozen=True)
class OddsSieve(Hazard):
    """``level`` is each stratum's log odds at the middle knot."""

    knots: Array
    #: Maps the ``slope_blocks`` to the log of each piece's slope, stratum by stratum.
    slopes: Matrix
    slope_blocks: dict[str, int]

    tail = "the odds of an event grow in proportion to time"

    @classmethod
    def of(cls, knots: Array, strata: int, columns: dict[str, Array]) -> "OddsSieve":
        """From each block's columns for one stratum, of which every stratum gets a copy."""
        return cls(knots, *stratum_copies(strata, columns))

    @property
    def pieces(self) -> int:
        return len(self.knots) - 1

    @property
    def strata(self) -> int:
        return int(self.slopes.shape[0]) // self.pieces

    @property
    def sizes(self) -> Sizes:
        return {"level": self.strata} | self.slope_blocks

    @cached_property
    def _copied(self) -> dict[str, Array]:
        return one_copy(self.slopes, self.slope_blocks, self.strata)

    @property
    def stratum_sizes(self) -> Sizes:
        return {"level": 1} | widths(self._copied) if self._copied else {}

    def with_strata(self, count: int) -> "OddsSieve":
        return self.of(self.knots, count, self._copied)

    @property
    def earliest(self) -> float:
        return float(self.knots[0] * 1e-100)

    @property
    def kinks(self) -> Array:
        return self.knots

    @property
    def jumps(self) -> Array:
        return self.knots

    @cached_property
    def _climbs(self) -> Matrix:
        """Maps the slopes to the change in log odds from the middle knot to each piece's start."""
        climbed = np.tri(len(self.knots), self.pieces, -1) * np.diff(np.log(self.knots))
        own = climbed[:-1] - climbed[len(self.knots) // 2]
        return stratum_copies(self.strata, {"slope": own})[0]

    def tables(self, ops: Ops, read: Read) -> _Pieces:
        log_slope = ops.dot(self.slopes, read(*self.slope_blocks))
        slope = ops.xp.exp(log_slope)
        level = ops.take(read("level"), np.arange(self.strata).repeat(self.pieces))
        return _Pieces(level + ops.dot(self._climbs, slope), log_slope, slope)

    def locate(self, subjects: Subjects, times: Array) -> _OnPieces:
        log_time, edges = np.log(times), np.log(self.knots)
        held = np.clip(log_time, edges[0], edges[-1])
        piece = np.searchsorted(self.knots[1:-1], times)
        first = stratum_of(subjects, times, self.strata) * self.pieces
        outside = log_time - held
        return _OnPieces(
            first + piece, log_time, held - edges[piece], outside, 1.0 * (outside == 0)
        )

    def _log_odds(self, ops: Ops, tables: _Pieces, eta: Any, at: _OnPieces) -> Any:
        climbed = ops.take(tables.slope, at.piece) * at.inside + at.outside
        return ops.take(tables.log_odds_at_start, at.piece) + climbed + eta

    def cumulative(self, ops: Ops, tables: _Pieces, eta: Any, at: _OnPieces) -> Any:
        return ops.softplus(self._log_odds(ops, tables, eta, at))

    def log_hazard(self, ops: Ops, tables: _Pieces, eta: Any, at: _OnPieces) -> Any:
        log_slope = ops.take(tables.log_slope, at.piece) * at.is_inside
        return log_slope - ops.softplus(-self._log_odds(ops, tables, eta, at)) - at.log_time
