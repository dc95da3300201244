"""The states of a model with several events, the transitions between them, and what can be seen."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from bayes_ic.arrays import Array
from bayes_ic.errors import DataError, listed, suggestion
from bayes_ic.records import record

ARROW = "->"
#: How a table gives the states: a cause beside an interval, a death beside one, or a row a visit.
CAUSES, DEATHS, VISITS = "causes", "deaths", "visits"
#: What a visit says of its label: that it may be wrong, that it is right, or that it began then.
#: A visit's code is ``WAYS * label + way``.
FALLIBLE, CERTAIN, ENTERED = range(WAYS := 3)
MAX_STATES = 20


def label_of(value: Any) -> str:
    """The state 2 is the same whether it is written 2, 2.0 or "2"."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value) if is_whole else value).strip()


def ends_of(move: Any, argument: str) -> tuple[str, str]:
    """The two states of "a->b", or of ("a", "b")."""
    ends = move.split(ARROW) if isinstance(move, str) else move
    if not isinstance(ends, list | tuple) or len(ends) != 2 or "" in map(label_of, ends):
        raise ValueError(f"{argument} are written like 'well->ill', not {move!r}.")
    source, target = map(label_of, ends)
    if source == target:
        raise ValueError(f"{argument} join two different states, unlike {move!r}.")
    return source, target


