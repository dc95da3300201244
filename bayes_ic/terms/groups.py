"""Random effects: normal intercepts and slopes for the levels of grouping factors.

A posterior has them among its parameters, as ``SampledEffects``. A fit integrates them out, as
``terms.integrated`` describes.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.extras import INTERCEPT, ONE, Grouping
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import UNKNOWN, Subjects
from bayes_ic.errors import DataError
from bayes_ic.numerics.ops import ARRAYS, Ops
from bayes_ic.parameters.blocks import Read, Sizes
from bayes_ic.parameters.declarations import Fixed, Random, Spread
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.records import record
from bayes_ic.terms.term import Term

#: The samplers find their coordinates by algebra that is dense in the effects.
MAX_SAMPLED = 3000
#: The shape of the correlations' LKJ prior, which keeps them away from -1 and 1.
LKJ = 2.0


class Effect(NamedTuple):
    """An intercept or a slope, of which each level of one factor has its own value."""

    factor: int
    grouping: Grouping
    name: str
    #: The positions, among all the model's effects, of the earlier ones that it correlates with.
    partners: list[int]

    @property
    def _label(self) -> str:
        return self.grouping.name + ("" if self.name == INTERCEPT else f": {self.name}")

    @property
    def _is_frailty(self) -> bool:
        return self.grouping.is_frailty and self.name == INTERCEPT

    @property
    def block(self) -> str:
        return "frailty" if self._is_frailty else f"effect[{self._label}]"

    @property
    def sd(self) -> str:
        return "frailty_sd" if self._is_frailty else f"sd[{self._label}]"

    def pair(self, stem: str, earlier: "Effect") -> str:
        return f"{stem}[{self.grouping.name}: {earlier.name}, {self.name}]"


@dataclass(frozen=True)
class GroupTerm(Term):
    """All of a model's random effects. Those of an unknown group, or of none, are 0."""

    groupings: list[Grouping]
    #: Each factor's number of levels.
    levels: list[int]

    @cached_property
    def effects(self) -> list[Effect]:
        found: list[Effect] = []
        for factor, own in enumerate(self.groupings):
            first = len(found)
            for at, name in enumerate(own.effects):
                partners = [
                    first + other for other in range(at) if own.teams[other] == own.teams[at]
                ]
                found.append(Effect(factor, own, name, partners))
        return found

    @cached_property
    def factor(self) -> Array:
        return np.array([effect.factor for effect in self.effects])

    def multipliers(self, x: Array) -> Array:
        """(rows, effects)."""
        return np.hstack([own.multipliers(x) for own in self.groupings])

    def placed(self, subjects: Subjects) -> tuple[Array, Array]:
        """Each subject's level and multiplier for each effect, the latter 0 if that is unknown."""
        if subjects.group is None:
            codes = np.full((len(subjects), len(self.effects)), UNKNOWN)
        else:
            codes = subjects.group[:, self.factor]
        return codes.clip(0), self.multipliers(subjects.x) * (codes != UNKNOWN)

    @abstractmethod
    def root(self, theta: Array, places: Mapping[str, slice]) -> Array:
        """For each draw, a triangular L for which L L' is the covariance of the effects."""


def group_term(terms: Sequence[Term]) -> GroupTerm | None:
    return next((term for term in terms if isinstance(term, GroupTerm)), None)


def multiplier_sizes(data: Observations) -> Array:
    """For each effect, the SD of the covariate that it multiplies; or 1, for an intercept."""
    places = np.concatenate([own.places for own in data.groupings])
    values = np.hstack([own.multipliers(data.rows.x) for own in data.groupings])
    centred = values - data.rows.weight @ values / data.rows.count
    return np.where(places == ONE, 1.0, np.sqrt(data.rows.weight @ centred**2 / data.rows.count))


@record("correlated_spread", "follows")
@dataclass(frozen=True)
class Correlated(Spread):
    """A block's law given the earlier ones, with which it is jointly normal.

    The scales are all these blocks' SDs, and then their partial correlations r, row by row of the
    lower triangle, each as the probability (1 + r) / 2.
    """

    follows: tuple[str, ...] = ()

    def prefixed(self, prefix: str) -> "Correlated":
        return Correlated(tuple(prefix + name for name in self.follows))

    def rows(self, ops: Ops, logs: Any) -> Iterator[list[Any]]:
        """Those of the covariance's Cholesky factor."""
        at = len(self.follows) + 1
        for row in range(len(self.follows) + 1):
            left, found = ops.xp.exp(logs[..., row, None]), []
            for _ in range(row):
                angle, at = logs[..., at, None] / 2, at + 1
                found.append(left * ops.xp.tanh(angle))
                left = left / ops.xp.cosh(angle)
            yield [*found, left]

    def log_sd(self, ops: Ops, logs: Any) -> Any:
        *_, own = self.rows(ops, logs)
        return ops.xp.log(own[-1])

    def mean(self, ops: Ops, logs: Any, earlier: list[Any]) -> Any:
        *before, own = self.rows(ops, logs)
        standard: list[Any] = []
        for row, values in zip(before, earlier, strict=True):
            explained = sum(a * b for a, b in zip(row, standard, strict=False))
            standard.append((values - explained) / row[-1])
        return sum(a * b for a, b in zip(own, standard, strict=False))


