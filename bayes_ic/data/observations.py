"""The one validation at the entrance: a formula and a table become ``Observations``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, limits
from bayes_ic.data.design import Design, Terms, check_rank, clean_covariate, lookalike_levels
from bayes_ic.data.formula import Response, split
from bayes_ic.data.responses import Ends, read_ends
from bayes_ic.data.rows import Rows, Subjects, collapse
from bayes_ic.errors import DataError, DataWarning, choose, listed, warn


@dataclass(frozen=True)
class Roles:
    """The formula, the columns that play a part beside it, and how to read them."""

    formula: str
    entry: str | None = None
    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    closed: str = "right"
    missing: str = "raise"
    #: Whether the right side names groups, each with a curve of its own, instead of covariates.
    by_group: bool = False

    @property
    def groupings(self) -> dict[str, str]:
        named = {"strata": self.strata, "cluster": self.cluster}
        return {role: name for role, name in named.items() if name is not None}


@dataclass(frozen=True)
class Observations:
    """Validated data, in the order of the input."""

    roles: Roles
    design: Design
    #: The input's columns that are in use, every row, as given.
    source: pd.DataFrame
    #: The cleaned covariates and groupings of the rows that are kept.
    frame: pd.DataFrame
    #: The kept rows, with covariates on the user's scale, and their positions in the input.
    table: Rows
    position: Array
    notes: tuple[str, ...]
    #: The columns whose combinations are the strata.
    stratifiers: tuple[str, ...]

    @cached_property
    def strata_table(self) -> pd.DataFrame:
        """The values of ``stratifiers`` in each stratum."""
        if not self.stratifiers:
            return pd.DataFrame(index=[0])
        first = np.unique(self.table.stratum, return_index=True)[1]
        return self.frame[list(self.stratifiers)].iloc[first].reset_index(drop=True)

    @property
    def strata(self) -> int:
        return len(self.strata_table)

    @property
    def stratum_labels(self) -> list[str]:
        """A name for each stratum; none if there is only the one."""
        rows = self.strata_table.astype(object).itertuples(index=False)
        return [", ".join(map(str, row)) for row in rows if row]

    @cached_property
    def informative(self) -> Array:
        """False for rows that say nothing: no weight, or no follow-up."""
        rows = self.table
        return (rows.weight > 0) & (np.isfinite(rows.right) | (rows.left > rows.entry))

    @cached_property
    def _collapsed(self) -> tuple[Rows, Array, Array, Array]:
        every = self.informative.all()
        rows, target = collapse(
            self.table if every else self.table.take(np.flatnonzero(self.informative))
        )
        centre = rows.weight @ rows.x / rows.count
        x = rows.x - centre
        spread = np.sqrt(np.einsum("i,ij,ij->j", rows.weight, x, x) / rows.count)
        x /= spread
        where = np.full(len(self.table), -1)
        where[self.informative] = target
        return replace(rows, x=x), where, centre, spread

    @property
    def rows(self) -> Rows:
        """What the likelihood sees: distinct informative rows, covariates standardised."""
        return self._collapsed[0]

    @property
    def centre(self) -> Array:
        return self._collapsed[2]

    @property
    def spread(self) -> Array:
        return self._collapsed[3]

    @cached_property
    def standardised(self) -> Rows:
        """The kept rows in the input's order, with the covariates of ``rows``."""
        return replace(self.table, x=(self.table.x - self.centre) / self.spread)

    @cached_property
    def expanded(self) -> Array:
        """For each subject, in input order, its kept row: a row of weight 3 appears 3 times."""
        limits.check_rows(int(self.table.count))
        return np.repeat(np.arange(len(self.table)), self.table.weight.astype(int))

    @property
    def subject_rows(self) -> Array:
        """For each subject, its place in ``rows``, or -1 if it says nothing."""
        return self._collapsed[1][self.expanded]

    @property
    def intervals(self) -> Array:
        """Each subject's (left, right)."""
        return np.column_stack([self.table.left, self.table.right])[self.expanded]

    def levels(self, role: str) -> list[Any]:
        name = self.roles.groupings.get(role)
        return [] if name is None else columns.categories(self.frame[name]).cat.categories.tolist()

    @cached_property
    def counts(self) -> dict[str, int]:
        """Subjects by kind of censoring."""
        rows = self.table
        open_left, open_right = rows.left == rows.entry, np.isinf(rows.right)
        kinds = {
            "exact": rows.exact,
            "left-censored": open_left & ~open_right,
            "interval-censored": rows.bounded & ~open_left,
            "right-censored": open_right & ~open_left,
            "without follow-up": open_left & open_right,
        }
        return {kind: int(rows.weight @ mask) for kind, mask in kinds.items()}

    def typical(self) -> pd.DataFrame:
        """The levels of the first categorical term and the strata, the rest at typical values."""
        shown = dict(list(self.design.levels.items())[:1])
        grid = self.strata_table.copy()
        if shown and not shown.keys() & set(self.stratifiers):
            grid = pd.DataFrame(shown).merge(grid, how="cross")
        weight = self.table.weight
        for name in self.design.terms.variables:
            values = self.frame[name]
            if name in grid:
                continue
            if name in self.design.levels:
                known = self.design.levels[name]
                grid[name] = known[np.bincount(columns.recode(values, known), weight).argmax()]
            else:
                grid[name] = np.quantile(values, 0.5, weights=weight, method="inverted_cdf")
        return grid

    def completed(self, values: Any, what: str) -> pd.DataFrame:
        """Fill the covariates that a table leaves out with typical values."""
        given, typical = columns.as_frame(values, what), self.typical()
        if not any(name in typical.columns for name in given.columns) or (
            isinstance(values, Mapping) and any(name not in typical.columns for name in values)
        ):
            raise DataError(
                f"{what} sets {listed(given.columns) or 'nothing'}; the model's covariates are "
                f"{listed(typical.columns) or 'none'}."
            )
        absent = typical.columns.difference(given.columns)
        return given.assign(**{name: typical[name].iloc[0] for name in absent})

    def encode(self, newdata: Any) -> tuple[pd.DataFrame, Subjects]:
        """Return the covariates of new subjects, as a table to show and as arrays."""
        frame = self.typical() if newdata is None else columns.as_frame(newdata, "newdata")
        if not len(frame):
            raise DataError("newdata has no rows.")
        shown = self.design.clean(frame)
        x = (self.design.matrix(shown) - self.centre) / self.spread
        stratum = np.zeros(len(frame), dtype=np.intp)
        if self.stratifiers:
            known = pd.MultiIndex.from_frame(self.strata_table)
            for name in self.stratifiers:
                levels = columns.categories(self.frame[name]).cat.categories.tolist()
                codes = columns.recode(columns.column(frame, name, "In newdata, the model"), levels)
                shown[name] = pd.Categorical.from_codes(codes, levels)
            stratum = known.get_indexer(pd.MultiIndex.from_frame(shown[list(self.stratifiers)]))
            remedy = f"The known groups are {listed(self.stratum_labels)}."
            columns.refuse(frame.index, stratum < 0, "The combination of levels is new", remedy)
        return shown.reset_index(drop=True), Subjects(x, stratum)


