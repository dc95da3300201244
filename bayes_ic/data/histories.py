"""From the three layouts of a table with several events to one: each subject's visits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.covariates import lookalike_levels
from bayes_ic.data.formula.parsing import Names
from bayes_ic.data.formula.tree import Call
from bayes_ic.data.kept import Kept
from bayes_ic.data.paths import Measurements
from bayes_ic.data.responses import CLOCK, Ends, parse_response
from bayes_ic.data.roles import Roles
from bayes_ic.data.sightings import padded, require_constant
from bayes_ic.data.sojourns import Sojourns, possible_states
from bayes_ic.data.states import (
    CAUSES,
    CERTAIN,
    DEATHS,
    ENTERED,
    FALLIBLE,
    WAYS,
    States,
    label_of,
)
from bayes_ic.data.times import snapped
from bayes_ic.errors import DataError, listed

#: The states and the set of the illness-death model, as labels.
WELL, ILL, DEAD, ALIVE = range(4)
#: The label of an event whose cause is missing.
UNKNOWN_CAUSE = "unknown cause"


def labels_in(values: pd.Series) -> pd.Series:
    """A column as the labels of states, in the order of its categories."""
    found = columns.categories(columns.plain(values))
    names = pd.Index(map(label_of, found.cat.categories))
    place = np.append(names.unique().get_indexer(names), -1)[found.cat.codes]
    coded = pd.Categorical.from_codes(place, names.unique())
    return pd.Series(coded, values.index, name=values.name)


def _codes(values: pd.Series, known: list[str], remedy: str, used: Array) -> Array:
    """Each value's place among the labels, or NaN if it is missing."""
    labels = labels_in(values)
    place = np.append(pd.Index(known).get_indexer(labels.cat.categories), np.nan)[labels.cat.codes]
    columns.refuse_values(values, (place < 0) & used, "has other values", remedy)
    return np.asarray(place)


def _doubtful_causes(states: States) -> list[str]:
    name, causes = str(states.column), list(states.names[1:])
    return lookalike_levels(name, causes, as_written=True) + [
        f"{name!r} has the value {own!r}, which is taken as a cause of its own. If it may stand "
        "for any of the others, leave it empty."
        for own in causes
        if own.lower() in columns.MISSING | {"unknown", "missing", "?"}
    ]


def with_states(
    ends: Ends,
    states: States,
    frame: pd.DataFrame,
    response: Call,
    names: Names,
    read: Callable[[Call], Ends],
) -> Ends:
    """The response, with whatever else this layout says of the states among its ``more``."""
    if states.layout == CAUSES:
        values, seen = columns.column(frame, str(states.column), "cause"), np.isfinite(ends.right)
        cause = _codes(values, states.labels, "Name every cause.", seen)
        columns.refuse_values(
            values,
            (cause > 0) & ~seen & ~np.isnan(ends.left),
            "gives a cause where there was no event",
            "Leave it empty for a censored subject, or correct the response.",
        )
        more = {"label": np.nan_to_num(cause, nan=len(states.labels) - 1)}
        return replace(ends, more=more, doubts=ends.doubts + _doubtful_causes(states))
    if states.layout == DEATHS:
        is_surv = str(states.column).lstrip().startswith("Surv")
        if not is_surv or len((death := parse_response(str(states.column), names)).arguments) > 2:
            raise DataError(f"death is written Surv(time, died), not {states.column!r}.")
        clock = {name: own for name, own in response.options.items() if name in CLOCK}
        own = read(replace(death, options=clock | dict(death.options)))
        more = {"exit": own.left, "died": np.isfinite(own.right)}
        return replace(ends, more=more, gaps={f"The death ({own.needs})": np.isnan(own.left)})
    remedy = (
        f"The transitions have the states {listed(states.names, 20)}; check their spelling and "
        "case. Declare a label that stands for several, as in sets={'alive': ['well', 'ill']}."
    )
    label = _codes(cast(pd.Series, ends.state), states.labels, remedy, np.ones(len(frame), bool))
    more, gaps = {"label": label}, {repr(cast(pd.Series, ends.state).name): np.isnan(label)}
    if states.column is not None:
        more["certain"] = columns.flags(columns.column(frame, states.column, "certain"))
        gaps[repr(states.column)] = np.isnan(more["certain"])
    return replace(ends, more=more, gaps=gaps)


