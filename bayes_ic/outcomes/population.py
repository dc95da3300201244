r"""A population of which some had the event by time 0, and some will never have it.

With a prevalent share q, a cured share c of the others, and the hazard's own law S = 1 - F, its
survival is (1 - q) {c + (1 - c) S}, or without the mixture (1 - q) c^F. So the population has a
cumulative hazard too, and any outcome can read that in place of the hazard's own.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.roles import CURE, PREVALENT
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.numerics.ops import Ops
from bayes_ic.outcomes.outcome import MAIN, Reader, Reading, constant
from bayes_ic.records import record

#: A time before 0, and so before the prevalent cases' events.
BEFORE = -1.0
MIXTURE = "mixture"


@record("population", "cure", "prevalent", "closing")
@dataclass(frozen=True)
class Population:
    #: "mixture" or "non-mixture", if some are cured.
    cure: str | None = None
    prevalent: bool = False
    #: For each stratum, a time at which the hazard's law is made to end. A flexible law could
    #: otherwise pass for a cured share, or put any share of its events beyond every cutoff.
    closing: Array | None = None

    @property
    def conditional(self) -> bool:
        """Whether its curves are those of the subjects whose event comes by the closing time."""
        return self.closing is not None and not self.cure

    def ended(self, stratum: Array, times: Array) -> Array:
        return times >= (np.inf if self.closing is None else self.closing[stratum])

    def rise(self, ops: Ops, cured: Any, before: Any, rise: Any, ended: tuple[Any, Any]) -> Any:
        """Over a stretch in which the law's own H goes from ``before`` to that plus ``rise``.

        ``cured`` is the log odds of cure, and ``ended`` is 1 at an end that the law does not reach.
        """
        xp, (at_start, at_stop) = ops.xp, ended
        falls = at_stop - xp.expm1(-rise) * (1 - at_stop)
        if self.cure != MIXTURE:
            return ops.softplus(-cured) * xp.exp(-before) * (falls * (1 - at_start))
        odds = xp.exp(-cured - before) * (1 - at_start)
        return xp.log1p(odds * falls / (1 + odds * xp.exp(-rise) * (1 - at_stop)))

    def log_hazard(self, ops: Ops, cured: Any, total: Any, log_hazard: Any) -> Any:
        if self.cure != MIXTURE:
            return ops.xp.log(ops.softplus(-cured)) + log_hazard - total
        return log_hazard - ops.softplus(cured + total)


class PopulationReader(Reader):
    """Its stretches of time may begin at ``BEFORE``."""

    def __init__(self, inner: Reader, population: Population) -> None:
        self._inner, self._population = inner, population

    def jumps(self, part: str = MAIN) -> Array | None:
        return self._inner.jumps(part)

    def kinks(self, part: str = MAIN) -> Array:
        return self._inner.kinks(part)

    def predictor(self, rows: Subjects, part: str) -> Reading:
        return self._inner.predictor(rows, part)

    def parameters(self, *blocks: str) -> Reading:
        return self._inner.parameters(*blocks)

    def rises(self, rows: Rows, *ends: Array, part: str = MAIN) -> list[Reading]:
        times = [np.maximum(own, 0.0) for own in ends]
        found = (
            self._cured(rows, times) if self._population.cure else self._inner.rises(rows, *times)
        )
        if not self._population.prevalent:
            return found
        odds = self.predictor(rows, PREVALENT)

        def with_prevalent(rise: Reading, passes_zero: Array) -> Reading:
            flag = 1.0 * passes_zero
            return lambda at: at(rise) + at.ops.softplus(at(odds)) * flag

        passes = [(low < 0) & (high >= 0) for low, high in itertools.pairwise(ends)]
        return list(map(with_prevalent, found, passes))

    def _cured(self, rows: Rows, times: list[Array]) -> list[Reading]:
        population, cured = self._population, self.predictor(rows, CURE)
        own = self._inner.rises(rows, np.zeros(len(rows)), *times)
        ended = [constant(1.0 * population.ended(rows.stratum, end)) for end in times]

        def rise(place: int) -> Reading:
            return lambda at: population.rise(
                at.ops,
                at(cured),
                sum(map(at, own[1:place]), at(own[0])),
                at(own[place]),
                (at(ended[place - 1]), at(ended[place])),
            )

        return [rise(place) for place in range(1, len(own))]

    def log_hazard(self, rows: Rows, times: Array, part: str = MAIN) -> Reading:
        own = self._inner.log_hazard(rows, times)
        if not self._population.cure:
            return own
        cured = self.predictor(rows, CURE)
        (total,) = self._inner.rises(rows, np.zeros(len(rows)), times)
        return lambda at: self._population.log_hazard(at.ops, at(cured), at(total), at(own))
