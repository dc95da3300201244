"""The chance of each state at later times, from the transitions' cumulative hazards."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from bayes_ic.arrays import Array, chunks
from bayes_ic.data.rows import Subjects
from bayes_ic.data.states import States
from bayes_ic.likelihood.curves import Curves
from bayes_ic.numerics.chain_kernels import trajectories
from bayes_ic.outcomes.mesh import Stretches, at_both_ends, lean
from bayes_ic.results.derived import AlongPaths
from bayes_ic.results.standardised import Members
from bayes_ic.results.states.free import FreeIncidence
from bayes_ic.results.transition_curves import Leaving

#: The panels over the whole time that is asked for; and under a reset clock, up to each time.
_PANELS, _RESET_PANELS = 48, 24
#: A state that is left at this rate is emptied in one step, so any more would only cost time.
_FASTEST = 50.0
_KEPT = 1 << 24


def panels_until(since: float, times: Array, breaks: Array, fineness: int) -> Array:
    """The start, middle and stop of panels from ``since``, with an edge at each of the times."""
    span = since, float(times.max())
    whole = Stretches(np.zeros(1, np.intp), *np.array(span)[:, None]).cut(np.union1d(times, breaks))
    return whole.panels(np.maximum(whole.panels_wanted(fineness, span), 1))[1]


def breaks_of(curves: Curves, subjects: Subjects) -> Array:
    """Where these subjects' hazards jump."""
    starts = np.empty(0) if subjects.paths is None else subjects.paths.start
    return np.union1d([] if curves.jumps is None else curves.jumps, starts)


@dataclass(frozen=True)
class Course:
    """Of subjects who are in the state ``start`` at the time ``since``."""

    curves: Leaving | FreeIncidence
    states: States
    start: int
    since: float

    def chances(self, theta: Array, who: Subjects, times: Array, closed: int | None) -> Array:
        """(draws, subjects, times, states). Nobody leaves the ``closed`` state."""
        found = np.zeros((len(theta), len(who), len(times), len(self.states.names)))
        found[..., self.start] = 1.0
        if not (later := times > self.since).any() or self.states.absorbing[self.start]:
            return found
        if isinstance(self.curves, FreeIncidence):
            found[:, :, later] = self._free(self.curves, theta, who, times[later])
        elif self.states.resets and closed is None:
            for at in np.flatnonzero(later):
                found[:, :, at] = self._reset(theta, who, times[at])
        else:
            marks = panels_until(self.since, times[later], breaks_of(self.curves, who), _PANELS)
            after = 2 * marks[2].searchsorted(times[later]) + 2
            for part in chunks(len(theta), 8 * len(who) * marks.size, 1 << 22):
                totals = [
                    self._totals(name, theta[part], who, marks) * (source != closed)
                    for name, (source, _) in self.states.transitions.items()
                ]
                found[part, :, later] = self._through(totals)[:, :, after]
        return found

    def _free(self, curves: FreeIncidence, theta: Array, who: Subjects, times: Array) -> Array:
        every = curves.incidences(theta, who, np.append(self.since, times)[None, None])
        since = (every[:, :, 1:] - every[:, :, :1]) / (1 - every[:, :, :1].sum(-1, keepdims=True))
        return np.concatenate([1 - since.sum(axis=-1, keepdims=True), since], axis=-1)

    def _totals(self, name: str, theta: Array, who: Subjects, marks: Array) -> Array:
        own = AlongPaths(replace(cast(Leaving, self.curves), counted=[name]))
        times, place = np.unique(marks, return_inverse=True)
        return np.minimum(own.cumulative_hazard(theta, who, times[None, None]), 1e100)[..., place]

    def _reset(self, theta: Array, who: Subjects, time: float) -> Array:
        """Seen from one time, the clock of the ill runs backwards, and the process is Markov."""
        jumps = breaks_of(self.curves, who)
        edges = self.since + (time - self.since) * at_both_ends(
            np.linspace(0, 1, _RESET_PANELS + 1)
        )
        edges = np.unique(np.concatenate([edges, jumps, time - jumps]).clip(self.since, time))
        marks = np.array([edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]])
        *before, after = self.states.transitions
        totals = [self._totals(name, theta, who, marks) for name in before]
        return self._through([*totals, -self._totals(after, theta, who, time - marks)])[:, :, -1]

    def _through(self, totals: list[Array]) -> Array:
        """From each transition's H, (draws, subjects, 3, panels), the chances after each step."""
        start, middle, stop = np.moveaxis(np.stack(totals, axis=2), 3, 0)
        rises = (stop - start).clip(0)
        shares = 0.5 + lean(start, middle, stop).clip(-1, 1)[..., None] * [-0.5, 0.5]
        sources = self.states.moves[:, 0]
        leaving = np.einsum("km,dsmp->dskp", sources[:, None] == sources, rises)
        steps = (rises / np.maximum(leaving / _FASTEST, 1))[..., None] * shares
        series = steps.reshape(-1, len(totals), 2 * rises.shape[-1])
        found = trajectories(series, self.states.moves, len(self.states.names), self.start)
        return np.asarray(found.reshape(*rises.shape[:2], *found.shape[1:]))


@dataclass(frozen=True)
class MeanCourse:
    """The same, averaged over any populations and any random effects."""

    course: Course
    #: With these, a subject's ``group`` says which it stands for.
    populations: list[Members] | None
    #: Further coordinates of theta, and their weights.
    rule: tuple[Array, Array]
    #: Whether members count by their chance of staying in the first state until the course begins.
    survivors: bool
    #: Each state asks in turn for the same numbers.
    _known: dict[Hashable, Array] = field(default_factory=dict)

    def chances(self, theta: Array, who: Subjects, times: Array, closed: int | None) -> Array:
        parts = theta, times, who.x, who.stratum, who.group, who.path
        key = closed, *(None if own is None else own.tobytes() for own in parts)
        if (found := self._known.get(key)) is None:
            found = self._mean(theta, who, partial(self.course.chances, times=times, closed=closed))
            if found.size + sum(own.size for own in self._known.values()) < _KEPT:
                self._known[key] = found
        return found

    def _mean(self, theta: Array, who: Subjects, chances: Callable[..., Array]) -> Array:
        if self.populations is None:
            total, weight = self._summed(theta, who, chances)
            return np.asarray(total / weight)
        found = []
        for at in cast(Array, who.group)[:, 0]:
            (members, share), sums = self.populations[at], [0.0, 0.0]
            for part in chunks(len(members), 500 * len(theta), 1 << 22):
                both = self._summed(theta, members.take(part), chances)
                sums = [
                    a + (b * share[part, None, None]).sum(1)
                    for a, b in zip(sums, both, strict=True)
                ]
            found.append(sums[0] / sums[1])
        return np.stack(found, axis=1)

    def _summed(self, theta: Array, who: Subjects, chances: Callable[..., Array]) -> list[Any]:
        """Over the random effects: the weighted chances, and the weights."""
        total: Any = 0.0
        weights: Any = 0.0
        course = self.course
        for point, share in zip(*self.rule, strict=True):
            moved = np.hstack([theta, np.tile(point, (len(theta), 1))])
            weight = np.full((len(theta), len(who), 1, 1), share)
            if self.survivors:
                since = np.full((1, 1, 1), course.since)
                gone = AlongPaths(course.curves).cumulative_hazard(moved, who, since)
                weight *= np.exp(-gone)[..., None]
            total, weights = total + weight * chances(moved, who), weights + weight
        return [total, weights]