@record("sampled_effects", "groupings", "levels")
@dataclass(frozen=True)
class SampledEffects(GroupTerm):
    """Each effect is a block of theta, with a value for each level."""

    @classmethod
    def of(cls, data: Observations) -> "SampledEffects":
        found = cls(data.groupings, list(map(len, data.group_tables)))
        if (count := sum(found.sizes.values())) > MAX_SAMPLED:
            raise DataError(
                f"The groups have {count:,} random effects in all, and sample() takes up to "
                f"{MAX_SAMPLED:,}. fit() takes any number."
            )
        return found

    @classmethod
    def intercepts(cls, levels: int) -> "SampledEffects":
        return cls([Grouping(("group",), (INTERCEPT,), (ONE,), (0,), is_frailty=True)], [levels])

    @property
    def sizes(self) -> Sizes:
        return {effect.block: self.levels[effect.factor] for effect in self.effects}

    def design(self, subjects: Subjects) -> tuple[Array, Array]:
        return self.placed(subjects)

    def value(self, ops: Ops, read: Read, design: tuple[Array, Array]) -> Any:
        first, *others = (
            ops.take(read(block), codes) * multipliers
            for block, codes, multipliers in zip(self.sizes, design[0].T, design[1].T, strict=True)
        )
        return sum(others, first)

    def _scales(self, at: int) -> list[str]:
        """Those of one effect's law, as ``Correlated`` reads them."""
        team = [self.effects[own] for own in (*self.effects[at].partners, at)]
        pairs = [
            own.pair("concordance", other) for row, own in enumerate(team) for other in team[:row]
        ]
        return [*(own.sd for own in team), *pairs]

    def _law(self, at: int) -> Correlated:
        return Correlated(tuple(self.effects[own].block for own in self.effects[at].partners))

    def blocks(self, data: Observations, priors: PriorChoices) -> list[Random]:
        """By default, a slope moves eta about half as much as an intercept, in a step of one SD."""
        defaults = {}
        for effect, size in zip(self.effects, multiplier_sizes(data), strict=True):
            sigma = 1 if effect.name == INTERCEPT else 0.5 / size
            defaults[effect.sd] = Prior("HalfNormal", sigma=sigma)
            teams = effect.grouping.teams
            members = teams.count(teams[effect.grouping.effects.index(effect.name)])
            for column, partner in enumerate(effect.partners):
                shape = LKJ + (members - 2 - column) / 2
                name = effect.pair("concordance", self.effects[partner])
                defaults[name] = Prior("Beta", alpha=shape, beta=shape)
        scales = {name: Fixed(name, [priors.get(name, own)]) for name, own in defaults.items()}
        return [
            Random(
                effect.block,
                self.levels[effect.factor],
                [scales[name] for name in self._scales(at)],
                spread=self._law(at) if effect.partners else None,
                names=_coordinates(data.group_labels[effect.factor]),
            )
            for at, effect in enumerate(self.effects)
        ]

    def root(self, theta: Array, places: Mapping[str, slice]) -> Array:
        found = np.zeros((len(theta), len(self.effects), len(self.effects)))
        for at, effect in enumerate(self.effects):
            logs = theta[:, [places[name].start for name in self._scales(at)]]
            *_, row = self._law(at).rows(ARRAYS, logs)
            found[:, at, [*effect.partners, at]] = np.hstack(row)
        return found


@record("part_effects", "groupings", "levels", "columns")
@dataclass(frozen=True)
class PartEffects(SampledEffects):
    """Those of one of several predictors, whose factors are these ``columns`` of the data's."""

    columns: list[int]

    def placed(self, subjects: Subjects) -> tuple[Array, Array]:
        """Any negative level is unknown."""
        group = None if subjects.group is None else subjects.group[:, self.columns].clip(UNKNOWN)
        return super().placed(Subjects(subjects.x, subjects.stratum, group))


def _coordinates(levels: list[Any]) -> list[Any]:
    plain = len({type(level) for level in levels}) == 1 and isinstance(levels[0], int | float)
    return levels if plain else [*map(str, levels)]
