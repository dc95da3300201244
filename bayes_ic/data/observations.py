"""Validated data, and the forms in which models and results look at them."""

import hashlib
import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.design import Coding, Design
from bayes_ic.data.extras import Grouping
from bayes_ic.data.formula.evaluation import Evaluator
from bayes_ic.data.formula.first_release import FirstReleaseEvaluator
from bayes_ic.data.formula.parsing import Names, not_storable, split
from bayes_ic.data.formula.terms import RightSide
from bayes_ic.data.responses import parse_response
from bayes_ic.data.roles import CURE, PREVALENT, Roles
from bayes_ic.data.rows import Rows, Subjects, collapse
from bayes_ic.data.sojourns import rough_rows
from bayes_ic.data.states import ENTERED, FALLIBLE, WAYS, States
from bayes_ic.errors import DataError
from bayes_ic.records import record, require


@record("source", "rows", "columns", "path_layout", "two_valued")
@dataclass(frozen=True)
class Source:
    """What is remembered of the input, beyond the rows that are kept."""

    rows: int
    #: The columns that the formula names.
    columns: list[str]
    #: The arguments of ``Paths`` after the table, if there were any paths.
    path_layout: dict[str, Any] | None
    #: The two values of each changing covariate that only ever has two.
    two_valued: dict[str, list[float]]
    #: The parts of the formula that run the user's own code, and so cannot be saved.
    foreign: tuple[str, ...] = ()


