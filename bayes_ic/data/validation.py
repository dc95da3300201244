"""The one validation at the entrance: a formula and a table become ``Observations``."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, limits
from bayes_ic.data.design import Design, Terms, check_rank, clean_covariate, lookalike_levels
from bayes_ic.data.formula import Response, split
from bayes_ic.data.observations import Observations, Roles
from bayes_ic.data.paths import Measurements, Paths, Pieces, link_spells, measurements
from bayes_ic.data.responses import Ends, read_ends
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError, DataWarning, choose, listed, warn
from bayes_ic.progress import waiting


@dataclass(frozen=True)
class _Kept:
    """The complete rows: their cleaned columns, their positions in the input, and their times."""

    frame: pd.DataFrame
    position: Array
    left: Array
    right: Array
    entry: Array
    weight: Array

    def take(self, index: Array) -> "_Kept":
        frame = self.frame.iloc[index]
        frame = frame.apply(columns.without_unused_levels) if len(frame.columns) else frame
        parts = self.position, self.left, self.right, self.entry, self.weight
        return _Kept(frame, *(part[index] for part in parts))

    def codes(self, name: str | None) -> Array | None:
        if name is None:
            return None
        return np.asarray(columns.categories(self.frame[name]).cat.codes, dtype=np.intp)


@waiting("Checking the data")
def observe(
    roles: Roles, data: Any, outside: Mapping[str, Any], paths: Paths | None = None
) -> Observations:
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
    terms, measured = _terms(right_side, frame, outside, paths)
    stratifiers = [roles.strata] if roles.strata is not None else []
    if roles.by_group:
        stratifiers = list(dict.fromkeys(terms.as_groups() + stratifiers))
        terms = Terms.parse("1", frame, {})
    if paths is not None and roles.id is None:
        roles = replace(roles, id=paths.id)
    labels = [*roles.groupings.items(), *(("strata", name) for name in stratifiers)]
    cleaned = {name: columns.categories(columns.column(frame, name, role)) for role, name in labels}
    if roles.id is not None:
        cleaned[roles.id] = columns.column(frame, roles.id, "id")
    static = [name for name in terms.variables if name not in measured]
    cleaned |= {
        name: clean_covariate(columns.column(frame, name, "The formula")) for name in static
    }
    kept, notes = _complete(frame, cleaned, ends, roles)

    changing = None
    if paths is not None:
        changing, more = measurements(paths, kept.frame[roles.id], measured, roles.missing)
        notes += more
    elif roles.id is not None:
        kept, changing = _linked(kept, roles, terms)
    design, kept, table = _table(terms, kept, changing, roles, stratifiers)
    for name in kept.frame.columns[kept.frame.dtypes == "category"]:
        for note in lookalike_levels(name, kept.frame[name].cat.categories.tolist()):
            warn(note, DataWarning)
            notes.append(note)
    used = [*response.columns(frame), roles.entry, roles.weights, *cleaned]
    source = frame[[name for name in dict.fromkeys(used) if name is not None]]
    if paths is not None:
        paths = paths.only(measured)
    found = Observations(
        roles,
        design,
        source,
        paths,
        kept.frame,
        table,
        kept.position,
        tuple(notes),
        tuple(stratifiers),
    )
    _check_information(found)
    return found


def _terms(
    source: str, frame: pd.DataFrame, outside: Mapping[str, Any], paths: Paths | None
) -> tuple[Terms, list[str]]:
    """The right side, and which of its columns come from the paths."""
    if paths is None:
        return Terms.parse(source, frame, outside), []
    if not isinstance(paths, Paths):
        raise DataError("paths must be bi.Paths(table, id=..., time=...).")
    offered = paths.table.columns.drop([paths.id, paths.time])
    terms = Terms.parse(source, frame.assign(**dict.fromkeys(map(str, offered), 0.0)), outside)
    if not (measured := [name for name in terms.variables if name in offered]):
        raise DataError(f"The formula uses none of the paths' columns, {listed(offered)}.")
    if both := [name for name in measured if name in frame.columns]:
        raise DataError(f"{listed(both)} is in both the data and the paths. Drop it from one.")
    return terms, measured


def _complete(
    frame: pd.DataFrame, cleaned: dict[str, pd.Series], ends: Ends, roles: Roles
) -> tuple[_Kept, list[str]]:
    (entry, entry_name), weight = _entry(frame, roles, ends), _weights(frame, roles.weights)
    both = " and ".join(repr(name) for name in dict.fromkeys(ends.names))
    gaps = {f"The response ({both})": np.isnan(ends.left) & np.isnan(ends.right)}
    gaps |= {repr(entry_name): np.isnan(entry), repr(roles.weights): np.isnan(weight)}
    gaps |= {repr(name): values.isna().to_numpy() for name, values in cleaned.items()}
    position, notes = _complete_rows(frame.index, gaps, roles.missing)
    kept = _Kept(
        pd.DataFrame(cleaned, index=frame.index),
        np.arange(len(frame)),
        ends.left,
        ends.right,
        entry,
        weight,
    )
    if len(position) < len(frame):
        kept = kept.take(position)
    left, right = _checked_ends(
        kept.frame.index, kept.left, kept.right, kept.entry, ends.names, entry_name
    )
    return replace(kept, left=left, right=right), notes


def _linked(kept: _Kept, roles: Roles, terms: Terms) -> tuple[_Kept, Measurements]:
    """Start-stop rows become one row for each subject, with a path."""
    constants: dict[str, Any] = {name: kept.codes(name) for name in roles.groupings.values()}
    constants[str(roles.weights)] = kept.weight
    covariates = kept.frame[terms.variables]
    first, last, changing = link_spells(
        kept.frame[roles.id], kept.entry, kept.left, kept.right, covariates, constants
    )
    return replace(kept.take(last), entry=kept.entry[first]), changing


def _table(
    terms: Terms, kept: _Kept, changing: Measurements | None, roles: Roles, stratifiers: list[str]
) -> tuple[Design, _Kept, Rows]:
    track, tracks = None, None
    if changing is None:
        design, x = Design.fit(terms, kept.frame, kept.weight)
    else:
        pieces = Pieces.of(changing, kept.frame)
        design, x = Design.fit(terms, pieces.values, kept.weight[pieces.whose])
        kept = replace(kept, frame=pieces.first_values.set_axis(kept.frame.index))
        tracks = pieces.tracks(x)
        x, track = tracks.x[tracks.first[:-1]], np.arange(len(kept.frame))
        if len(tracks.start) == len(track):  # nothing changes, so these are plain rows
            track, tracks = None, None
    stratum = np.zeros(len(x), dtype=np.intp)
    if stratifiers:
        stratum = kept.frame.groupby(stratifiers, observed=True).ngroup().to_numpy(dtype=np.intp)
    if roles.by_group:
        limits.check_groups(int(stratum.max()) + 1, stratifiers)
    times = {name: getattr(kept, name) for name in ("left", "right", "entry", "weight")}
    rows = Rows(
        x,
        stratum,
        kept.codes(roles.frailty),
        track,
        tracks,
        cluster=kept.codes(roles.cluster),
        **times,
    )
    return design, kept, rows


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
    rows = rows if informative.all() else rows.take(np.flatnonzero(informative))
    seen = rows.experienced()[0]
    check_rank(seen.x, found.design.names, seen.stratum)
    for role, codes in (("cluster", rows.cluster), ("frailty", rows.group)):
        if codes is not None and np.ptp(codes) == 0:
            raise DataError(f"{role}={found.roles.groupings[role]!r} has one level; it needs many.")