def observe(roles: Roles, data: Any, outside: Mapping[str, Any]) -> Observations:
    """Validate a table against a formula. ``outside`` holds names that the formula may call."""
    choose("closed", roles.closed, ("right", "both"))
    choose("missing", roles.missing, ("raise", "drop"))
    left_side, right_side = split(roles.formula)
    frame = columns.as_frame(data)
    if not len(frame):
        raise DataError("The data have no rows.")
    limits.check_rows(len(frame))
    response = Response.parse(left_side)
    ends = read_ends(response, frame, roles.closed)
    terms = Terms.parse(right_side, frame, outside)
    stratifiers = [roles.strata] if roles.strata is not None else []
    if roles.by_group:
        stratifiers = list(dict.fromkeys(terms.as_groups() + stratifiers))
        terms = Terms.parse("1", frame, {})
    entry, entry_name = _entry(frame, roles, ends)
    weight = _weights(frame, roles.weights)
    cleaned = {
        name: columns.categories(columns.column(frame, name, role))
        for role, name in [*roles.groupings.items(), *(("strata", name) for name in stratifiers)]
    } | {
        name: clean_covariate(columns.column(frame, name, "The formula"))
        for name in terms.variables
    }

    both = " and ".join(repr(name) for name in dict.fromkeys(ends.names))
    gaps = {f"The response ({both})": np.isnan(ends.left) & np.isnan(ends.right)}
    gaps |= {repr(entry_name): np.isnan(entry), repr(roles.weights): np.isnan(weight)}
    gaps |= {repr(name): values.isna().to_numpy() for name, values in cleaned.items()}
    position, notes = _complete_rows(frame.index, gaps, roles.missing)

    kept = pd.DataFrame(cleaned, index=frame.index)
    left, right = ends.left, ends.right
    if len(position) < len(frame):
        left, right, entry, weight = (part[position] for part in (left, right, entry, weight))
        kept = kept.iloc[position].apply(_without_unused_levels) if cleaned else kept.iloc[position]
    left, right = _checked_ends(kept.index, left, right, entry, ends.names, entry_name)
    design, x = Design.fit(terms, kept, weight)
    codes = {
        role: columns.categories(kept[name]).cat.codes.to_numpy(dtype=np.intp)
        for role, name in roles.groupings.items()
    }
    stratum = np.zeros(len(kept), dtype=np.intp)
    if stratifiers:
        stratum = kept.groupby(stratifiers, observed=True).ngroup().to_numpy(dtype=np.intp)
    if roles.by_group:
        limits.check_groups(int(stratum.max()) + 1, stratifiers)
    table = Rows(
        x, stratum, left=left, right=right, entry=entry, weight=weight, cluster=codes.get("cluster")
    )
    for name in kept.columns[kept.dtypes == "category"]:
        for note in lookalike_levels(name, kept[name].cat.categories.tolist()):
            warn(note, DataWarning)
            notes.append(note)
    used = [*response.columns(frame), roles.entry, roles.weights, *cleaned]
    source = frame[[name for name in dict.fromkeys(used) if name is not None]]
    found = Observations(
        roles, design, source, kept, table, position, tuple(notes), tuple(stratifiers)
    )
    _check_information(found)
    return found