@record("standardisation", "centre", "spread")
@dataclass(frozen=True)
class Standardisation:
    """Estimates are for design columns less their ``centre``, and divided by their ``spread``."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, rows: Rows, design: Design) -> "Standardisation":
        """Of the columns after the linear ones, only the offset is changed: it is centred."""
        seen, weight = rows.experienced()
        centre = weight @ seen.x / rows.count
        spread = np.sqrt(weight @ (seen.x - centre) ** 2 / rows.count)
        place = np.arange(design.width)
        linear = place < len(design.names)
        centred = linear | (place == design.extras.offset)
        for own, columns_of_part in map(design.part, design.parts):
            linear[columns_of_part] = place[: own.width] < len(own.names)
            centred[columns_of_part] = place[: own.width] == own.extras.offset
        centred |= linear
        return cls(np.where(centred, centre, 0.0), np.where(linear, spread, 1.0))


def informative(rows: Rows) -> Array:
    """False for rows that say nothing: no weight, or no follow-up."""
    followed = np.isfinite(rows.right) | (rows.left > rows.entry) | (rows.tests is not None)
    if rows.window is not None:
        followed |= rows.window[:, 1] > rows.window[:, 2]
    if rows.maybe_prevalent is not None:
        followed |= rows.entry == 0
    if rows.seen is not None:
        followed |= (rows.ends > rows.entry) | (rows.seen[:, 0] % WAYS == FALLIBLE)
    return (rows.weight > 0) & followed


@record(
    "observations",
    *("roles", "source", "coding", "standardisation", "frame", "table", "position", "notes"),
    "stratifiers",
)
@dataclass(frozen=True)
class Observations:
    """Validated data, in the order of the input."""

    roles: Roles
    source: Source
    design: Design
    #: The cleaned covariates and groupings of the rows that are kept.
    frame: pd.DataFrame
    #: The kept rows, with covariates on the user's scale, and their positions in the input.
    table: Rows
    position: Array
    notes: tuple[str, ...]
    #: The columns whose combinations are the strata.
    stratifiers: tuple[str, ...]
    #: That of a saved result, which must not be worked out anew.
    stored_standardisation: Standardisation | None = None
    #: For one transition's view of the data, the intervals that shape its baseline.
    rough: Rows | None = None

    @property
    def coding(self) -> Coding:
        if self.source.foreign:
            raise not_storable(self.source.foreign[-1])
        return self.design.coding

    @classmethod
    def from_record(
        cls,
        roles: Roles,
        source: Source,
        coding: Coding,
        standardisation: Standardisation,
        frame: pd.DataFrame,
        **rest: Any,
    ) -> "Observations":
        """The formula is read without the caller's names, so it can run no code."""
        names = Names(source.columns, None, lenient=roles.first_release)
        left_side, right_side = split(roles.formula)
        parse_response(left_side, names)
        terms = RightSide.parse("1" if roles.by_group else right_side, names).in_roles(roles, names)
        design = coding.design(terms, FirstReleaseEvaluator if roles.first_release else Evaluator)
        frame = frame.reindex(range(len(rest["position"]))).set_axis(rest["position"])
        return cls(roles, source, design, frame, stored_standardisation=standardisation, **rest)

    def check_loaded(self) -> None:
        table, design = self.table, self.design
        require(len(self.frame) == len(table), "the table's length")
        require(table.stratum.max() < self.strata, "a row's stratum")
        scaling = self.standardisation
        widths = table.x.shape[1], len(scaling.centre), len(scaling.spread)
        require([width == design.width for width in widths], "the number of terms")
        if self.roles.first_release:  # it coded the fitted rows in their own types, not as these
            return
        again = design.coded(design.clean(self.frame[:20]))
        require(again.shape == table.x[:20].shape, "the formula")
        if self.roles.id is None:  # paths may begin before time 0
            require(np.abs(again - table.x[:20]) <= 1e-6 * scaling.spread, "the formula's coding")

    @cached_property
    def strata_table(self) -> pd.DataFrame:
        """The values of ``stratifiers`` in each stratum."""
        if not self.stratifiers:
            return pd.DataFrame(index=[0])
        first = np.unique(self.table.stratum, return_index=True)[1]
        return self.frame[list(self.stratifiers)].iloc[first].reset_index(drop=True)

    @property
    def strata(self) -> int:
        return len(self.strata_table) if self.stratifiers else 1

    @cached_property
    def stratum_labels(self) -> list[str]:
        """A name for each stratum; none if there is only the one."""
        if not self.stratifiers:
            return []
        rows = self.strata_table.astype(object).itertuples(index=False)
        return [", ".join(map(str, row)) for row in rows]

    @property
    def groupings(self) -> list[Grouping]:
        """The grouping factors of the random effects."""
        return self.design.extras.groupings

    def without_groups(self) -> "Observations":
        """The same subjects and columns, for a model with no random effects."""
        design = replace(self.design, extras=replace(self.design.extras, groupings=[]))
        roles, table = replace(self.roles, frailty=None), replace(self.table, group=None)
        return replace(self, roles=roles, design=design, table=table)

    @cached_property
    def parts(self) -> dict[str, "Observations"]:
        """The data as each of the other predictors sees them: with its columns alone."""
        found, scaling, rows = {}, self.standardisation, self.table
        for name in self.design.parts:
            design, own = self.design.part(name)
            factors = self.factors_of(design.extras.groupings)
            table = replace(
                rows,
                x=rows.x[:, own],
                stratum=rows.stratum * self.has_states,  # a share has no baseline to stratify
                group=cast(Array, rows.group)[:, factors] if factors else None,
                paths=rows.paths and rows.paths.columns(own),
            )
            found[name] = replace(
                self,
                design=design,
                table=table,
                stratifiers=self.stratifiers * self.has_states,
                stored_standardisation=Standardisation(scaling.centre[own], scaling.spread[own]),
            )
        return found

    def factors_of(self, groupings: list[Grouping]) -> list[int]:
        """Where a part's grouping factors lie among those of the data."""
        known = [set(own.columns) for own in self.groupings]
        return [known.index(set(own.columns)) for own in groupings]

    @property
    def has_states(self) -> bool:
        return self.roles.states is not None

    @property
    def states(self) -> States:
        return cast(States, self.roles.states)

    @cached_property
    def moves_seen(self) -> Array:
        """How often each label was followed, at the next visit, by one that rules it out."""
        rows, found = self.table, np.zeros((len(self.states.labels),) * 2, dtype=np.int64)
        who, at = np.nonzero(np.isfinite(cast(Array, rows.visits)[:, 1:]))
        labels = cast(Array, rows.seen) // WAYS
        np.add.at(found, (labels[who, at], labels[who, at + 1]), rows.copies[who].astype(np.int64))
        return np.where(self.states.members @ self.states.members.T, 0, found)

    @cached_property
    def rough_transitions(self) -> dict[str, Rows]:
        return rough_rows(self.states, self.rows)

    @property
    def outcomes(self) -> dict[str, str]:
        """What the study has beyond plain intervals: by the argument that belongs to each."""
        rows = self.table
        kinds = {
            CURE: ("cure fraction", CURE in self.roles.parts),
            PREVALENT: ("prevalent cases", rows.maybe_prevalent is not None),
            "right_truncation": ("right truncation", rows.cutoff is not None),
            "growth": ("uncertain origin", rows.window is not None),
            "sensitivity": ("imperfect tests", rows.tests is not None),
            "transitions": ("transitions between states", self.has_states),
        }
        return {argument: words for argument, (words, has) in kinds.items() if has}

    def refuse_states(self, what: str, remedy: str) -> None:
        if self.has_states:
            raise DataError(f"{what} is for models with one event. {remedy}")

    def refuse_outcomes(self, what: str, remedy: str, but: Collection[str] = ()) -> None:
        """For whatever takes the intervals at their word."""
        if found := [words for argument, words in self.outcomes.items() if argument not in but]:
            raise DataError(f"{what} allows for no {' or '.join(found)}. {remedy}")

    @cached_property
    def group_tables(self) -> list[pd.DataFrame]:
        """For each grouping factor, the values of its columns at each level."""
        found = []
        for at, grouping in enumerate(self.groupings):
            first = np.unique(cast(Array, self.table.group)[:, at], return_index=True)[1]
            found.append(self.frame[list(grouping.columns)].iloc[first].reset_index(drop=True))
        return found

    @cached_property
    def group_labels(self) -> list[list[Any]]:
        """For each grouping factor, its levels: a column's values, or several joined as text."""
        return [
            table.iloc[:, 0].tolist()
            if table.shape[1] == 1
            else [":".join(map(str, row)) for row in table.astype(object).itertuples(index=False)]
            for table in self.group_tables
        ]

    @cached_property
    def informative(self) -> Array:
        return informative(self.table)

    @cached_property
    def first_entries(self) -> Array:
        """For each stratum, the time from which any of its subjects is under observation."""
        found = np.full(self.strata, np.inf)
        np.minimum.at(found, self.rows.stratum, self.rows.entry)
        return np.where(np.isinf(found), self.rows.entry.min(), found)

    @cached_property
    def _collapsed(self) -> tuple[Rows, Array, Standardisation]:
        every = self.informative.all()
        rows, target = collapse(
            self.table if every else self.table.take(np.flatnonzero(self.informative))
        )
        scaling = self.stored_standardisation or Standardisation.of(rows, self.design)
        where = target
        if not every:
            where = np.full(len(self.table), -1)
            where[self.informative] = target
        return rows.rescaled(scaling.centre, scaling.spread), where, scaling

    @property
    def rows(self) -> Rows:
        """What the likelihood sees: distinct informative rows, covariates standardised."""
        return self._collapsed[0]

    @cached_property
    def shaping(self) -> Rows:
        """The rows that place a baseline's knots and start: with cure, not those on the plateau."""
        if CURE not in self.roles.parts:
            return self.rows if self.rough is None else self.rough
        rows = self.rows.rough()
        events = rows.where(np.isfinite(rows.right))[1]
        is_first = events.entry == events.entry.min()
        return replace(events, entry=np.where(is_first, self.rows.entry.min(), events.entry))

    @property
    def standardisation(self) -> Standardisation:
        return self.stored_standardisation or self._collapsed[2]

    @property
    def centre(self) -> Array:
        """That of the linear columns."""
        return self.standardisation.centre[: len(self.design.names)]

    @property
    def spread(self) -> Array:
        """That of the linear columns."""
        return self.standardisation.spread[: len(self.design.names)]

    def rescaled[S: Subjects](self, subjects: S) -> S:
        """With covariates as the curves take them."""
        return subjects.rescaled(self.standardisation.centre, self.standardisation.spread)

    @cached_property
    def standardised(self) -> Rows:
        """The kept rows in the input's order, with covariates as the curves take them."""
        return self.rescaled(self.table)

    @cached_property
    def expanded(self) -> Array:
        """For each subject, in input order, its kept row: a row of weight 3 appears 3 times."""
        return self.table.each_subject()

    @property
    def subjects(self) -> Rows:
        """A row for each subject, with covariates as the curves take them."""
        rows = self.standardised.unweighted().take(self.expanded)
        return replace(rows, weight=np.ones(len(rows)))

    @property
    def subject_rows(self) -> Array:
        """For each subject, its place in ``rows``, or -1 if it says nothing."""
        return self._collapsed[1][self.expanded]

    @property
    def intervals(self) -> Array:
        """Each subject's (left, right)."""
        return np.column_stack([self.table.left, self.table.right])[self.expanded]

    @cached_property
    def fingerprint(self) -> str:
        """Equal for data with the same subjects' intervals in the same order."""
        rows = self.table
        times = np.column_stack([rows.entry, rows.left, rows.right, *rows.sightings])
        if rows.seen is not None:  # whatever the transitions, and so the order of the labels
            label, way = np.divmod(rows.seen, WAYS)
            marks = np.array([zlib.crc32(own.encode()) for own in self.states.labels])[label]
            codes = marks + (way == ENTERED) / 2 + len(self.states.initial[:1]) / 4
            times = np.column_stack(
                [cast(Array, rows.visits), codes * np.isfinite(cast(Array, rows.visits))]
            )
        # Runs of equal rows are merged, so that counts and their expansion agree.
        times, weight = times[self.table.weight > 0], self.table.weight[self.table.weight > 0]
        first = np.flatnonzero(np.append(True, (times[1:] != times[:-1]).any(axis=1)))
        return hashlib.sha256(
            times[first].tobytes() + np.add.reduceat(weight, first).tobytes()
        ).hexdigest()

    def refuse_survey(self, what: str, remedy: str) -> None:
        """For whatever takes the subjects for a simple random sample."""
        if self.table.survey is not None:
            raise DataError(f"{what} would ignore the sampling design. {remedy}")

    def levels(self, role: str) -> list[Any]:
        name = self.roles.groupings.get(role)
        return [] if name is None else columns.categories(self.frame[name]).cat.categories.tolist()

    @cached_property
    def counts(self) -> dict[str, int]:
        """Subjects by kind of censoring."""
        rows = self.table
        if self.has_states:
            kinds = _by_last_label(rows, self.states)
        else:
            kinds = _by_ends(rows) if rows.tests is None else _by_results(rows)
        return {kind: int(rows.copies @ mask) for kind, mask in kinds.items()}


