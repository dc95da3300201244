"""One event, in a study with cure, prevalence, truncation, an uncertain origin or imperfect tests.

The population sets the law of the event time. A row's likelihood is then a weighted sum of the
chances of some intervals, over that of the windows in which it would have been in the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.numerics.ops import Ops
from bayes_ic.outcomes.cells import Cells
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.origin import UncertainOrigin
from bayes_ic.outcomes.outcome import Contribution, Outcome, Reader
from bayes_ic.outcomes.population import BEFORE, Population, PopulationReader
from bayes_ic.outcomes.testing import ImperfectTests
from bayes_ic.parameters.blocks import Sizes
from bayes_ic.records import record


def _ratio(ops: Ops, seen: Any, possible: Any = 0.0) -> Any:
    return seen - possible


def _truncated(own: Contribution, ops: Ops, chance: Any, *readings: Any) -> Any:
    return own.formula(ops, *readings) - ops.xp.log(chance)


@record("study_outcome", "population", "origin", "tests", "intervals")
@dataclass(frozen=True)
class StudyOutcome(Outcome):
    population: Population = field(default_factory=Population)
    origin: UncertainOrigin | None = None
    tests: ImperfectTests | None = None
    #: For the rows that are plain intervals.
    intervals: IntervalOutcome = field(default_factory=IntervalOutcome)

    @property
    def sizes(self) -> Sizes:
        return {} if self.tests is None else dict.fromkeys(self.tests.unknown, 1)

    @property
    def sums(self) -> bool:
        return self.origin is not None or self.tests is not None

    def points(self, rows: Rows) -> int:
        return 10 if self.origin else 1 if rows.tests is None else rows.tests.shape[1]

    def from_before(self, rows: Rows) -> Rows:
        """Where prevalent cases are in the data, being in it does not mean event-free at 0."""
        if rows.maybe_prevalent is None:
            return rows
        left = np.where(rows.maybe_prevalent, BEFORE, rows.left)
        return replace(rows, left=left, entry=np.where(rows.entry == 0, BEFORE, rows.entry))

    def _opened(self, stratum: Array, ends: Array) -> Array:
        """A cutoff at or beyond the law's end hides nothing.

        Truncated data hardly show what share of a flexible law lies beyond them. This settles it
        near 0, as a penalty would, and predictions leave that share out.
        """
        return np.where(self.population.ended(stratum, ends), np.inf, ends)

    def _closed(self, cells: Cells, rows: Rows) -> Cells:
        stratum = rows.stratum[cells.owner]
        opened = replace(cells, high=self._opened(stratum, cells.high))
        return opened.where(np.isfinite(self._opened(stratum, cells.low)))

    def contributions(self, rows: Rows, reader: Reader) -> Iterator[Contribution]:
        rows, reader = self.from_before(rows), PopulationReader(reader, self.population)
        if self.tests is not None:
            total = self.tests.log_likelihood(rows, reader)
            yield Contribution(np.arange(len(rows)), _ratio, [total])
            return
        index = np.arange(len(rows))
        if self.origin is not None and rows.window is not None:
            wide, own = rows.where(rows.window[:, 0] > 0)
            sums = [self.origin.cells(own)]
            if rows.cutoff is not None:
                sums.append(self._closed(self.origin.windows(own), own))
            elif rows.window[:, 2].any():
                sums.append(self.origin.windows(own))
            yield Contribution(wide, _ratio, [cells.log_sum(own, reader) for cells in sums])
            index, rows = rows.where(rows.window[:, 0] == 0)
        for plain in self._of_intervals(rows, reader):
            yield replace(plain, index=index[plain.index])

    def _of_intervals(self, rows: Rows, reader: Reader) -> Iterator[Contribution]:
        if rows.cutoff is None:
            yield from self.intervals.contributions(rows, reader)
            return
        cutoff = self._opened(rows.stratum, rows.cutoff)
        for plain in self.intervals.contributions(rows, reader):
            own = Cells.one_each(rows.entry[plain.index], cutoff[plain.index])
            chance = own.chances(rows.take(plain.index), reader)
            yield Contribution(plain.index, partial(_truncated, plain), [chance, *plain.readings])

    def cells(self, rows: Rows, logits: dict[str, float]) -> Cells:
        """Where each row's event may lie. ``logits`` are those of any unknown error rates."""
        rows = self.from_before(rows)
        if self.tests is not None:
            return self.tests.cells(rows, logits)
        return self._with_origins(Cells.one_each(rows.left, rows.right), rows, seen=True)

    def windows(self, rows: Rows) -> Cells:
        """Where it may lie, given only that the row is in the data."""
        rows = self.from_before(rows)
        cutoff = np.full(len(rows), np.inf) if rows.cutoff is None else rows.cutoff
        return self._with_origins(Cells.one_each(rows.entry, cutoff), rows, seen=False)

    def _with_origins(self, plain: Cells, rows: Rows, seen: bool) -> Cells:
        if self.origin is None or rows.window is None:
            return plain
        wide, own = rows.where(rows.window[:, 0] > 0)
        cells = self.origin.cells(own) if seen else self.origin.windows(own)
        return Cells.joined([plain.where(rows.window[:, 0] == 0), cells.of_rows(wide)])
