"""Tests that can err, independently of each other given the event time.

A subject's tests cut time into cells. The likelihood is the sum, over those, of the chance of an
event in the cell times the chance of the results if it was there.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.outcomes.cells import Cells
from bayes_ic.outcomes.outcome import Reader, Reading, constant
from bayes_ic.records import record


def _either_side(cells: Cells, rows: Rows, reader: Reader, weights: Reading) -> Reading:
    """``log_sum`` where each row has one test, so that the hazard need be read at one time only."""
    assert rows.tests is not None
    (rise,) = reader.rises(rows.without_sightings(), rows.entry, rows.tests[:, 0])
    sides = [constant(1.0 * side(cells.high)) for side in (np.isfinite, np.isinf)]

    def total(at: Any) -> Any:
        ops, xp = at.ops, at.ops.xp
        before, after = (ops.sum_by(at(weights) * at(own), cells.owner, len(rows)) for own in sides)
        return xp.log(after * xp.exp(-at(rise)) - before * xp.expm1(-at(rise)))

    return total


@record("imperfect_tests", "rates", "unknown", "validation", "subjects")
@dataclass(frozen=True)
class ImperfectTests:
    #: The sensitivity and the specificity: their values, or typical ones if they are unknown.
    rates: dict[str, float]
    #: Those whose log odds are parameters.
    unknown: tuple[str, ...] = ()
    #: For a fit, the right and the wrong results of a validation study, which a prior stands for.
    validation: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: That study's log-likelihood is shared out among this many subjects.
    subjects: float = 1.0

    def tallied(self, rows: Rows) -> tuple[Cells, Array, dict[str, Array]]:
        """The cells, with weights of at most 1 at ``rates``; and each row's log factor on those.

        Last come each cell's right and wrong results, by the rate that they speak of.
        """
        assert rows.tests is not None and rows.results is not None
        edges = np.column_stack([rows.entry, rows.tests, np.full(len(rows), np.inf)])
        positive = rows.results * 1.0
        both = np.stack([np.isfinite(rows.tests) - positive, positive], axis=-1)
        before = np.pad(both.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
        counts = {"sensitivity": (before[:, -1:] - before)[..., ::-1], "specificity": before}
        logs = sum(
            special.xlogy(counts[name], [rate, 1 - rate]).sum(axis=-1)
            for name, rate in self.rates.items()
        )
        logs = np.where(edges[:, 1:] > edges[:, :-1], logs, -np.inf)
        owner, place = np.nonzero(logs > -np.inf)
        top = logs.max(axis=1)
        weight = np.exp(logs[owner, place] - top[owner])
        cells = Cells(owner, edges[owner, place], edges[owner, place + 1], weight)
        return cells, top, {name: counts[name][owner, place] for name in self.unknown}

    def cells(self, rows: Rows, logits: dict[str, float]) -> Cells:
        """With weights in proportion to the chance of the results, at these unknown rates."""
        rates = {name: float(special.expit(logit)) for name, logit in logits.items()}
        return ImperfectTests(self.rates | rates).tallied(rows)[0]

    def log_likelihood(self, rows: Rows, reader: Reader) -> Reading:
        cells, top, counts = self.tallied(rows)
        typical, factor = constant(cells.weight), constant(top)
        moves = [self._moved(reader, name, own, self.rates[name]) for name, own in counts.items()]
        each = np.ones((len(rows), 1)) / self.subjects
        studies = [
            self._moved(reader, name, each * own, own[0] / sum(own))
            for name, own in self.validation.items()
        ]

        def weights(at: Any) -> Any:
            return at(typical) * at.ops.xp.exp(sum(map(at, moves))) if moves else at(typical)

        once = rows.tests is not None and rows.tests.shape[1] == 1
        total = (_either_side if once else Cells.log_sum)(cells, rows, reader, weights)
        return lambda at: sum(map(at, studies), at(total) + at(factor))

    @staticmethod
    def _moved(reader: Reader, name: str, counts: Array, rate: float) -> Reading:
        """The log chance of some right and wrong results, less what it is at ``rate``."""
        logit, there = reader.parameters(name), constant(counts @ np.log([rate, 1 - rate]))

        def moved(at: Any) -> Any:
            ops = at.ops
            right, wrong = ops.softplus(-at(logit)), ops.softplus(at(logit))
            return -ops.dot(counts[:, :1], right) - ops.dot(counts[:, 1:], wrong) - at(there)

        return moved

    def information(self, name: str, logit: float) -> float:
        """What the validation study says of one rate's log odds."""
        return float(sum(self.validation[name]) * special.expit(logit) * special.expit(-logit))
