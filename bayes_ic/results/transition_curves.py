"""The curves of some of a process's transitions, also in groups that the data do not have."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special, stats

from bayes_ic.arrays import Array
from bayes_ic.data.rows import UNKNOWN, Subjects
from bayes_ic.likelihood.curves import Curves
from bayes_ic.likelihood.integrated.quadrature import product_rule
from bayes_ic.likelihood.process import Process, combined
from bayes_ic.results.group_terms import group_terms, places_within
from bayes_ic.terms.groups import PartEffects

#: Gauss's nodes for each random effect, by their number. Any more get Sobol's points.
_NODES, _SOBOL = {1: 21, 2: 9, 3: 6}, 256


@dataclass(frozen=True)
class UnseenEffects:
    """From ``first`` on, theta has a standard normal coordinate for each random effect."""

    process: Process
    places: dict[str, slice]
    first: int

    @cached_property
    def _terms(self) -> dict[str, PartEffects]:
        return cast(dict[str, PartEffects], group_terms(self.process))

    @property
    def count(self) -> int:
        return sum(len(term.effects) for term in self._terms.values())

    @property
    def rule(self) -> tuple[Array, Array]:
        """Points and weights, for an average over those coordinates."""
        if self.count in _NODES:
            points, logs = product_rule(_NODES[self.count], self.count)
            return points, np.exp(logs - (points**2).sum(axis=1) / 2)
        shares = stats.qmc.Sobol(self.count, rng=0).random(_SOBOL)
        return special.ndtri(shares), np.full(_SOBOL, 1 / _SOBOL)

    def shift(self, transition: str, theta: Array, subjects: Subjects) -> Array:
        found, first = np.zeros((len(theta), len(subjects))), self.first
        for name, term in self._terms.items():
            normals, first = theta[:, first : first + len(term.effects)], first + len(term.effects)
            if transition in self.process.states.predictors[name]:
                lacking = cast(Array, subjects.group)[:, term.columns][:, term.factor] == UNKNOWN
                sizes = term.multipliers(subjects.x[:, self.process.parts[name].first :]) * lacking
                root = term.root(theta, places_within(name, self.places))
                found += (sizes @ root @ normals[..., None])[..., 0]
        return found


@dataclass(frozen=True)
class Leaving(Curves):
    """H is that of the transitions that are ``counted``, and h that of those that are ``rated``.

    If the first are all that leave a state, then an average over subjects weights the second by
    who is still there.
    """

    process: Process
    counted: list[str]
    rated: list[str]
    unseen: UnseenEffects | None = None

    @property
    def tail(self) -> str:
        return self.process.tail

    @property
    def origin(self) -> float:
        return self.process.origin_of(self.counted[0])

    @property
    def kinks(self) -> Array:
        return self.process.kinks

    @property
    def jumps(self) -> Array | None:
        return self.process.jumps

    def _curve(self, names: list[str], theta: Array, who: Subjects, at: Array, log: bool) -> Array:
        shifts = (self.unseen.shift(own, theta, who) if self.unseen else 0.0 for own in names)
        pairs = zip(names, shifts, strict=True)
        return combined([self.process.rate(own, theta, who, at, log, by) for own, by in pairs], log)

    def cumulative_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._curve(self.counted, theta, subjects, times, log=False)

    def log_hazard(self, theta: Array, subjects: Subjects, times: Array) -> Array:
        return self._curve(self.rated, theta, subjects, times, log=True)
