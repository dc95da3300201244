"""The rows of a table that are on their way through the validation."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns


@dataclass(frozen=True)
class Kept:
    """The complete rows: their cleaned columns, their positions in the input, and their times."""

    frame: pd.DataFrame
    position: Array
    left: Array
    right: Array
    entry: Array
    weight: Array
    #: Further arrays by row. Those that are left at the end are fields of ``Rows``.
    more: dict[str, Array] = field(default_factory=dict)

    def take(self, index: Array) -> "Kept":
        frame = self.frame.iloc[index]
        frame = frame.apply(columns.without_unused_levels) if len(frame.columns) else frame
        position, left, right, entry, weight = (
            part[index] for part in (self.position, self.left, self.right, self.entry, self.weight)
        )
        more = {name: own[index] for name, own in self.more.items()}
        return Kept(frame, position, left, right, entry, weight, more)

    def having(self, **more: Array) -> "Kept":
        return replace(self, more=self.more | more)

    def without(self, *names: str) -> "Kept":
        return replace(self, more={key: own for key, own in self.more.items() if key not in names})

    @property
    def times(self) -> Array:
        """Every distinct finite time, in order."""
        tests = self.more.get("tests", self.more.get("visits", np.empty(0))).ravel()
        found = np.unique(np.concatenate([self.entry, self.left, self.right, tests]))
        return np.asarray(found[np.isfinite(found)])

    def codes(self, name: str | None) -> Array | None:
        if name is None:
            return None
        return np.asarray(columns.categories(self.frame[name]).cat.codes, dtype=np.intp)