def _without_unused_levels(values: pd.Series) -> pd.Series:
    return values.cat.remove_unused_categories() if values.dtype == "category" else values


def _entry(frame: pd.DataFrame, roles: Roles, ends: Ends) -> tuple[Array, str]:
    values = ends.entry
    if roles.entry is not None:
        if values is not None:
            raise DataError("Surv(start, stop, event) already gives the entry. Leave entry= out.")
        values = columns.column(frame, roles.entry, "entry")
    if values is None:
        return np.zeros(len(frame)), "entry"
    entry = ends.clock.times(values)
    remedy = "An entry is the time at which a subject came under observation; 0 if at the start."
    columns.refuse_values(values, (entry < 0) | np.isinf(entry), "is negative or infinite", remedy)
    return entry + 0.0, str(values.name)


def _weights(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(frame))
    values = columns.column(frame, name, "weights")
    weight = columns.numbers(values)
    bad = ~np.isnan(weight) & ((weight < 0) | (weight != np.round(weight)) | np.isinf(weight))
    remedy = (
        "Weights count identical subjects: use 0, 1, 2, ... Sampling weights are not supported."
    )
    columns.refuse_values(values, bad, "is negative or not a whole number", remedy)
    return weight + 0.0


def _complete_rows(
    index: pd.Index, gaps: dict[str, Array], missing: str
) -> tuple[Array, list[str]]:
    """Return the positions of the complete rows, and a note on those that are dropped."""
    notes = []
    incomplete = np.zeros(len(index), dtype=bool)
    for name, gap in gaps.items():
        if missing == "raise":
            remedy = "Fill them in, or pass missing='drop' to leave those rows out."
            columns.refuse(index, gap, f"{name} is missing", remedy)
        elif gap.any():
            notes.append(f"{name} is missing in {columns.where(index, gap)}: dropped.")
            incomplete |= gap
    if incomplete.all():
        raise DataError("No rows are left once those with missing values are dropped.")
    return np.flatnonzero(~incomplete), notes


def _checked_ends(
    index: pd.Index,
    left: Array,
    right: Array,
    entry: Array,
    names: tuple[str, str],
    entry_name: str,
) -> tuple[Array, Array]:
    """Close the open ends, and refuse intervals that cannot hold an event."""
    low, high, start = repr(names[0]), repr(names[1]), repr(entry_name)
    left = np.where(np.isnan(left), 0.0, left) + 0.0
    right = np.where(np.isnan(right), np.inf, right)
    from_zero = "Times count from the start of follow-up; an open left end is 0 or empty."
    columns.refuse(index, left < 0, f"{low} is negative", from_zero)
    columns.refuse(index, right < 0, f"{high} is negative", from_zero)
    columns.refuse(index, np.isinf(left), f"{low} is infinite", "Give the last event-free time.")
    swapped = "Are the columns swapped? A right-censored row has inf or nothing as its right end."
    columns.refuse(index, left > right, f"{low} exceeds {high}", swapped)
    at_zero = "Give the first time by which the event was known, with 0 as the left end."
    columns.refuse(index, right == 0, f"{high} puts the event at time 0", at_zero)
    if entry.any():
        late = "A subject must be free of the event on entry: correct or remove those rows."
        columns.refuse(index, right <= entry, f"{high} is not after {start}", late)
        early = "Set the left end to the entry time, or to 0 if the event came before any visit."
        columns.refuse(index, (left > 0) & (left < entry), f"{low} is before {start}", early)
    return np.maximum(left, entry), right


def _check_information(found: Observations) -> None:
    rows, informative = found.table, found.informative
    if not np.isfinite(rows.right[informative]).any():
        raise DataError(
            "No row has an event: every one is right-censored or has no weight, so nothing can "
            "be estimated. Check the right ends, or the coding of the event flag."
        )
    every = informative.all()
    x, stratum = (part if every else part[informative] for part in (rows.x, rows.stratum))
    check_rank(x, found.design.names, stratum)
    if rows.cluster is not None and np.ptp(rows.cluster[informative]) == 0:
        raise DataError(f"cluster={found.roles.cluster!r} has one level; it needs many.")
