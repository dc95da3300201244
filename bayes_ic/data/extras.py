"""The design's columns after the linear ones: of smooths, then the offset, then random slopes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, limits
from bayes_ic.data.formula.evaluation import Evaluator
from bayes_ic.data.formula.matrix import matrix_of
from bayes_ic.data.formula.special import Smooth
from bayes_ic.data.formula.terms import RandomTerm, RightSide
from bayes_ic.data.formula.tree import Node
from bayes_ic.data.smooths import SmoothColumns, crowded, curve_columns, place_knots, spline_values
from bayes_ic.errors import DataError, ExtrapolationWarning, listed, warn
from bayes_ic.records import record

INTERCEPT = "intercept"
#: In place of a column, for an effect that multiplies 1.
ONE = -1
MAX_BY_LEVELS = 20


@record("grouping", "columns", "effects", "places", "teams", "is_frailty")
@dataclass(frozen=True)
class Grouping:
    """A grouping factor, and the random effects that each of its levels has."""

    columns: tuple[str, ...]
    effects: tuple[str, ...] = ()
    #: The column of the design that each effect multiplies.
    places: tuple[int, ...] = ()
    #: Effects with the same number here are correlated.
    teams: tuple[int, ...] = ()
    #: Whether its intercept was given as ``frailty=``, and so has that name.
    is_frailty: bool = False

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def multipliers(self, x: Array) -> Array:
        """What the effects multiply: (rows, effects)."""
        return np.column_stack([np.ones(len(x)) if at == ONE else x[:, at] for at in self.places])

    def including(self, term: RandomTerm, effects: list[str], places: list[int]) -> "Grouping":
        if twice := [name for name in effects if name in self.effects]:
            raise DataError(f"{self.name!r} has the random effect {listed(twice)} twice. Keep one.")
        first = len(self.effects)
        teams = [first] * len(effects) if term.correlated else range(first, first + len(effects))
        return replace(
            self,
            effects=(*self.effects, *effects),
            places=(*self.places, *places),
            teams=(*self.teams, *teams),
        )


@record("extra_columns", "smooths", "offset", "groupings", "width")
@dataclass(frozen=True)
class Extras:
    smooths: list[SmoothColumns] = field(default_factory=list)
    #: The column that holds the sum of the offsets.
    offset: int | None = None
    groupings: list[Grouping] = field(default_factory=list)
    #: The number of columns in all.
    width: int = 0

    @classmethod
    def fit(
        cls,
        terms: RightSide,
        evaluate: Evaluator,
        linear: Array,
        levels: dict[str, list[Any]],
        stratifiers: Sequence[str],
    ) -> "Extras":
        """Learn them from the data, whose ``linear`` columns are known."""
        smooths = _smooths(terms, evaluate, linear, levels, stratifiers)
        end = smooths[-1].columns.stop if smooths else linear.shape[1]
        offset, end = (end, end + 1) if terms.offsets else (None, end)
        groupings: dict[frozenset[str], Grouping] = {}
        for term in terms.random:
            slopes = matrix_of(term.slopes, evaluate).names
            if not term.intercept and (coded := [name for name in slopes if "[T." in name]):
                raise DataError(
                    f"Without an intercept, {listed(coded)} would leave the reference level no "
                    "random effect. Write (1 + x | group), or (1 + x || group) for no correlation."
                )
            effects, places = slopes, list(range(end, end + len(slopes)))
            if term.intercept:
                effects, places = [INTERCEPT, *effects], [ONE, *places]
            new = Grouping(term.columns, is_frailty=term.is_frailty)
            known = groupings.get(frozenset(term.columns), new)
            groupings[frozenset(term.columns)] = known.including(term, effects, places)
            end += len(slopes)
        return cls(smooths, offset, list(groupings.values()), end - linear.shape[1])

    def matrix(self, terms: RightSide, evaluate: Evaluator) -> Array:
        parts = [np.empty((len(evaluate.frame), 0))]
        for own in self.smooths:
            smooth = terms.smooths[own.term]
            values = spline_values(own.knots, _numbers(smooth.covariate, evaluate)) @ own.at_knots
            parts.append(values * _members(smooth, own.level, evaluate)[:, None])
        if terms.offsets:
            parts.append(np.sum([_numbers(own, evaluate) for own in terms.offsets], 0)[:, None])
        return np.hstack(parts + [matrix_of(term.slopes, evaluate).x for term in terms.random])

    def check_range(self, terms: RightSide, evaluate: Evaluator) -> None:
        for term, knots in {own.term: own.knots for own in self.smooths}.items():
            smooth, margin = terms.smooths[term], 1e-9 * np.ptp(knots)
            values = _numbers(smooth.covariate, evaluate)
            if (beyond := (values < knots[0] - margin) | (values > knots[-1] + margin)).any():
                warn(
                    f"{smooth.covariate.text!r} is {values[beyond][0]:g}, outside the data's range "
                    f"of {knots[0]:g} to {knots[-1]:g}. There {smooth.name} goes on as a straight "
                    "line, which the data cannot check.",
                    ExtrapolationWarning,
                )


def _numbers(node: Node, evaluate: Evaluator) -> Array:
    value = evaluate(node)
    if not isinstance(value, pd.Series) or not columns.is_number(columns.plain(value)):
        raise DataError(
            f"{node.text!r} must be a number for each row, to be smoothed or to be an offset. "
            "For a category, write it alone, or as (1 | column)."
        )
    found = columns.numbers(value)
    problem = f"{node.text!r} is not finite"
    columns.refuse(value.index, ~np.isfinite(found), problem, columns.UNDEFINED)
    return found


def _members(smooth: Smooth, level: Any, evaluate: Evaluator) -> Array:
    if smooth.by is None:
        return np.ones(len(evaluate.frame), dtype=bool)
    return np.asarray(evaluate.frame[smooth.by] == level)


def _smooths(
    terms: RightSide,
    evaluate: Evaluator,
    linear: Array,
    levels: dict[str, list[Any]],
    stratifiers: Sequence[str],
) -> list[SmoothColumns]:
    """A curve leaves out its constant and its line where earlier columns already hold them."""
    assert evaluate.weight is not None
    found: list[SmoothColumns] = []
    weight, held, first = evaluate.weight, list(linear.T), linear.shape[1]
    for term, smooth in sorted(enumerate(terms.smooths), key=lambda own: own[1].by is not None):
        values = _numbers(smooth.covariate, evaluate)
        knots = place_knots(smooth, values[weight > 0])
        evaluate.doubts += crowded(smooth, values[weight > 0], weight[weight > 0])
        groups = [None] if smooth.by is None else levels[smooth.by]
        if len(groups) > MAX_BY_LEVELS:
            raise DataError(
                f"by={smooth.by!r} has {len(groups):,} values, and each would get a curve; the "
                f"limit is {MAX_BY_LEVELS}. Give a column of groups."
            )
        for at, level in enumerate(groups):
            name = smooth.name if smooth.by is None else f"{smooth.name}:{smooth.by}[{level}]"
            members = _members(smooth, level, evaluate)
            seen = members & (weight > 0)
            at_knots = curve_columns(name, knots, values[seen], weight[seen])
            has_own_level = at > 0 and smooth.by not in stratifiers
            constant = has_own_level and _is_new(1.0 * members, held)
            held += [1.0 * members] * (at > 0)
            line = _is_new(trend := members * (values - values[seen].mean()), held)
            held.append(trend)
            at_knots = at_knots[:, np.append([constant, line], np.ones(len(knots) - 2, bool))]
            found.append(SmoothColumns(name, term, level, knots, at_knots, constant, line, first))
            first += at_knots.shape[1]
            limits.check_design(len(values), first, smooth.name)
    return found


def _is_new(column: Array, held: list[Array]) -> bool:
    """Whether a column is no combination of a constant and those that are held."""
    both = np.column_stack([*held, column])
    both -= both.mean(axis=0)
    both /= np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    others, own = both[:, :-1], both[:, -1]
    return bool(np.linalg.norm(own - others @ np.linalg.lstsq(others, own, 1e-10)[0]) > 1e-7)
