"""With several events, a prediction has an answer for each state, or for each transition."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_ic.errors import listed
from bayes_ic.likelihood.curves import Curves
from bayes_ic.results.derived import Derived, Given
from bayes_ic.results.quantities import BY_STATE, BY_TRANSITION
from bayes_ic.results.scenarios import Scenario
from bayes_ic.results.states.chances import Course, MeanCourse
from bayes_ic.results.states.curves import Apportioned, Entered, Occupied, TimeSpent
from bayes_ic.results.states.free import NO_HAZARD
from bayes_ic.results.transition_curves import Leaving

_CURVES: dict[str, Any] = {
    "probabilities": Occupied,
    "incidence": Entered,
    "time_in_state": TimeSpent,
}


def views(case: Scenario, quantity: str) -> list[Scenario]:
    """The scenario of each answer, which its ``label`` names. With one event, just this one."""
    data, chosen = case.predictor.data, case.chosen
    if not data.has_states:
        if what := [quantity] * (quantity in BY_STATE) + [f"{name}=" for name in chosen]:
            raise ValueError(
                f"{what[0]} is for several events: see CompetingRisks, IllnessDeath and MultiState."
            )
        return [case]
    takes = {"transition"} if quantity in BY_TRANSITION else {"start"}
    if idle := chosen.keys() - takes - ({"state"} if quantity in BY_STATE else set()):
        raise ValueError(f"{listed(idle)} does not apply to {quantity}.")
    states = data.states
    start = states.state(chosen["start"], "start") if "start" in chosen else 0
    if quantity in BY_STATE:
        return _of_states(case, quantity, start)
    if quantity in BY_TRANSITION:
        if case.predictor.curves.base.stepped:
            raise ValueError(NO_HAZARD)
        names = list(states.transitions)
        if "transition" in chosen:
            names = [states.transition(chosen["transition"], "transition")]
        return [_of_transition(case, name) for name in names]
    if states.absorbing[start]:
        raise ValueError(f"Nobody leaves {states.names[start]!r}, so it has no {quantity}.")
    return [_staying(case, start) if start else case]


def _of_states(case: Scenario, quantity: str, start: int) -> list[Scenario]:
    data, curves = case.predictor.data, case.predictor.curves
    states, base = data.states, cast(Any, curves.base)
    rule = base.unseen.rule if case.unknown_as == "average" else (np.empty((1, 0)), np.ones(1))
    is_averaged = case.unknown_as == "average" or case.standardised
    survivors = is_averaged and not start and curves.origin > base.origin
    survivors &= not (case.standardised and case.shared_start is not None)
    mean = MeanCourse(Course(base, states, start, curves.origin), case.populations, rule, survivors)
    shown = [at for at in range(len(states.names)) if quantity != "incidence" or at != start]
    if "state" in case.chosen:
        if (own := states.state(case.chosen["state"], "state")) not in shown:
            raise ValueError(f"{states.names[own]!r} is the start, which has no incidence.")
        shown = [own]
    rows = data.rows
    followed = replace(rows.without_sightings(), left=rows.ends, right=np.full(len(rows), np.inf))
    return [
        replace(
            case,
            predictor=replace(case.predictor, curves=_CURVES[quantity](curves, mean, at)),
            label={"state": states.names[at]},
            followed=followed,
        )
        for at in shown
    ]


def _staying(case: Scenario, state: int) -> Scenario:
    """The curves of leaving another state than the first."""
    data, predictor = case.predictor.data, case.predictor
    ways = data.states.leaving(state)
    curves, rows = predictor.curves.replacing(counted=ways, rated=ways), data.rough_transitions
    if data.states.resets and state:
        predictor, curves = replace(predictor, until=rows[ways[0]].last), _unconditioned(curves)
    return replace(case, predictor=replace(predictor, curves=curves), followed=rows[ways[0]])


def _unconditioned(curves: Curves) -> Curves:
    """No time on the study's clock means anything on one that starts at onset."""
    if isinstance(curves, Given):
        return _unconditioned(curves.inner)
    return (
        replace(curves, inner=_unconditioned(curves.inner))
        if isinstance(curves, Derived)
        else curves
    )


def _of_transition(case: Scenario, name: str) -> Scenario:
    data = case.predictor.data
    case = _staying(case, data.states.transitions[name][0])
    curves = case.predictor.curves
    ways = cast(Leaving, curves.base).counted
    if len(ways) > 1 and (case.standardised or case.unknown_as == "average"):
        each = [curves.replacing(rated=[own]) for own in ways]
        curves = Apportioned(curves, each, ways.index(name))
    else:
        curves = curves.replacing(counted=[name], rated=[name])
    predictor, followed = replace(case.predictor, curves=curves), data.rough_transitions[name]
    return replace(case, predictor=predictor, label={"transition": name}, followed=followed)


def stacked(each: list[Scenario], tables: list[pd.DataFrame], axis: str) -> pd.DataFrame:
    """The answers in one table, with their labels before the column ``axis``."""
    if not each[0].label:
        return tables[0]
    (kind,), found = each[0].label, []
    for case, table in zip(each, tables, strict=True):
        found.append(table.rename(columns={kind: f"{kind}_covariate"}))
        found[-1].insert(table.columns.get_loc(axis), kind, case.label[kind])
    whole = pd.concat(found, ignore_index=True)
    return whole.sort_values("row", kind="stable", ignore_index=True) if "row" in whole else whole
