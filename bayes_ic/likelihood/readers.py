"""How an outcome's readings are computed: each on its own, or pooled into one graph."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.likelihood.episodes import Episodes, with_panels
from bayes_ic.likelihood.regression import Regression, within
from bayes_ic.numerics.ops import Ops
from bayes_ic.outcomes.outcome import MAIN, Contribution, Reader, Reading
from bayes_ic.parameters.blocks import Read


class Evaluation:
    """The parameters at which readings are taken, and what has been computed from them."""

    def __init__(self, regression: Regression, ops: Ops, read: Read) -> None:
        self.ops, self.read, self._regression = ops, read, regression
        self._known: dict[Hashable, Any] = {}

    def __call__(self, reading: Reading) -> Any:
        if reading not in self._known:
            self._known[reading] = reading(self)
        return self._known[reading]

    def tables(self, part: str) -> Any:
        if part not in self._known:
            hazard = self._regression.hazard_of(part)
            self._known[part] = hazard.tables(self.ops, within(part, self.read))
        return self._known[part]

    def terms(self, contribution: Contribution) -> Any:
        return contribution.formula(self.ops, *map(self, contribution.readings))


class _PathReader(Reader):
    """Turns paths into episodes, so that subclasses meet only covariates that are fixed."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression

    @abstractmethod
    def _rises(self, who: Subjects, ends: Sequence[Array], part: str) -> list[Reading]: ...

    @abstractmethod
    def _log_hazard(self, who: Subjects, times: Array, part: str) -> Reading: ...

    def jumps(self, part: str = MAIN) -> Array | None:
        return self._regression.hazard_of(part).jumps

    def kinks(self, part: str = MAIN) -> Array:
        return self._regression.hazard_of(part).kinks

    def parameters(self, *blocks: str) -> Reading:
        return lambda at: at.read(*blocks)

    def baseline(self, stratum: Array, times: Array, part: str, log: bool = False) -> Reading:
        hazard, started = self._regression.hazard_of(part), times > 0
        who = Subjects(np.empty((len(times), 0)), stratum)
        located = hazard.locate(who, np.where(started, times, times.max(initial=0.0) or 1.0))

        def reading(at: Evaluation) -> Any:
            arguments = at.ops, at.tables(part), 0.0, located
            if log:
                return hazard.log_hazard(*arguments)
            return hazard.cumulative(*arguments) * (1.0 * started)

        return reading

    def predictor(self, rows: Subjects, part: str) -> Reading:
        own = self._regression.parts[part]
        designs = own.designs(rows)
        return lambda at: own.predictor(at.ops, within(part, at.read), designs)

    def log_hazard(self, rows: Rows, times: Array, part: str = MAIN) -> Reading:
        return self._log_hazard(rows.at(times), times, part)

    def rises(self, rows: Rows, *ends: Array, part: str = MAIN) -> list[Reading]:
        if rows.paths is None:
            return self._rises(rows, ends, part)
        rows = with_panels(rows, self.kinks(part))
        return [
            self._along(Episodes.of(rows, low, high), len(rows), part)
            for low, high in itertools.pairwise(ends)
        ]

    def _along(self, episodes: Episodes, count: int, part: str) -> Reading:
        flat, nodes = episodes.where(episodes.weight == 0), episodes.where(episodes.weight > 0)
        (rise,) = self._rises(flat.who, (flat.start, flat.stop), part)
        height = self._log_hazard(nodes.who, nodes.start, part) if len(nodes.owner) else None

        def total(at: Evaluation) -> Any:
            ops = at.ops
            found = ops.sum_by(at(rise), flat.owner, count)
            if height is None:
                return found
            areas = ops.xp.exp(at(height)) * nodes.weight
            return found + ops.sum_by(areas, nodes.owner, count)

        return total


class DirectReader(_PathReader):
    """For arrays and Jets, whose values must stay side by side with their rows."""

    def _rises(self, who: Subjects, ends: Sequence[Array], part: str) -> list[Reading]:
        if not len(who):
            return [lambda at: 0.0] * (len(ends) - 1)
        every = self._prepared(self._regression.hazard_of(part).rises(who, ends), who, part)
        return [_item(every, place) for place in range(len(ends) - 1)]

    def _log_hazard(self, who: Subjects, times: Array, part: str) -> Reading:
        if not len(who):
            return lambda at: 0.0
        return self._prepared(self._regression.hazard_of(part).log_hazards(who, times), who, part)

    def _prepared(self, curve: Callable[..., Any], who: Subjects, part: str) -> Reading:
        eta = self.predictor(who, part)
        return lambda at: curve(at.ops, at.tables(part), at(eta))


def _item(readings: Reading, place: int) -> Reading:
    return lambda at: at(readings)[place]


class PooledReader(_PathReader):
    """For graphs, which take long to compile. Each curve is built once, for all its points."""

    def __init__(self, regression: Regression) -> None:
        super().__init__(regression)
        self._pools: dict[tuple[str, bool], _Pool] = {}

    def _points(self, who: Subjects, times: Array, part: str, log: bool) -> Reading:
        if (part, log) not in self._pools:
            self._pools[part, log] = _Pool(self, self._regression, part, log)
        pool = self._pools[part, log]
        index = pool.add(who, times)
        return lambda at: at.ops.take(at(pool), index)

    def _rises(self, who: Subjects, ends: Sequence[Array], part: str) -> list[Reading]:
        totals = [self._points(who, times, part, log=False) for times in ends]
        return [_difference(*pair) for pair in itertools.pairwise(totals)]

    def _log_hazard(self, who: Subjects, times: Array, part: str) -> Reading:
        return self._points(who, times, part, log=True)


def _difference(low: Reading, high: Reading) -> Reading:
    return lambda at: at(high) - at(low)


class _Pool:
    """A reading of H, or of log h, at all the points that were added, after a first value of 0."""

    def __init__(self, reader: _PathReader, regression: Regression, part: str, log: bool) -> None:
        self._reader, self._hazard, self._part = reader, regression.hazard_of(part), part
        self._log = log
        self._subjects: list[Subjects] = []
        self._times: list[Array] = []

    def add(self, who: Subjects, times: Array) -> Array:
        """Return where these points' values will be. H is 0 at the origin, so is not computed."""
        needed = (times > self._hazard.origin) | self._log
        index = np.where(needed, sum(map(len, self._times)) + np.cumsum(needed), 0)
        self._subjects.append(who.take(np.flatnonzero(needed)))
        self._times.append(times[needed])
        return index

    def __call__(self, at: Evaluation) -> Any:
        hazard, ops, who = self._hazard, at.ops, Subjects.joined(self._subjects)
        located = hazard.locate(who, np.concatenate(self._times))
        eta = at(self._reader.predictor(who, self._part))
        curve = hazard.log_hazard if self._log else hazard.cumulative
        values = curve(ops, at.tables(self._part), eta, located)
        return ops.xp.concatenate([ops.xp.zeros(1), values])
