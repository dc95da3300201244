"""The curves of a population that has cured or prevalent members, or whose law is made to end."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.roles import CURE, PREVALENT
from bayes_ic.data.rows import Subjects
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.regression import Regression
from bayes_ic.numerics.ops import ARRAYS
from bayes_ic.outcomes.population import MIXTURE, Population
from bayes_ic.outcomes.study import StudyOutcome
from bayes_ic.results.derived import AlongPaths, Derived

EVERYONE, SUSCEPTIBLE = "all", "susceptible"


def study_of(curves: Curves) -> StudyOutcome | None:
    outcome = getattr(curves.base, "outcome", None)
    return outcome if isinstance(outcome, StudyOutcome) else None


def among(curves: Curves, who: str = EVERYONE) -> Curves:
    """From a hazard's own curves, those of everyone or of the susceptible."""
    if (outcome := study_of(curves)) is None:
        return curves
    population = outcome.population
    kind = _Susceptible if who == SUSCEPTIBLE else _Everyone
    if population.conditional:
        return _ByClosing(kind(curves, replace(population, closing=None)), population)
    return kind(curves, population)


def of_population(curves: Curves, who: str = EVERYONE) -> Curves:
    """The same, for subjects who may have paths."""
    return among(AlongPaths(curves), who)


def _log_odds(curves: Curves, part: str, theta: Array, subjects: Subjects) -> Array:
    return cast(Regression, curves.base).predictor(part, theta, subjects)[..., None]


@dataclass(frozen=True)
class _OfPopulation(Derived):
    population: Population

    @property
    def _closing(self) -> Array:
        closing = self.population.closing
        return np.empty(0) if closing is None else closing[np.isfinite(closing)]

    @property
    def kinks(self) -> Array:
        return np.union1d(self.inner.kinks, self._closing)

    def kinks_of(self, theta: Array, subjects: Subjects) -> Array:
        return np.union1d(self.inner.kinks_of(theta, subjects), self._closing)

    @property
    def tail(self) -> str:
        return "no more events happen" if len(self._closing) else self.inner.tail

    def _ended(self, subjects: Subjects, times: Array) -> Array:
        return self.population.ended(subjects.stratum[:, None], times)

    def _own(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        total = self.inner.cumulative_hazard(theta, subjects, np.maximum(times, 0.0))
        return np.where(self._ended(subjects, times), np.inf, total)


@dataclass(frozen=True)
class _Everyone(_OfPopulation):
    """A time below 0 is before the prevalent cases' events."""

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        total = self._own(theta, subjects, times)
        if self.population.cure:
            cured = _log_odds(self, CURE, theta, subjects)
            total = self.population.rise(ARRAYS, cured, 0.0, total, (0.0, 0.0))
        if self.population.prevalent:
            total += ARRAYS.softplus(_log_odds(self, PREVALENT, theta, subjects)) * (times >= 0)
        return total

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        own = self.inner.log_hazard(theta, subjects, times)
        if not self.population.cure:
            return own
        cured, total = _log_odds(self, CURE, theta, subjects), self._own(theta, subjects, times)
        return np.asarray(self.population.log_hazard(ARRAYS, cured, total, own))


@dataclass(frozen=True)
class _Susceptible(_OfPopulation):
    """Those who are free of the event at time 0, and will have it."""

    def share(self, theta: Array, subjects: Subjects) -> Array:
        found = np.ones((len(theta), len(subjects), 1))
        for part, has in ((CURE, self.population.cure), (PREVALENT, self.population.prevalent)):
            found *= special.expit(-_log_odds(self, part, theta, subjects)) if has else 1.0
        return found

    def _bound(self, theta: Array, subjects: Subjects) -> Array:
        """Without the mixture, the limit of the population's cumulative hazard."""
        return np.asarray(ARRAYS.softplus(-_log_odds(self, CURE, theta, subjects)))

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        total = self._own(theta, subjects, times)
        if self.population.cure in (None, MIXTURE):
            return total
        bound = self._bound(theta, subjects)
        left = bound * np.exp(-total)
        return np.asarray(total + np.log(special.exprel(bound) / special.exprel(left)))

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        own = self.inner.log_hazard(theta, subjects, times)
        if self.population.cure not in (None, MIXTURE):
            left = self._bound(theta, subjects) * np.exp(-self._own(theta, subjects, times))
            own = own - np.log(special.exprel(-left))
        return np.where(self._ended(subjects, times), np.nan, own)


@dataclass(frozen=True)
class _ByClosing(_OfPopulation):
    """Under right truncation: those whose event comes by the closing time."""

    def _log_chance_left(self, theta: Array, subjects: Subjects, total: Array | float) -> Array:
        """Of an event by then, for those who are free of it where H is ``total``."""
        assert self.population.closing is not None
        closing = self.population.closing[subjects.stratum][None, :, None]
        at_end = self.inner.cumulative_hazard(theta, subjects, np.nan_to_num(closing, posinf=1.0))
        with np.errstate(divide="ignore", invalid="ignore"):
            found = ARRAYS.log_chance(np.fmax(at_end - total, 0.0))
        return np.where(np.isinf(closing), 0.0, found)

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        total = self.inner.cumulative_hazard(theta, subjects, times)
        at_start, left = (self._log_chance_left(theta, subjects, own) for own in (0.0, total))
        return np.asarray(total + (at_start - left))

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        total = self.inner.cumulative_hazard(theta, subjects, times)
        found = self.inner.log_hazard(theta, subjects, times)
        found = found - self._log_chance_left(theta, subjects, total)
        return np.where(self._ended(subjects, times), np.nan, found)


@dataclass(frozen=True)
class Share(Derived):
    """A survival that is always the cured or the prevalent share, so that it averages alike."""

    part: str

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        if (outcome := study_of(self)) is not None and outcome.population.conditional:
            at_zero = of_population(self.inner).cumulative_hazard(theta, subjects, 0 * times)
            return np.asarray(-ARRAYS.log_chance(at_zero))
        level = ARRAYS.softplus(-_log_odds(self, self.part, theta, subjects))
        return np.asarray(level * np.ones(times.shape[-1]))

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        raise TypeError("A share has no hazard.")
