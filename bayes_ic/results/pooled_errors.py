"""One measure of error from those of several imputed tables.

The tables' parameter vectors do not mean the same, so they are never averaged. A vector here starts
with the number of its table, and ``joined`` makes a function that hands it to that table's own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.results.rubin import combined_band
from bayes_ic.results.uncertainty import Band, Delta, Draws, Functional, Uncertainty, evaluate

_NO_SHARED_VECTOR = "The tables share no parameter vector."


@dataclass(frozen=True)
class RubinErrors(Delta):
    """The errors of fits. A vector is a table's number, and then that table's theta."""

    members: list[Uncertainty]
    complete_df: float

    def joined(self, functions: Sequence[Functional]) -> Functional:
        """The vectors of one call are all of one table."""
        return lambda theta: functions[int(theta[0, 0])](theta[:, 1:])

    def _each(self, function: Functional) -> Iterator[tuple[Uncertainty, Functional]]:
        def of_table(table: int) -> Functional:
            return lambda theta: function(np.insert(theta, 0, table, axis=1))

        return ((errors, of_table(table)) for table, errors in enumerate(self.members))

    def band(self, function: Functional, level: float, times: Array | None = None) -> Band:
        bands = [errors.band(own, level, times) for errors, own in self._each(function)]
        return combined_band(np.array(bands), level, self.complete_df)

    def errors(self, function: Functional, times: Array | None) -> Iterator[Array]:
        """Moves whose products add up to Rubin's total covariance."""
        count, estimates = len(self.members), []
        for errors, own in self._each(function):
            estimates.append(evaluate(own, errors.theta[None])[0])
            if isinstance(errors, Delta):
                yield from (moves / np.sqrt(count) for moves in errors.errors(own, times))
            else:
                assert isinstance(errors, Draws)
                yield _deviations(evaluate(own, errors.draws)) / np.sqrt(count)
        yield _deviations(np.array(estimates)) * np.sqrt(1 + 1 / count)

    def directions(self, times: Array | None) -> Iterator[Array]:
        raise TypeError(_NO_SHARED_VECTOR)

    def covariance(self, matrix: Array) -> Array:
        raise TypeError(_NO_SHARED_VECTOR)

    @property
    def cost(self) -> int:
        return max(errors.cost for errors in self.members) + 3 * len(self.members)


def _deviations(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray((values - values.mean(axis=0)) / np.sqrt(len(values) - 1))


class MixedDraws(Draws):
    """The draws of posteriors. A vector is a table's number, and then that of one of its draws."""

    def __init__(self, members: list[Draws]) -> None:
        places = np.indices((len(members), len(members[0].draws))).reshape(2, -1).T
        super().__init__(places[0], places, posterior=True)
        self.members = members

    def joined(self, functions: Sequence[Functional]) -> Functional:
        def function(places: Array) -> Array:
            runs = np.split(places, np.flatnonzero(np.diff(places[:, 0])) + 1)
            return np.concatenate(
                [functions[run[0, 0]](self.members[run[0, 0]].draws[run[:, 1]]) for run in runs]
            )

        return function

    def covariance(self, matrix: Array) -> Array:
        raise TypeError(_NO_SHARED_VECTOR)


def pooled_errors(members: list[Uncertainty], complete_df: float) -> RubinErrors | MixedDraws:
    drawn = [errors for errors in members if isinstance(errors, Draws) and errors.posterior]
    return MixedDraws(drawn) if drawn else RubinErrors(members, complete_df)
