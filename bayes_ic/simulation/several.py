"""Subjects who move between states, and what visits see of that."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data.states import ARROW, CAUSES, VISITS, States, label_of, several
from bayes_ic.errors import DataError, choose, listed
from bayes_ic.simulation.events import design, inverse_of
from bayes_ic.simulation.outcomes import Outcomes

_MOST_MOVES = 1000


def _states(names: list[Any], given: Outcomes) -> States:
    if any(ARROW in str(name) for name in names):
        states = States.of(names, VISITS)
    else:
        states = States.of([("event-free", name) for name in names], CAUSES)
        moves = zip(map(label_of, names), states.transitions.values(), strict=True)
        states = replace(states, transitions=dict(moves))
    exact = tuple(states.state(own, "exact") for own in several(given.get("exact")))
    choose("clock", clock := given.get("clock", "forward"), ("forward", "reset"))
    if not isinstance(errors := given.get("misclassified", {}), Mapping):
        raise ValueError("misclassified needs the errors' chances, as in {'ill->well': 0.1}.")
    return replace(states, exact=exact, resets=clock == "reset").with_errors(errors, None)


@dataclass(frozen=True)
class TrueProcess:
    states: States
    laws: list[Any]
    #: The factor on each baseline: (subjects, transitions).
    risks: Array

    @classmethod
    def of(
        cls, laws: Mapping[Any, Any], frame: pd.DataFrame, coef: Mapping[str, Any], given: Outcomes
    ) -> "TrueProcess":
        states = _states(list(laws), given)
        eta = np.zeros((len(frame), len(laws)))
        for name, value in coef.items():
            if callable(value):
                raise ValueError("With several events, coefficients are numbers.")
            owner, _, term = name.rpartition(": ")
            acts = [
                not owner or own == states.transition(owner, "coef") for own in states.transitions
            ]
            eta[:, acts] += design(frame, {term: value}) * value
        return cls(states, list(laws.values()), np.exp(eta))

    def _next(self, who: Array, state: Array, now: Array, rng: np.random.Generator) -> Array:
        """When each of these subjects would make each transition."""
        found = np.full((len(who), len(self.laws)), np.inf)
        noise = rng.exponential(size=self.risks.shape)[who] / self.risks[who]
        for at, (law, (source, _)) in enumerate(zip(self.laws, self.states.moves, strict=True)):
            own, inverse = state == source, inverse_of(law)
            if self.states.resets or not now[own].any():
                found[own, at] = now[own] + inverse(noise[own, at])
            else:
                total = -law.logsf(now[own]) if hasattr(law, "logsf") else law(now[own])
                found[own, at] = np.maximum(inverse(total + noise[own, at]), now[own])
        return found

    def _histories(self, end: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """When each state began, padded with inf; and which it was. Each is (subjects, moves)."""
        times, states = [np.zeros(len(end))], [np.zeros(len(end), np.intp)]
        while len(who := np.flatnonzero((times[-1] <= end) & (times[-1] < np.inf))):
            if len(times) > _MOST_MOVES:
                raise ValueError(f"Some subjects move over {_MOST_MOVES:,} times. Give dropout.")
            due = self._next(who, states[-1][who], times[-1][who], rng)
            times.append(np.full(len(end), np.inf))
            states.append(states[-1].copy())
            times[-1][who], states[-1][who] = (
                due.min(axis=1),
                self.states.moves[due.argmin(axis=1), 1],
            )
        return np.transpose(times), np.transpose(states)

    def observed(
        self,
        frame: pd.DataFrame,
        visits: Array | None,
        end: Array,
        for_events: np.random.Generator,
        for_errors: np.random.Generator,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """A row for each subject, and one for each visit. Follow-up ends at the last visit."""
        states = self.states
        if taken := frame.columns.intersection(["time", "state", "cause", "exit", "died"]).tolist():
            raise DataError(f"The covariates already have a column {listed(taken)}. Rename it.")
        if visits is None:
            states = replace(states, exact=tuple(range(len(states.names))))
            visits = np.where(end < np.inf, end, np.nan)[:, None]
        else:
            end = np.nanmax(visits, axis=1, initial=0.0)
        began, entered = self._histories(end, for_events)
        is_seen = np.isin(entered, states.exact) & (began <= end[:, None]) & (began < np.inf)
        times = np.sort(
            np.hstack([np.where(is_seen | (began == 0), began, np.nan), visits]), axis=1
        )
        who, place = np.nonzero(np.isfinite(times))
        time = times[who, place]
        true = entered[who, (began[who] <= time[:, None]).sum(axis=1) - 1]
        after_last = (place > 0) & states.absorbing[np.roll(true, 1)]
        seen = pd.DataFrame({"id": who, "time": time, "state": true})[~after_last]
        subjects = _by_subject(states, seen).join(frame).assign(event_time=began[:, 1])
        read = _misread(states, seen["state"].to_numpy(), for_errors)
        labels = np.where(seen["time"] > 0, read, 0)
        seen = seen.assign(state=np.array(states.names)[labels]).join(frame, on="id")
        return subjects, seen.reset_index(drop=True)


def _misread(states: States, true: Array, rng: np.random.Generator) -> Array:
    found, left = true.copy(), rng.uniform(size=len(true))
    for state, other, chance in states.errors:
        before, left = left, left - (true == state) * (chance or 0.0)
        found[(before >= 0) & (left < 0)] = other
    return found


def _by_subject(states: States, seen: pd.DataFrame) -> pd.DataFrame:
    is_exact, has_causes = seen["state"].isin(states.exact), states.layout == CAUSES
    is_death = is_exact & states.absorbing[seen["state"]] & (not has_causes)
    moved = seen[(seen["state"] > 0) & ~is_death].drop_duplicates("id").set_index("id")
    found = pd.DataFrame({"id": seen["id"].unique()})
    found["right"] = moved["time"].reindex(found.index, fill_value=np.inf)
    before = seen[(seen["time"] < seen["id"].map(found["right"])) & ~is_death]
    left = before.groupby("id")["time"].max()
    found.insert(
        1,
        "left",
        left.mask(found.index.isin(moved.index[moved["state"].isin(states.exact)]), found["right"]),
    )
    if has_causes:
        codes = moved["state"].reindex(found.index, fill_value=0) - 1
        return found.assign(cause=pd.Categorical.from_codes(codes, pd.Index(states.names[1:])))
    died = is_death.groupby(seen["id"]).any().astype(int)
    return found.assign(exit=seen.groupby("id")["time"].max(), died=died)
