"""The mean curve of a population.

Where curves differ within a stratum only by their predictors, a few values of those stand for all
the members, and for their random effects. The cost is then that of members plus times, and not of
their product.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Subjects
from bayes_ic.likelihood.curves import Curves
from bayes_ic.numerics.condensing import condensed
from bayes_ic.results.derived import Averaging, RunningAverage, own_times

#: The numbers of values that are tried, and the relative error that they may leave.
_COUNTS, _ERROR = (12, 16, 24, 32, 48, 64, 96), 1e-8


class Members(NamedTuple):
    """Distinct subjects, and the share of the whole that each stands for."""

    members: Subjects
    share: Array


@dataclass(frozen=True)
class _Stratum:
    """Some members of one stratum, in a sum of H, or with ``hazard`` of log h."""

    curves: Curves
    members: Subjects
    share: Array
    hazard: bool

    def _points(self, theta: Array) -> tuple[Array, Array] | None:
        if (found := self.curves.predictors(theta, self.members)) is None:
            return None
        return found[0].reshape(len(theta), -1), np.outer(self.share, found[1]).ravel()

    def _add(
        self, average: RunningAverage, theta: Array, times: Array, eta: Array, weight: Array
    ) -> None:
        who, base = self.members.take(np.zeros(eta.shape[1], dtype=int)), self.curves.base
        total = base.at_predictors(theta, who, times, False, eta)
        logs = base.at_predictors(theta, who, times, True, eta) if self.hazard else None
        average.include(total, logs, weight[..., None], 1)

    def enough(self, theta: Array, times: Array) -> int | None:
        """The fewest values that serve the draw, among some, whose predictors are most spread."""
        some = np.arange(len(theta))[:: 1 + len(theta) // 50]
        if len(theta) * times.shape[-1] < 64 or (found := self._points(theta[some])) is None:
            return None
        if len(found[1]) < 3 * _COUNTS[0] or not np.isfinite(found[0]).all():
            return None
        at = np.ptp(found[0], axis=1).argmax()
        points, weights, draw = found[0][[at]], found[1], [some[at]]
        probed = times[draw if len(times) > 1 else [0]][..., :: -1 - times.shape[-1] // 16]
        self._add(exact := RunningAverage(self.hazard), theta[draw], probed, points, weights)
        for count in (own for own in _COUNTS if 2 * own < len(weights)):
            rough = RunningAverage(self.hazard)
            self._add(rough, theta[draw], probed, *condensed(points, weights, count))
            if rough.agrees_with(exact, _ERROR):
                return count
        return None

    def condensed_sum(self, theta: Array, times: Array, count: int) -> RunningAverage:
        each, first = [], self._points(theta[:1])
        assert first is not None
        for part in chunks(len(theta), len(first[1]) + count * times.shape[-1], 1 << 21):
            points = self._points(theta[part])
            assert points is not None
            each.append(own := RunningAverage(self.hazard))
            at = times[part] if len(times) > 1 else times
            self._add(own, theta[part], at, *condensed(*points, count))
        return RunningAverage.of_draws(each)


@dataclass(frozen=True)
class Standardised(Averaging):
    """The mean survival of a population. A subject's ``group`` says which it stands for."""

    populations: list[Members]

    def _curve(self, theta: Array, subjects: Subjects, times: Array, hazard: bool) -> Array:
        assert subjects.group is not None
        found = [
            self._mean(theta, self.populations[group], own_times(times, np.array([at])), hazard)
            for at, group in enumerate(subjects.group[:, 0])
        ]
        return np.stack(found, axis=1)

    def _mean(self, theta: Array, population: Members, times: Array, hazard: bool) -> Array:
        (members, share), average = population, RunningAverage(hazard)
        sizes, left = np.bincount(members.stratum), np.ones(len(members), dtype=bool)
        for stratum in np.flatnonzero((sizes >= 3 * _COUNTS[0]) | (sizes == len(members))):
            at, own = members.where(members.stratum == stratum)
            some = _Stratum(self.inner, own, share[at], hazard)
            if (count := some.enough(theta, times)) is not None:
                average.merge(some.condensed_sum(theta, times, count))
                left[at] = False
        at, members = members.where(left)
        for part in chunks(len(at), len(theta) * times.shape[-1]):
            average.add(self.inner, theta, members.take(part), times, share[at[part], None], 1)
        return average.result()
