"""A shared frailty: a normal random intercept for each group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Subjects
from bayes_ic.errors import DataError
from bayes_ic.numerics.matrices import Indicators, Matrix
from bayes_ic.parameters.blocks import Sizes
from bayes_ic.parameters.declarations import Fixed, Random
from bayes_ic.parameters.priors import Prior, PriorChoices
from bayes_ic.records import record
from bayes_ic.terms.term import Term

EFFECTS, SD = "frailty", "frailty_sd"
#: The samplers' algebra is dense in the groups.
MAX_GROUPS = 1000


@record("random_intercept", "groups")
@dataclass(frozen=True)
class RandomIntercept(Term):
    groups: int

    @classmethod
    def of(cls, data: Observations) -> "RandomIntercept":
        if (count := len(data.levels("frailty"))) > MAX_GROUPS:
            raise DataError(
                f"frailty={data.roles.frailty!r} has {count:,} levels; the limit is "
                f"{MAX_GROUPS:,}. For more, use cluster= with fit()."
            )
        return cls(count)

    @property
    def sizes(self) -> Sizes:
        return {EFFECTS: self.groups}

    def design(self, subjects: Subjects) -> Matrix:
        """Subjects without a group are those of a typical one, whose effect is 0."""
        if subjects.group is None:
            return np.zeros((len(subjects), self.groups))
        return Indicators(subjects.group[:, 0].clip(0), self.groups)

    def block(self, priors: PriorChoices, levels: list[Any]) -> Random:
        spread = Fixed(SD, [priors.get(SD, Prior("HalfNormal", sigma=1))])
        plain = len({type(level) for level in levels}) == 1 and isinstance(levels[0], int | float)
        return Random(
            EFFECTS, self.groups, [spread], names=levels if plain else [*map(str, levels)]
        )