def several(given: Any) -> list[Any]:
    """One value, or none, as a list."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


@record(
    "states",
    *("names", "transitions", "layout", "exact", "sets", "errors", "initial", "column"),
    *("terms", "shared", "resets"),
)
@dataclass(frozen=True)
class States:
    """The first of ``names`` is where predictions start."""

    names: tuple[str, ...]
    #: Each transition's source and target, by its name.
    transitions: dict[str, tuple[int, int]]
    layout: str
    #: The states that cannot be entered unseen.
    exact: tuple[int, ...] = ()
    #: The labels that stand for several states.
    sets: dict[str, tuple[int, ...]] = field(default_factory=dict)
    #: A true state, what it may be taken for, and the chance of that; None if it is estimated.
    errors: tuple[tuple[int, int, float | None], ...] = ()
    #: Likewise the states in which subjects may start, if first visits do not tell.
    initial: tuple[tuple[int, float | None], ...] = ()
    #: By the layout: the column of causes, the response of deaths, or that of certain visits.
    column: str | None = None
    #: The right sides of transitions that have their own.
    terms: dict[str, str] = field(default_factory=dict)
    #: For terms with one coefficient: the transitions that share them, and their right side.
    shared: tuple[tuple[tuple[str, ...], str], ...] = ()
    #: Whether the last transition's clock starts when its source is entered.
    resets: bool = False

    def __hash__(self) -> int:
        return hash(repr(self))

    @classmethod
    def of(cls, transitions: Any, layout: str) -> "States":
        pairs = [ends_of(own, "transitions") for own in several(transitions)]
        if not pairs or len(set(pairs)) < len(pairs):
            raise ValueError("Give each transition once, as in ['well->ill', 'ill->dead'].")
        names = tuple(dict.fromkeys([own for side in zip(*pairs, strict=True) for own in side]))
        if len(names) > MAX_STATES:
            raise ValueError(f"There are {len(names)} states; the limit is {MAX_STATES}.")
        moves = {a + ARROW + b: (names.index(a), names.index(b)) for a, b in pairs}
        return cls(names, moves, layout)

    def state(self, value: Any, argument: str) -> int:
        if (name := label_of(value)) not in self.names:
            raise ValueError(
                f"{argument} names {name!r}, which is not a state.{suggestion(name, self.names)} "
                f"The states are {listed(self.names, MAX_STATES)}."
            )
        return self.names.index(name)

    def transition(self, value: Any, argument: str) -> str:
        name = ARROW.join(map(str.strip, label_of(value).split(ARROW)))
        if name not in self.transitions:
            raise ValueError(
                f"{argument} names {name!r}, which is not a transition."
                f"{suggestion(name, self.transitions)} They are {listed(self.transitions, 30)}."
            )
        return name

    def by_transition(self, given: Any, argument: str, default: Any) -> dict[str, Any]:
        """From one value for all, or a dict with those of some."""
        if not isinstance(given, Mapping):
            return dict.fromkeys(self.transitions, given)
        own = {self.transition(name, argument): value for name, value in given.items()}
        return dict.fromkeys(self.transitions, default) | own

    def with_terms(self, terms: Any, shared: Any) -> "States":
        if terms is not None and not isinstance(terms, Mapping):
            raise ValueError(
                f"terms is a dict, such as {{{next(iter(self.transitions))!r}: '~ x'}}."
            )
        own = {self.transition(name, "terms"): _side(text) for name, text in (terms or {}).items()}
        if not isinstance(shared, Mapping):
            shared = {} if shared is None else {tuple(self.transitions): shared}
        teams = []
        for key, text in shared.items():
            members = key.split(",") if isinstance(key, str) else several(key)
            team = tuple(dict.fromkeys(self.transition(name, "shared") for name in members))
            if len(team) < 2:
                raise ValueError(
                    f"shared needs several transitions, and {key!r} is one. Use terms=."
                )
            teams.append((team, _side(text)))
        found = replace(self, terms=own, shared=tuple(teams))
        if len(found.predictors) < len(self.transitions) + len(teams):
            raise ValueError("shared names the same transitions twice. Join their terms by +.")
        return found

    def with_sets(self, sets: Any) -> "States":
        if sets is not None and not isinstance(sets, Mapping):
            raise ValueError("sets is a dict, such as {'alive': ['well', 'ill']}.")
        found = {
            label_of(label): tuple(self.state(own, "sets") for own in several(members))
            for label, members in (sets or {}).items()
        }
        if bad := [label for label, own in found.items() if label in self.names or not own]:
            raise ValueError(f"The set {listed(bad)} needs some states, and a label of its own.")
        return replace(self, sets=self.sets | found)

    def with_errors(self, misclassified: Any, initial: Any) -> "States":
        errors = []
        for move, chance in _chances(misclassified, "misclassified"):
            true, seen = (self.state(own, "misclassified") for own in ends_of(move, "Errors"))
            if {true, seen} & set(self.exact):
                raise ValueError(f"misclassified has {move!r}, but an exact state is never wrong.")
            errors.append((true, seen, chance))
        starts = [(self.state(own, "initial"), p) for own, p in _chances(initial, "initial")]
        if len({own[:2] for own in errors}) < len(errors) or len(dict(starts)) < len(starts):
            raise ValueError("misclassified and initial take each entry once.")
        for true in {own[0] for own in errors}:
            if sum(chance or 0 for state, _, chance in errors if state == true) >= 1:
                raise ValueError(f"The errors of {self.names[true]!r} must add up to under 1.")
        if isinstance(initial, Mapping) and abs(sum(initial.values()) - 1) > 1e-6:
            raise ValueError("The chances in initial must add up to 1.")
        return replace(self, errors=tuple(errors), initial=tuple(starts))

    @cached_property
    def predictors(self) -> dict[str, tuple[str, ...]]:
        """The transitions on which each predictor acts, by its name."""
        own = {name: (name,) for name in self.transitions}
        everywhere = {tuple(self.transitions): "all transitions"}
        return own | {everywhere.get(team, ", ".join(team)): team for team, _ in self.shared}

    def acting_on(self, transition: str) -> list[str]:
        return [name for name, team in self.predictors.items() if transition in team]

    @cached_property
    def moves(self) -> Array:
        """(transitions, source or target)."""
        return np.array(list(self.transitions.values()))

    def leaving(self, state: int) -> list[str]:
        return [name for name, (source, _) in self.transitions.items() if source == state]

    @cached_property
    def adjacent(self) -> Array:
        found = np.zeros((len(self.names),) * 2, dtype=bool)
        found[*self.moves.T] = True
        return found

    @cached_property
    def absorbing(self) -> Array:
        return ~self.adjacent.any(axis=1)

    @cached_property
    def unseen(self) -> Array:
        """Whether one state can have become another between two visits."""
        free = self.adjacent & ~np.isin(np.arange(len(self.names)), self.exact)
        return np.isfinite(csgraph.shortest_path(1.0 * free))

    @cached_property
    def labels(self) -> list[str]:
        return [*self.names, *self.sets]

    @cached_property
    def members(self) -> Array:
        """(labels, states)."""
        each = np.arange(len(self.names))
        return np.array([np.isin(each, own) for own in (*each, *self.sets.values())])

    @cached_property
    def allowed(self) -> Array:
        """The true states that can give each code: (codes, states)."""
        found = self.members.repeat(WAYS, axis=0)
        for true, seen, _ in self.errors:
            found[FALLIBLE::WAYS, true] |= self.members[:, seen]
        return found


def _side(text: Any) -> str:
    if not isinstance(text, str) or not (side := text.strip().removeprefix("~").strip()):
        raise ValueError(f"A transition's terms are a right side such as '~ age', not {text!r}.")
    return side


def _chances(given: Any, argument: str) -> Sequence[tuple[Any, float | None]]:
    """A list's chances are to be estimated, and a dict's are known."""
    if not isinstance(given, Mapping):
        return [(own, None) for own in several(given)]
    if not all(isinstance(own, Real) and 0 < float(own) <= 1 for own in given.values()):
        raise DataError(
            f"The values of {argument} are known probabilities, above 0 and up to 1. To estimate "
            "them, give a list, and any priors in priors=."
        )
    return [(name, float(chance)) for name, chance in given.items()]
