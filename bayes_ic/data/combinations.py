"""The kinds of study that cannot go together, and shares of which the data can say nothing."""

import numpy as np

from bayes_ic.data.design import Design
from bayes_ic.data.responses import Ends
from bayes_ic.data.roles import CURE, PREVALENT, Roles
from bayes_ic.data.rows import Rows
from bayes_ic.data.states import VISITS
from bayes_ic.errors import DataError

#: Origins cannot be this many times more likely at one end of a window, in logs.
_STEEPEST = 50.0
_ORIGIN, _TESTS, _LINKED = "an uncertain origin", "imperfect tests", "id= or paths="
_CLASHES = {
    ("cure=", "right_truncation="): "only those with an event are in the data, so none is cured",
    ("prevalent=", _ORIGIN): "nobody can be examined at an origin that is not known",
    ("right_truncation=", _TESTS): "rows would be chosen by an event that nobody can be sure of",
    (_ORIGIN, _TESTS): "the tests' times since the origin are not known",
    (_ORIGIN, _LINKED): "covariates' times since the origin are not known",
    ("trials=", _LINKED): "a row of counts is not one subject",
}


def check_combination(roles: Roles, ends: Ends) -> None:
    has = {
        "cure=": CURE in roles.parts,
        "prevalent=": PREVALENT in roles.parts,
        "right_truncation=": roles.right_truncation is not None,
        "trials=": "counts" in ends.more,
        _ORIGIN: "width" in ends.more,
        _TESTS: bool(roles.rates),
        _LINKED: roles.id is not None,
    }
    for (first, second), reason in _CLASHES.items():
        if has[first] and has[second]:
            raise DataError(f"A model cannot have both {first} and {second}: {reason}.")
    _check_layout(roles, ends)
    tested = roles.sensitivity is not None or roles.specificity is not None
    if tested and ends.kind not in ("CurrentStatus", "Tests"):
        raise DataError(
            "sensitivity= and specificity= need each test's result, which an interval has lost. "
            "Write CurrentStatus(time, result), or Tests(time, result) with id=."
        )
    if ends.kind == "Tests" and roles.id is None:
        raise DataError(
            "Tests(time, result) needs id=, the column that names the subject. For one test each, "
            "write CurrentStatus(time, result)."
        )
    if roles.growth is not None:
        _check_growth(roles.growth, ends)


def _check_layout(roles: Roles, ends: Ends) -> None:
    by_visits = roles.states is not None and roles.states.layout == VISITS
    if by_visits != (ends.kind == "State"):
        raise DataError("MultiState, and no other model, has the response State(time, state).")
    if roles.states is not None and (ends.more or ends.kind == "Tests"):
        raise DataError(
            "A model with several events takes no trials=, Tests or uncertain origin. Give counts "
            "as weights=, and results that can err to MultiState."
        )


def _check_growth(growth: float, ends: Ends) -> None:
    if "width" not in ends.more:
        raise DataError("growth= goes with Interval(left, right, origin=(first, last)).")
    widths = ends.more["width"][np.isfinite(ends.more["width"])]
    if abs(growth) * widths.max(initial=0.0) > _STEEPEST:
        raise DataError(
            f"growth={growth:g} is too steep for origins' windows of up to {widths.max():g}. It is "
            "log(2) over the doubling time, in the unit of the response."
        )


def check_shares(design: Design, rows: Rows) -> None:
    """``rows`` are the informative ones."""
    if CURE in design.parts and rows.tests is None and np.isfinite(rows.right).all():
        raise DataError("Every subject has the event, so none is cured. Leave cure= out.")
    if rows.maybe_prevalent is not None and not rows.maybe_prevalent.any():
        raise DataError(
            "No row can be a prevalent case. One that is known has a right end of 0; one that was "
            "not examined at time 0 has an empty left end, since 0 means event-free then."
        )
    if rows.paths is None:
        return
    for name in design.parts:
        own = design.part(name)[1]
        starts = np.repeat(rows.paths.first[:-1], np.diff(rows.paths.first))
        if (rows.paths.x[:, own] != rows.paths.x[starts, own]).any() or rows.paths.change[
            :, own
        ].any():
            raise DataError(
                f"{name}= takes covariates that are fixed, and some of these change over time. "
                "Add their first values to the data, under other names."
            )
    if CURE in design.parts and rows.entry.any():
        raise DataError(
            "A model cannot have cure=, late entry and covariates that change: the chance that a "
            "late entrant is cured depends on covariates from before the entry."
        )