def carried_forward(
    cleaned: dict[str, pd.Series], roles: Roles, time: Array
) -> tuple[dict[str, pd.Series], list[str]]:
    """Empty covariates take the subject's earlier values, where that is allowed; and any notes.

    None is read at a last visit, so there it always is. A visit that ``missing="drop"`` left out
    would have the earlier values hold through it as well, and would take its state with it.
    """
    subject = pd.factorize(cleaned[str(roles.id)])[0]
    order = np.lexsort((time, subject))
    is_last = np.empty(len(time), dtype=bool)
    is_last[order] = np.diff(subject[order], append=-2) != 0
    found, notes = dict(cleaned), []
    for name, own in cleaned.items():
        if not own.hasnans:
            continue
        held = own.iloc[order].groupby(subject[order]).ffill().iloc[np.argsort(order)]
        empty = own.isna().to_numpy() & held.notna().to_numpy()
        found[name] = held.mask(empty & ~is_last) if roles.missing == "raise" else held
        if (empty := empty & ~is_last).any():
            notes.append(
                f"{name!r} is missing in {columns.where(own.index, empty)}: the states there are "
                "kept, with the subject's earlier value."
            )
    return found, notes


def _with_visits(kept: Kept, states: States, visits: Array, seen: Array) -> Kept:
    """Unused visits, at inf, go to the end. The rough interval is that of the first move."""
    order = np.argsort(np.isinf(visits), axis=1, kind="stable")
    order = order[:, : np.isfinite(visits).sum(axis=1).max()]
    visits, seen = (np.take_along_axis(own, order, axis=1) for own in (visits, seen))
    seen = np.where(np.isinf(visits), 0, seen).astype(np.intp)
    stays = Sojourns.of(states, visits, seen)
    times: dict[str, Any] = {n: getattr(stays, n)[stays.first] for n in ("entry", "left", "right")}
    return replace(kept, more={"visits": visits, "seen": seen}, **times)


def _onset(kept: Kept, label: Any) -> tuple[list[Array], list[Any]]:
    """The visits that an interval stands for, if the state after it has this label."""
    exact = kept.left == kept.right
    before = np.where((kept.left > kept.entry) & ~exact, kept.left, np.inf)
    after = WAYS * label + np.where(exact, ENTERED, CERTAIN)
    return [kept.entry, before, kept.right], [np.full(len(exact), CERTAIN)] * 2 + [after]


def from_intervals(kept: Kept, states: States, names: tuple[str, str]) -> tuple[Kept, list[str]]:
    """For the layouts with a row for each subject."""
    if states.layout == CAUSES:
        visits, seen = _onset(kept, kept.more["label"])
        unknown = np.isfinite(kept.right) & (kept.more["label"] == len(states.labels) - 1)
        where = columns.where(kept.frame.index, unknown)
        notes = [f"{states.column!r} is missing in {where}: any cause is taken as possible."]
        found = _with_visits(kept, states, np.transpose(visits), np.transpose(seen))
        return found, notes * bool(unknown.any())
    index, died, ill = kept.frame.index, kept.more["died"], np.isfinite(kept.right)
    exit, known = snapped(kept.more["exit"], kept.times), np.where(ill, kept.right, kept.left)
    remedy = (
        "Follow-up ends at death, or when the subject was last known to be alive, on the clock of "
        "the response. An illness that was found at death has that time as its right end."
    )
    problem = f"The death or exit comes before the last visit ({listed(dict.fromkeys(names))})"
    columns.refuse(index, exit < known, problem, remedy)
    columns.refuse(index, np.isinf(exit), "The time of death or exit is infinite", remedy)
    columns.refuse(index, died & (exit == kept.entry), "The death is not after the entry", remedy)
    if states.resets:
        problem, remedy = "The illness begins exactly at death", "Give the interval that holds it."
        columns.refuse(index, died & (exit == kept.right) & (exit == kept.left), problem, remedy)
    visits, seen = _onset(kept, ILL)
    visits.append(np.where(died | (exit > known), exit, np.inf))
    seen.append(np.where(died, WAYS * DEAD + ENTERED, WAYS * np.where(ill, ILL, ALIVE) + CERTAIN))
    return _with_visits(kept, states, np.transpose(visits), np.transpose(seen)), []


