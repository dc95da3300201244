r"""Illness and death, where the hazard of death after illness counts time from its onset.

For a subject last seen well at L, first seen ill at R and followed until T, the onset is integrated
out:

.. math:: \int_L^{\min(R, T)} S_0(u) \, h_{01}(u) \, S_{12}(T - u) \, h_{12}(T - u)^d \, du.

On each panel the rates are taken as constant, at their exact rises, so a hazard may be infinite at
either end. That has an error of second order, which a second sum over half as many panels removes
(Richardson's extrapolation).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.histories import DEAD, ILL, WELL
from bayes_ic.data.path_arrays import ragged
from bayes_ic.data.rows import Rows
from bayes_ic.data.states import ENTERED, WAYS
from bayes_ic.numerics.ops import Ops
from bayes_ic.outcomes.mesh import Stretches, at_both_ends
from bayes_ic.outcomes.outcome import Contribution, Reader, Reading, constant
from bayes_ic.outcomes.states import SeveralEvents, baselines, picked
from bayes_ic.records import record


@dataclass(frozen=True)
class _Ends:
    """What some rows' visits say."""

    left: Array
    right: Array
    exit: Array
    died: Array

    @classmethod
    def of(cls, rows: Rows) -> "_Ends":
        visits, (label, way) = cast(Array, rows.visits), np.divmod(cast(Array, rows.seen), WAYS)
        is_well = np.isfinite(visits) & ((label == WELL) | ((label == ILL) & (way == ENTERED)))
        right = np.where(label == ILL, visits, np.inf).min(axis=1)
        return cls(
            np.where(is_well, visits, 0.0).max(axis=1),
            right,
            rows.ends,
            (label == DEAD).any(axis=1),
        )


def _known_onset(ops: Ops, survived: Any, onset: Any, later: Any, death: Any, died: Any) -> Any:
    return onset - survived - later + death * died


def _summed_out(
    ops: Ops, survived: Any, fine: Any, coarse: Any, rest: Any, death: Any, *flags: Any
) -> Any:
    died, never_ill, none = flags
    # Where there is no panel, adding 1 to both sums keeps their ratio finite.
    ratio = ops.xp.exp((ops.xp.log(fine + none) - ops.xp.log(coarse + none)) * (1 / 3))
    return ops.xp.log(fine * ratio + ops.xp.exp(death * died - rest) * never_ill) - survived


@record("reset_outcome", "states", "span", "fineness")
@dataclass(frozen=True)
class ResetOutcome(SeveralEvents):
    def points(self, rows: Rows) -> int:
        return 3 * max(self.fineness, 2)

    def contributions(self, rows: Rows, reader: Reader) -> Iterator[Contribution]:
        every = _Ends.of(rows)
        for is_known in (True, False):
            index, own = rows.where((every.left == every.right) == is_known)
            if len(index):
                rates, ends = _Rates(self, own, reader), _Ends.of(own)
                survived = rates.leaving_well(rates.each, own.entry, ends.left)
                formula, more = (
                    (_known_onset, rates.known) if is_known else (_summed_out, rates.summed)
                )
                yield Contribution(index, formula, [survived, *more(ends)])


class _Rates:
    """The readings of some rows."""

    def __init__(self, outcome: ResetOutcome, rows: Rows, reader: Reader) -> None:
        self._outcome, self._stratum, self._reader = outcome, rows.stratum, reader
        self._risks, self.each = outcome.risks(rows, reader), np.arange(len(rows))
        self._onset, self._death, self._later_death = outcome.states.transitions

    def _rise(self, name: str, row: Array, start: Array, stop: Array) -> Reading:
        low, high = baselines(self._reader, self._stratum[row], np.array([start, stop]))(name)
        risk = picked(self._risks[name], row)
        return lambda at: (at(high) - at(low)) * at(risk)

    def leaving_well(self, row: Array, start: Array, stop: Array) -> Reading:
        first, second = (self._rise(name, row, start, stop) for name in (self._onset, self._death))
        return lambda at: at(first) + at(second)

    def _log_rate(self, name: str, times: Array) -> Reading:
        own = self._reader.baseline(self._stratum, times, name, log=True)
        return lambda at: at(own) + at.ops.xp.log(at(self._risks[name]))

    def known(self, ends: _Ends) -> list[Reading]:
        ill_for = ends.exit - ends.left
        return [
            self._log_rate(self._onset, ends.left),
            self._rise(self._later_death, self.each, 0 * ill_for, ill_for),
            self._log_rate(self._later_death, ill_for),
            constant(1.0 * ends.died),
        ]

    def summed(self, ends: _Ends) -> list[Reading]:
        stop = np.minimum(ends.right, ends.exit)
        owner = np.flatnonzero(stop > ends.left)
        gaps = Stretches(owner, ends.left[owner], stop[owner])
        gaps = gaps.cut(self._outcome.jumps(self._reader, [self._onset, self._death]))
        # The later hazard's jumps lie at fixed times before the exit.
        before = Stretches(
            gaps.owner, *(ends.exit[gaps.owner] - own for own in (gaps.stop, gaps.start))
        )
        before = before.cut(self._outcome.jumps(self._reader, [self._later_death]))
        count, flags = (
            max(self._outcome.fineness, 1),
            (ends.died, np.isinf(ends.right), stop <= ends.left),
        )
        return [
            self._integral(ends, before, 2 * count),
            self._integral(ends, before, count),
            self.leaving_well(self.each, ends.left, ends.exit),
            self._log_rate(self._death, ends.exit),
            *(constant(1.0 * own) for own in flags),
        ]

    def _integral(self, ends: _Ends, before: Stretches, count: int) -> Reading:
        """Over onsets that lie these times ``before`` the exit, in so many panels each."""
        gap, place = ragged(np.full(len(before.owner), count))
        row, width = before.owner[gap], (before.stop - before.start)[gap]
        least, most = (
            before.start[gap] + width * at_both_ends((place + k) / count) for k in (0, 1)
        )
        start, stop = (np.maximum(ends.exit[row] - own, ends.left[row]) for own in (most, least))
        readings = [
            self.leaving_well(row, ends.left[row], stop),
            self._rise(self._onset, row, start, stop),
            self._rise(self._death, row, start, stop),
            self._rise(self._later_death, row, 0 * least, least),
            self._rise(self._later_death, row, least, most),
            constant(ends.died[row] / np.maximum(most - least, 1e-300)),
            constant(1.0 * ~ends.died[row]),
        ]

        def total(at: Any) -> Any:
            if not len(row):
                return 0.0
            well, onset, death, ill, later_death, per_time, alive = map(at, readings)
            mean = at.ops.xp.exp(-well - ill) * at.ops.exprel(onset + death - later_death)
            return at.ops.sum_by(
                onset * mean * (later_death * per_time + alive), row, len(self.each)
            )

        return total
