"""One path through the states that each subject may have taken.

It shows whether the visits are possible at all, and places knots and starting values. No estimate
rests on it.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.sparse import csgraph

from bayes_ic.arrays import Array
from bayes_ic.data.rows import Rows
from bayes_ic.data.states import ENTERED, WAYS, States


def _links(states: States) -> Array:
    """What one visit's state can be at the next: if it was seen then, or if it began then."""
    return np.array([states.unseen, states.unseen @ states.adjacent])


def possible_states(states: States, seen: Array) -> Array:
    """Given the visits so far: (subjects, visits, states). Past the last visit it means nothing."""
    found, links = states.allowed[seen], _links(states)
    if states.initial:
        found[:, 0] &= np.isin(np.arange(len(states.names)), [own for own, _ in states.initial])
    for at in range(1, seen.shape[1]):
        after = found[:, at - 1] @ links
        found[:, at] &= np.where(seen[:, at, None] % WAYS == ENTERED, after[1], after[0])
    return np.asarray(found)


def _guessed_states(states: States, visits: Array, seen: Array) -> Array:
    """Of the states that are possible, the one that was seen, or else the next visit's."""
    possible, links = possible_states(states, seen), _links(states)
    found, each = np.zeros(seen.shape, np.intp), np.arange(len(states.names))
    for at in range(seen.shape[1])[::-1]:
        score = 1 + 2 * states.members[seen[:, at] // WAYS]
        if at + 1 < seen.shape[1]:
            leads = links[1 * (seen[:, at + 1] % WAYS == ENTERED), :, found[:, at + 1]]
            later = (score + (each == found[:, at + 1, None])) * leads
            score = np.where(np.isfinite(visits[:, at + 1, None]), later, score)
        found[:, at] = (score * possible[:, at]).argmax(axis=1)
    return found


@dataclass(frozen=True)
class Sojourns:
    """Stays in a state, from ``entry`` until some time in (left, right], when ``then`` is found."""

    owner: Array
    state: Array
    then: Array
    entry: Array
    left: Array
    right: Array

    @classmethod
    def of(cls, states: States, visits: Array, seen: Array) -> "Sojourns":
        real = np.isfinite(visits)
        owner, time, state = (
            np.nonzero(real)[0],
            visits[real],
            _guessed_states(states, visits, seen)[real],
        )
        is_first = np.append(True, np.diff(owner) > 0)
        start = np.flatnonzero(is_first | np.append(True, np.diff(state) != 0))
        after = np.append(start[1:], 0)
        moves, exact = ~is_first[after], seen[real] % WAYS == ENTERED
        right = np.where(moves, time[after], np.inf)
        left = np.where(moves & exact[after], right, time[after - 1])
        entry = np.where(
            (is_first | exact)[start], time[start], (time[start - 1] + time[start]) / 2
        )
        then = np.where(moves, state[after], state[start])
        return cls(owner[start], state[start], then, entry, left, right)

    @property
    def first(self) -> Array:
        return np.flatnonzero(np.append(True, np.diff(self.owner) > 0))


def _on_the_way(states: States) -> Array:
    """Whether each transition is part of the shortest way between two states."""
    steps = csgraph.shortest_path(1.0 * states.adjacent)
    source, target = states.moves.T
    through = steps[:, source].T[:, :, None] + 1 + steps[target][:, None]
    return np.asarray(np.isfinite(through) & (through == steps))


def rough_rows(states: States, rows: Rows) -> dict[str, Rows]:
    """For each transition, plain intervals that span the whole follow-up and hold some event."""
    stays = Sojourns.of(states, cast(Array, rows.visits), cast(Array, rows.seen))
    found, plain = {}, replace(rows.without_sightings(), path=None, paths=None, group=None)
    for (name, (source, _)), on_way in zip(
        states.transitions.items(), _on_the_way(states), strict=True
    ):
        made, at_risk = on_way[stays.state, stays.then], stays.state == source
        # Those who only pass through its source enter that after they were last seen elsewhere.
        entry = np.where(at_risk, stays.entry, (stays.entry + stays.left) / 2)
        right = np.where(made, stays.right, np.inf)
        own = np.flatnonzero(made | (at_risk & (stays.left > entry)))
        start = entry[own] * (states.resets and source > 0)
        times = {"entry": entry, "left": stays.left, "right": right}
        ends: dict[str, Any] = {key: time[own] - start for key, time in times.items()}
        found[name] = replace(plain.take(stays.owner[own]), **ends)
    origin = float(rows.entry.min())
    stop = np.where(np.isfinite(stays.right), stays.right, stays.left)
    last = float(stop[~states.absorbing[stays.state] & (stop > stays.entry)].max(initial=origin))
    for name, (source, _) in states.transitions.items():
        span = origin, last
        if states.resets and source:
            span = 0.0, found[name].last if len(found[name]) else last
        found[name] = _spanning(found[name], *span)
    return found


def _spanning(rows: Rows, origin: float, last: float) -> Rows:
    """With a row of next to no weight over the whole span, and half an event if there is none."""
    count = 1 if np.isfinite(rows.right).any() else 2
    added = {
        "entry": [origin, origin],
        "left": [last, (origin + last) / 2],
        "right": [np.inf, last],
        "weight": [1e-9, 0.5],
    }
    times: dict[str, Any] = {
        n: np.append(getattr(rows, n), own[:count]) for n, own in added.items()
    }
    return Rows(np.pad(rows.x, [(0, count), (0, 0)]), np.pad(rows.stratum, (0, count)), **times)