def _by_ends(rows: Rows) -> dict[str, Array]:
    left, entry = (rows.left, rows.entry) if rows.window is None else rows.window[:, 1:].T
    exact, open_left, open_right = left == rows.right, left == entry, np.isinf(rows.right)
    kinds = {
        "exact": exact & (left > 0),
        "left-censored": open_left & ~open_right & ~exact,
        "interval-censored": ~open_left & ~open_right & ~exact,
        "right-censored": open_right & ~open_left,
        "without follow-up": open_left & open_right,
    }
    return kinds if rows.maybe_prevalent is None else {"prevalent": rows.right == 0} | kinds


def _by_last_label(rows: Rows, states: States) -> dict[str, Array]:
    assert rows.visits is not None and rows.seen is not None
    later = np.isfinite(rows.visits).sum(axis=1) - 1
    last = np.where(later > 0, rows.seen[np.arange(len(rows)), later] // WAYS, -1)
    kinds = {label: last == at for at, label in enumerate(states.labels)}
    return kinds | {"without follow-up": later == 0}


def _by_results(rows: Rows) -> dict[str, Array]:
    assert rows.tests is not None and rows.results is not None
    seen = np.maximum.accumulate(rows.results, axis=1) > 0
    reverses = (seen & (rows.results == 0) & (rows.tests < np.inf)).any(axis=1)
    return {
        "never positive": ~seen[:, -1],
        "positive": seen[:, -1] & ~reverses,
        "negative after a positive": reverses,
    }
