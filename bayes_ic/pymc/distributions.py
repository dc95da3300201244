"""The observed variable for any PyMC distribution, with one member for each row of the data."""

import itertools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.engine.observed import observed_intervals
from bayes_ic.errors import DataError
from bayes_ic.inference.graph_ops import GRAPH
from bayes_ic.outcomes.interval import IntervalOutcome
from bayes_ic.outcomes.outcome import MAIN, Outcome, Reader, Reading, constant


def row_of(subjects: Subjects) -> Array:
    assert subjects.group is not None
    return subjects.group[:, 0]


def _copies(row: Array) -> Array:
    """How many times each row has come before."""
    order, found = np.argsort(row, kind="stable"), np.empty(len(row), dtype=np.intp)
    found[order] = np.arange(len(row)) - np.searchsorted(row[order], row[order])
    return found


def observed_distribution(
    name: str,
    dims: tuple[str, str],
    subjects: Rows,
    law: Any,
    outcome: Outcome,
    given: dict[str, Any],
) -> Any:
    """``given`` holds the log odds that the outcome reads: by row, or of an error rate."""
    row, reader = row_of(subjects), _DistributionReader(law, given)
    parts = [own for own in outcome.contributions(subjects, reader) if len(own.index)]
    each = [own.formula(GRAPH, *map(_Graph(), own.readings)) for own in parts]
    own_terms = pt.concatenate(each)[np.argsort(np.concatenate([own.index for own in parts]))]

    def terms(rows: Rows, known: Any, times: Any) -> Any:
        if not np.array_equal([rows.left, rows.right], [subjects.left, subjects.right]):
            raise DataError(f"{name!r} is built for its own intervals. Build the model on the new.")
        return known

    def simulate(rng: np.random.Generator, known: Array, drawn: Array) -> Array:
        if not isinstance(outcome, IntervalOutcome):
            raise DataError(
                f"{name!r} has no predictive draws: a .dist() gives them for plain intervals only. "
                "Use a baseline's law, or draw from the distribution itself."
            )
        return drawn

    copy = _copies(row)
    times = change_dist_size(law, (copy.max() + 1,), expand=True)
    if subjects.entry.any():
        lower = np.full(law.type.shape, -np.inf)
        lower[row] = np.where(subjects.entry > 0, np.nextafter(subjects.entry, np.inf), -np.inf)
        lower = lower if "float" in law.dtype else np.ceil(lower)
        times = pm.Truncated.dist(law, lower, None, size=(copy.max() + 1, len(lower)))
    vectors = [own_terms, times[copy, row].astype("float64")]
    return observed_intervals(name, dims, subjects, vectors, terms, simulate)


class _Graph:
    """Takes readings as tensors."""

    ops = GRAPH

    def __call__(self, reading: Reading) -> Any:
        return reading(self)


class _DistributionReader(Reader):
    def __init__(self, law: Any, given: dict[str, Any]) -> None:
        self._law, self._given = law, given

    def _at(self, function: Any, rows: Rows, times: Array) -> Any:
        """The other members are read at a time that is known to be sound, and left out."""
        place, sound = (_copies(row_of(rows)), row_of(rows)), times[times > 0].max()
        every = np.full((place[0].max() + 1, *self._law.type.shape), sound)
        every[place] = np.where(times > 0, times, sound)
        return function(self._law, every)[place] * (times > 0)

    def _total(self, rows: Rows, times: Array) -> Any:
        return -self._at(pm.logccdf, rows, times) if times.any() else pt.zeros(len(times))

    def rises(self, rows: Rows, *ends: Array, part: str = MAIN) -> list[Reading]:
        totals = [self._total(rows, times) for times in ends]
        return [constant(high - low) for low, high in itertools.pairwise(totals)]

    def log_hazard(self, rows: Rows, times: Array, part: str = MAIN) -> Reading:
        return lambda at: self._at(pm.logp, rows, times) + self._total(rows, times)

    def jumps(self, part: str = MAIN) -> None:
        return None

    def kinks(self, part: str = MAIN) -> Array:
        return np.empty(0)

    def predictor(self, rows: Subjects, part: str) -> Reading:
        return constant(self._given[part][row_of(rows)])

    def parameters(self, *blocks: str) -> Reading:
        (block,) = blocks
        return constant(self._given[block])
