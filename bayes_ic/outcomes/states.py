"""Several events: a Markov process, seen at visits.

A subject's likelihood is a product of matrices. Between visits they hold the chances of moving. A
state that is seen to begin adds the rates into it, and each visit adds the chances of what was seen
in each true state.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.data.path_arrays import ragged
from bayes_ic.data.rows import Rows, Subjects
from bayes_ic.data.states import ENTERED, WAYS, States
from bayes_ic.numerics.chains import Chain
from bayes_ic.numerics.ops import Ops
from bayes_ic.outcomes.mesh import Stretches, lean
from bayes_ic.outcomes.observer import START, Observer
from bayes_ic.outcomes.outcome import Contribution, Outcome, Reader, Reading, constant
from bayes_ic.parameters.blocks import Sizes
from bayes_ic.records import record


@dataclass(frozen=True)
class SeveralEvents(Outcome):
    """Each transition's rate is its baseline times exp of the predictors that act on it."""

    states: States
    #: The first entry and the last visit.
    span: tuple[float, float]
    #: How many panels a quadrature has; 0 if the rates only move in steps, and so need none.
    fineness: int

    @property
    def sums(self) -> bool:
        return True

    @abstractmethod
    def contributions(self, rows: Rows, reader: Reader) -> Iterator[Contribution]: ...

    def jumps(self, reader: Reader, names: list[str]) -> Array:
        each = (reader.jumps(name) for name in names)
        return np.unique(np.concatenate([[], *(own for own in each if own is not None)]))

    def risks(self, who: Subjects, reader: Reader) -> dict[str, Reading]:
        """By transition, the factor on these subjects' baseline."""
        etas = {name: reader.predictor(who, name) for name in self.states.predictors}

        def risk(name: str) -> Reading:
            first, *others = (etas[own] for own in self.states.acting_on(name))

            def reading(at: Any) -> Any:
                eta = sum(map(at, others), at(first))
                return 1.0 if isinstance(eta, float) else at.ops.xp.exp(eta)

            return reading

        return {name: risk(name) for name in self.states.transitions}


def picked(reading: Reading, index: Array) -> Reading:
    """A reading's values at these places. A plain number is the same at all."""

    def values(at: Any) -> Any:
        whole = at(reading)
        return whole if isinstance(whole, float) else at.ops.gather(whole, index)

    return values


def baselines(reader: Reader, stratum: Array, times: Array) -> Callable[[str], list[Reading]]:
    """For any transition, H at each row of times. It is computed once at each distinct point."""
    distinct, place = np.unique(times, return_inverse=True)
    points, place = np.unique(stratum * len(distinct) + place, return_inverse=True)
    strata, place = points // max(len(distinct), 1), place.reshape(times.shape)

    def read(name: str) -> list[Reading]:
        whole = reader.baseline(strata, distinct[points % max(len(distinct), 1)], name)
        return [picked(whole, own) for own in place]

    return read


@dataclass(frozen=True)
class _Visits:
    """Those of some rows, in order."""

    row: Array
    time: Array
    code: Array
    #: Those that follow another.
    later: Array

    @classmethod
    def of(cls, rows: Rows) -> "_Visits":
        real = np.isfinite(cast(Array, rows.visits))
        row, place = np.nonzero(real)
        times, codes = cast(Array, rows.visits)[real], cast(Array, rows.seen)[real]
        return cls(row, times, codes, np.flatnonzero(place))


@dataclass(frozen=True)
class _Spells:
    """The stretches in which some rows' covariates are fixed."""

    rows: Rows

    @cached_property
    def _paths(self) -> Any:
        return self.rows.paths and self.rows.paths.take(cast(Array, self.rows.path))

    @property
    def subjects(self) -> Subjects:
        plain = Subjects(self.rows.x, self.rows.stratum, self.rows.group)
        if self._paths is None:
            return plain
        return plain.holding(ragged(np.diff(self._paths.first))[0], self._paths.x)

    def at(self, row: Array, time: Array) -> Array:
        return row if self._paths is None else self._paths.piece_at(row, time)

    def between(self, row: Array, start: Array, stop: Array) -> Stretches:
        if self._paths is None:
            owner = np.flatnonzero(stop > start)
            return Stretches(owner, start[owner], stop[owner])
        owner, _, start, stop = self._paths.pieces(row, start, stop)
        return Stretches(owner, start, stop)


