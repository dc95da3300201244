"""A weighted sum of the chances of some intervals, for each row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.outcomes.outcome import Reader, Reading, constant


@dataclass(frozen=True)
class Cells:
    """Each is (low, high] in the row at ``owner``. ``high`` may be inf."""

    owner: Array
    low: Array
    high: Array
    weight: Array

    @classmethod
    def one_each(cls, low: Array, high: Array) -> Self:
        return cls(np.arange(len(low)), low, high, np.ones(len(low)))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(own).values() for own in parts), strict=True)))

    def where(self, mask: Array) -> Self:
        return type(self)(*(own[mask] for own in vars(self).values()))

    def of_rows(self, index: Array) -> Self:
        """The same cells, if their rows are those at ``index`` of some more."""
        return replace(self, owner=index[self.owner])

    def chances(self, rows: Rows, reader: Reader) -> Reading:
        """The chance of each cell, among those who are free of the event on entry."""
        each, is_open = rows.without_sightings().take(self.owner), np.isinf(self.high)
        high = np.where(is_open, self.low, self.high)
        survived, rise = reader.rises(each, each.entry, self.low, high)
        opens = 1.0 * is_open
        return lambda at: at.ops.xp.exp(-at(survived)) * (opens - at.ops.xp.expm1(-at(rise)))

    def log_sum(self, rows: Rows, reader: Reader, weight: Reading | None = None) -> Reading:
        """``weight`` takes the place of the cells' own, where that depends on parameters."""
        chances, weights = self.chances(rows, reader), weight or constant(self.weight)
        return lambda at: at.ops.xp.log(
            at.ops.sum_by(at(chances) * at(weights), self.owner, len(rows))
        )
