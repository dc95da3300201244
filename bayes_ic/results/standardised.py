"""The mean curve of a population.

Where curves differ within a stratum only by their predictors, a few values of those stand for all
the members, and for their random effects. The cost is then that of members plus times, and not of
their product.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Subjects
from bayes_ic.likelihood.curves import Curves, Predictors
from bayes_ic.numerics.condensing import condensed
from bayes_ic.results.derived import Averaging, RunningAverage, own_times
from bayes_ic.threads import each

#: The numbers of values that are tried, and the relative error that they may leave.
_COUNTS, _ERROR = (12, 16, 24, 32, 48, 64, 96), 1e-8
#: Members with the same shifts are judged against so many values, and others against themselves.
_FINEST = 128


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

    def _points(self, found: Predictors, count: int) -> tuple[Array, Array]:
        """Predictors and their weights, by draw. Members who share shifts are condensed first."""
        (centre, shifts, weights), share = found, self.share[None]
        if shifts.shape[1] == 1 and len(weights) > 1 and 2 * count < len(self.share):
            centre, share = condensed(centre, share, count)
        points = (centre[..., None] + shifts).reshape(len(centre), -1)
        return points, (share[..., None] * weights).reshape(len(share), -1)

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
        if len(theta) * times.shape[-1] < 64:
            return None
        if (found := self.curves.predictors(theta[some], self.members)) is None:
            return None
        size = len(self.share) * len(found.weights)
        spread = np.ptp(found.centre, axis=1) + np.ptp(found.shifts, axis=(1, 2))
        if size < 3 * _COUNTS[0] or not np.isfinite(spread).all():
            return None
        draw = [some[spread.argmax()]]
        widest = cast(Predictors, self.curves.predictors(theta[draw], self.members))
        probed = times[draw if len(times) > 1 else [0]][..., :: -1 - times.shape[-1] // 16]
        exact = RunningAverage(self.hazard)
        self._add(exact, theta[draw], probed, *self._points(widest, _FINEST))
        for count in (own for own in _COUNTS if 2 * own < size):
            rough = RunningAverage(self.hazard)
            self._add(rough, theta[draw], probed, *condensed(*self._points(widest, count), count))
            if rough.agrees_with(exact, _ERROR):
                return count
        return None

    def condensed_sum(self, theta: Array, times: Array, count: int) -> RunningAverage:
        def predictors(some: Array) -> tuple[Array, Array]:
            return self._points(cast(Predictors, self.curves.predictors(some, self.members)), count)

        def of_draws(part: slice) -> RunningAverage:
            own, at = RunningAverage(self.hazard), times[part] if len(times) > 1 else times
            with np.errstate(all="ignore"):
                self._add(own, theta[part], at, *condensed(*predictors(theta[part]), count))
            return own

        width = len(self.share) + predictors(theta[:1])[0].size + count * times.shape[-1]
        return RunningAverage.of_draws(each(of_draws, list(chunks(len(theta), width, 1 << 21))))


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