@record("markov_outcome", "states", "span", "fineness", "forecasts")
@dataclass(frozen=True)
class MarkovOutcome(SeveralEvents):
    #: Whether exact states can be entered unseen, as they can after follow-up has ended.
    forecasts: bool = False

    @property
    def sizes(self) -> Sizes:
        return dict.fromkeys(Observer(self.states).unknown, 1)

    def points(self, rows: Rows) -> int:
        return 2 * cast(Array, rows.visits).shape[1] + self.fineness // 4

    def contributions(self, rows: Rows, reader: Reader) -> Iterator[Contribution]:
        visits, spells, states = _Visits.of(rows), _Spells(rows), self.states
        risks = self.risks(spells.subjects, reader)
        before, flows = self._flows(visits, spells, risks, reader)
        entered = np.flatnonzero(visits.code % WAYS == ENTERED)
        into = states.allowed[np.unique(visits.code[entered])].any(axis=0)[states.moves[:, 1]]
        row, time = visits.row[entered], visits.time[entered]
        rates = [
            _rate(
                reader.baseline(rows.stratum[row], time, name, log=True),
                picked(risk, spells.at(row, time)),
            )
            for (name, risk), is_used in zip(risks.items(), into, strict=True)
            if is_used
        ]
        every = np.arange(len(visits.row))
        starts = np.setdiff1d(every, visits.later) if states.initial else every[:0]
        looks = np.append(every, starts)
        codes = np.append(visits.code, np.full(len(starts), START))[
            np.argsort(looks, kind="stable")
        ]
        chances = Observer(states).chances(codes, reader)

        # Each visit has the flows since the one before, then any entry into a state, then a look.
        visit = np.concatenate([before, entered, looks])
        order = np.argsort(visit, kind="stable")
        kind = np.repeat(np.arange(3), [len(before), len(entered), len(looks)])[order]
        moves, count = self._moves()
        diagonal = np.arange(len(states.names)).repeat(2).reshape(-1, 2)
        chain = Chain(count, [moves, states.moves[into], diagonal], visits.row[visit[order]], kind)

        def formula(ops: Ops, *inputs: Any) -> Any:
            return ops.chained(chain, list(inputs))

        yield Contribution(np.arange(len(rows)), formula, [*flows, *rates, *chances])

    def _moves(self) -> tuple[Array, int]:
        """And the count of states. Whoever entered an exact one unseen is lost, to one more."""
        states, count = self.states, len(self.states.names)
        lost = np.isin(states.moves[:, 1], states.exact) & ~states.absorbing[states.moves[:, 1]]
        if self.forecasts or not lost.any():
            return states.moves, count
        return np.where(lost[:, None] & [False, True], count, states.moves), count + 1

    def _has_choice(self, visits: _Visits) -> Array:
        """For each gap, whether the order of the events in it matters."""
        states, after = self.states, visits.code[visits.later]
        ends = states.allowed[after]
        ends = np.where((after % WAYS == ENTERED)[:, None], ends @ states.adjacent.T, ends)
        passed = (states.allowed[visits.code[visits.later - 1]] @ states.unseen) & (
            ends @ states.unseen.T
        )
        return np.asarray(((passed.sum(axis=1) > 1) | self.forecasts) & (len(states.moves) > 1))

    def _flows(
        self, visits: _Visits, spells: _Spells, risks: dict[str, Reading], reader: Reader
    ) -> tuple[Array, list[Reading]]:
        """The visit that each step leads to; and for each transition, its rise in each step."""
        later = visits.later
        gaps = spells.between(visits.row[later], visits.time[later - 1], visits.time[later])
        gaps = gaps.cut(self.jumps(reader, list(risks)))
        is_split = self._has_choice(visits)[gaps.owner] & (self.fineness > 0)
        counts = np.where(is_split, gaps.panels_wanted(self.fineness, self.span), 1)
        gap, times = gaps.panels(np.maximum(counts, 1))
        panel, second = ragged(1 + is_split[gap])
        gap, times = gap[panel], times[:, panel]
        visit = later[gaps.owner[gap]]
        row, halves = visits.row[visit], is_split[gap]
        spell = spells.at(row, gaps.stop[gap])
        read = baselines(reader, spells.rows.stratum[row], times[:: 1 if self.fineness else 2])
        shares = constant(1 - halves / 2), constant(halves * (second - 0.5))
        return visit, [_rise(read(name), shares, picked(own, spell)) for name, own in risks.items()]


def _rate(log_baseline: Reading, risk: Reading) -> Reading:
    return lambda at: at.ops.xp.exp(at(log_baseline)) * at(risk)


def _rise(totals: list[Reading], shares: tuple[Reading, Reading], risk: Reading) -> Reading:
    """Of its panel's rise, a step has the first of the ``shares``, plus the second of its lean."""

    def reading(at: Any) -> Any:
        own = [at(total) for total in totals]
        rise = (own[-1] - own[0]) * at(risk)
        return rise if len(own) == 2 else rise * (at(shares[0]) + at(shares[1]) * lean(*own))

    return reading