def from_visits(
    kept: Kept, roles: Roles, time_name: str, fixed: list[str], covariates: list[str]
) -> tuple[Kept, Measurements | None, list[str]]:
    """A row for each subject; and the covariates that change, each held until the next visit."""
    states, id = cast(States, roles.states), str(roles.id)
    remedy = "Times count from the origin, such as birth or diagnosis. Correct them."
    bad = (kept.left < 0) | np.isinf(kept.left)
    columns.refuse(kept.frame.index, bad, f"{time_name!r} is negative or infinite", remedy)
    held = kept.frame[list(dict.fromkeys([id, *fixed]))].assign(**{str(roles.weights): kept.weight})
    require_constant(held, id, "Give each subject one.")
    subject = pd.factorize(kept.frame[id])[0]
    order = np.lexsort((kept.left, subject))
    kept, subject = kept.take(order), subject[order]
    label, follows = kept.more["label"].astype(np.intp), np.append(False, np.diff(subject) == 0)
    repeats = follows & (np.diff(label, prepend=-1) == 0)
    is_certain = (kept.more.get("certain", 0) > 0) | (~follows & (not states.initial))
    way = np.where(is_certain | (not states.errors and follows), CERTAIN, FALLIBLE)
    way[np.isin(label, states.exact) & follows & ~repeats] = ENTERED
    again = follows & (np.diff(kept.left, prepend=-1) == 0)
    notes = _check_visits(kept, states, id, follows, repeats, again)
    visits, seen = padded(subject, kept.left, np.inf), padded(subject, WAYS * label + way, 0)
    _check_moves(states, kept.frame[id][~follows], visits, seen)

    for name in covariates:
        differs = again & (np.diff(pd.factorize(kept.frame[name])[0], prepend=-1) != 0)
        _refuse(kept, id, differs, f"has two values of {name!r} at one time", "Keep one.")
    read = (~follows | np.append(follows[1:], False)) & ~again
    values = kept.frame[covariates][read]
    changes = (values.groupby(subject[read]).nunique() > 1).any()
    changing = None
    if names := changes.index[changes].tolist():
        own = values[names].apply(columns.without_unused_levels)
        changing = Measurements(subject[read], kept.left[read], own, linear=[])
        notes.append(f"{listed(names)} changes, and keeps each visit's value until the next.")
    return _with_visits(kept.take(np.flatnonzero(~follows)), states, visits, seen), changing, notes


def _refuse(kept: Kept, id: str, bad: Array, problem: str, remedy: str) -> None:
    subjects = listed(kept.frame[id][bad].unique(), 5)
    columns.refuse(kept.frame.index, bad, f"{id} {subjects} {problem},", remedy)


def _check_visits(
    kept: Kept, states: States, id: str, follows: Array, repeats: Array, again: Array
) -> list[str]:
    """A row ``follows`` one of its subject's, ``repeats`` its state, or has its time ``again``."""
    ids, label, refuse = kept.frame[id], kept.more["label"], partial(_refuse, kept, id)
    refuse(
        again & ~repeats,
        "has two states at one time",
        "Keep one; or if one was found just before the other began, give it an earlier time.",
    )
    final = [state for state in states.exact if states.absorbing[state]]
    refuse(
        follows & np.roll(np.isin(label, final), 1) & ~again,
        f"has a visit after {listed(states.names[at] for at in final)}, which ends follow-up",
        "Correct the times, or remove the later rows.",
    )
    refuse(again & np.isin(label, final), "has its last row twice", "Keep one.")
    if not states.initial:
        refuse(
            ~follows & (states.members.sum(axis=1)[label.astype(int)] > 1),
            "begins with a set of states",
            "Remove that visit, or say in initial= where subjects may start.",
        )
    if not (again.any() and states.errors):
        return []
    return [
        f"{id} {listed(ids[again].unique(), 5)} has several rows at one time. Each counts as an "
        "independent reading, so remove any that are copies."
    ]


def _check_moves(states: States, ids: pd.Series, visits: Array, seen: Array) -> None:
    stuck = np.isfinite(visits) & ~possible_states(states, seen).any(axis=2)
    if stuck[:, 0].any():
        raise DataError(
            f"{ids.name} {listed(ids[stuck[:, 0]], 5)} begins in a state that initial= does not "
            "allow. Add it there."
        )
    if not stuck.any():
        return
    who, at = np.argwhere(stuck)[0]
    before, after = (states.labels[own] for own in seen[who, at - 1 : at + 1] // WAYS)
    message = (
        f"{ids.name} {listed(ids[stuck.any(axis=1)], 5)} makes a move that the transitions do not "
        f"allow, such as from {before!r} to {after!r} at time {visits[who, at]:g}. Add the "
        "transition, correct the rows, or if states can be misread, give misclassified=."
    )
    if (~states.absorbing[list(states.exact)]).any():
        message += " An exact state is never passed unseen."
    if absent := [own for at, own in enumerate(states.names) if at not in seen // WAYS]:
        message += f" No visit has the state {listed(absent)}; is it misspelt?"
    raise DataError(message)
