"""Which rows are complete, and whether their times and weights are possible."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, marks, sightings
from bayes_ic.data.kept import Kept
from bayes_ic.data.responses import Ends
from bayes_ic.data.roles import PREVALENT, Roles
from bayes_ic.data.times import merged_ends, snapped
from bayes_ic.errors import DataError


@dataclass(frozen=True)
class _Gap:
    """The rows that lack one thing, and what may have caused it."""

    what: str
    rows: Array
    cause: str = ""


def screened(
    frame: pd.DataFrame, cleaned: dict[str, pd.Series], ends: Ends, roles: Roles, inside: Array
) -> tuple[Kept, list[str]]:
    """The rows that can be analysed, and notes on any that are left out.

    Only those ``inside`` the subpopulation are looked at.
    """
    (entry, entry_name), weight = _entry(frame, roles, ends), _weights(frame, roles.weights)
    more, gaps = dict(ends.more), _gaps_in_response(ends, roles)
    if roles.right_truncation is not None:
        cutoffs = _cutoffs(frame, roles.right_truncation)
        more["cutoff"] = ends.clock.times(cutoffs)
        gaps.append(_Gap(repr(cutoffs.name), np.isnan(more["cutoff"]), " For no cutoff, give inf."))
    gaps += [
        _Gap(repr(entry_name), np.isnan(entry)),
        _Gap(repr(roles.weights), np.isnan(weight)),
        *(_gap_in(frame, name, values) for name, values in cleaned.items()),
    ]
    position, notes = _complete_rows(frame.index, gaps, roles.missing, inside)
    table = pd.DataFrame(cleaned, index=frame.index)
    kept = Kept(table, np.arange(len(frame)), ends.left, ends.right, entry, weight, more)
    if len(position) < len(frame):
        kept = kept.take(position)
    if not roles.first_release:
        left, right, entry = merged_ends(kept.left, kept.right, kept.entry)
        kept = replace(kept, left=left, right=right, entry=entry)
    if ends.kind == "State":
        return kept, notes
    if "counts" in more:
        kept = sightings.by_result(kept)
    if roles.rates or ends.kind == "Tests":
        kept = sightings.with_tests(kept, ends.names[0], roles.id, roles.weights)
        if roles.rates:
            kept = sightings.tests_doubted(kept)
        else:
            kept = sightings.tests_believed(kept, str(roles.id))
    if PREVALENT in roles.parts:
        kept = sightings.with_prevalence(kept)
    if roles.rates:
        notes += sightings.check_tests(kept, roles.rates, roles.id)
    if "width" in more:
        kept = sightings.from_first_origin(kept, ends.names)
    kept = _with_closed_ends(kept, ends, entry_name)
    if roles.right_truncation is not None:
        kept = kept.having(cutoff=snapped(kept.more["cutoff"], kept.times))
        kept, shortened = sightings.within_cutoff(kept, roles.right_truncation)
        notes += shortened
    return sightings.with_window(kept) if "width" in more else kept, notes


def _cutoffs(frame: pd.DataFrame, given: str) -> pd.Series:
    """A column, or one time or date for all."""
    if given not in frame and given[:1].isdigit():
        return pd.Series(given, index=frame.index, name="right_truncation")
    return columns.column(frame, given, "right_truncation")


def _gaps_in_response(ends: Ends, roles: Roles) -> list[_Gap]:
    neither = np.isnan(ends.left) & np.isnan(ends.right)
    unplaced = ends.clock.unplaced(len(neither))
    cause = " An unknown or equivocal result counts as missing." * (ends.kind == "Tests")
    gaps = [
        _Gap(ends.clock.origin_in_words, unplaced),
        _Gap(f"The response ({ends.needs})", neither & ~unplaced, cause),
        *(_Gap(what, rows & ~unplaced) for what, rows in ends.gaps.items()),
    ]
    if "width" in ends.more:
        gaps.append(_Gap("The origin", np.isnan(ends.more["width"]) & ~unplaced))
    if not roles.first_release:
        cause = (
            " A coded missing value (such as .a), or an expression that gives no number, is not "
            "an open end; only an empty cell is."
        )
        for name, end in zip(ends.names, (ends.left, ends.right), strict=True):
            gaps.append(_Gap(repr(name), marks.is_unknown(end) & ~neither, cause))
    return gaps


def _gap_in(frame: pd.DataFrame, name: str, values: pd.Series) -> _Gap:
    cause = ""
    if pd.api.types.is_string_dtype(frame[name].dtype) and not marks.is_text(frame, name):
        cause = (
            " A file's NA is read as missing; if it is a level, keep it with "
            f"bi.read(path, as_text=[{name!r}]) or --as-text."
        )
    return _Gap(repr(name), values.isna().to_numpy(), cause)


def _entry(frame: pd.DataFrame, roles: Roles, ends: Ends) -> tuple[Array, str]:
    values = ends.entry
    if roles.entry is not None:
        if values is not None:
            raise DataError("Surv(start, stop, event) already gives the entry. Leave entry= out.")
        values = columns.column(frame, roles.entry, "entry")
    if values is None:
        return np.zeros(len(frame)), "entry"
    return ends.clock.entries(values), str(values.name)


def _weights(frame: pd.DataFrame, name: str | None) -> Array:
    if name is None:
        return np.ones(len(frame))
    values = columns.column(frame, name, "weights")
    weight = columns.numbers(values)
    bad = ~np.isnan(weight) & ((weight < 0) | (weight != np.round(weight)) | np.isinf(weight))
    remedy = (
        "Weights count identical subjects: use 0, 1, 2, ... "
        "Give survey or propensity weights as sampling_weights=."
    )
    columns.refuse_values(values, bad, "is negative or not a whole number", remedy)
    return weight + 0.0


def _complete_rows(
    index: pd.Index, gaps: list[_Gap], missing: str, inside: Array
) -> tuple[Array, list[str]]:
    """Return the positions of the complete rows, and a note on those that are dropped."""
    notes = []
    incomplete = ~inside
    for gap in gaps:
        lacking = gap.rows & inside
        if missing == "raise":
            remedy = f"{gap.cause} Fill them in, or pass missing='drop' to leave those rows out."
            columns.refuse(index, lacking, f"{gap.what} is missing", remedy.strip())
        elif lacking.any():
            where = columns.where(index, lacking)
            notes.append(f"{gap.what} is missing in {where}: dropped.{gap.cause}")
            incomplete |= lacking
    if incomplete.all():
        raise DataError("No rows are left once those with missing values are dropped.")
    return np.flatnonzero(~incomplete), notes


def _with_closed_ends(kept: Kept, ends: Ends, entry_name: str) -> Kept:
    """Close the open ends, and refuse intervals that cannot hold an event."""
    index, entry = kept.frame.index, kept.entry + 0.0
    low, high, start = repr(ends.names[0]), repr(ends.names[1]), repr(entry_name)
    left = np.where(np.isnan(kept.left), 0.0, kept.left) + 0.0
    right = np.where(np.isnan(kept.right), np.inf, kept.right)
    entered = "An entry is the time at which a subject came under observation; 0 if at the start."
    columns.refuse(
        index, (entry < 0) | np.isinf(entry), f"{start} is negative or infinite", entered
    )
    from_zero = "Times count from the start of follow-up; an open left end is 0 or empty."
    columns.refuse(index, left < 0, f"{low} is negative", from_zero)
    columns.refuse(index, right < 0, f"{high} is negative", from_zero)
    columns.refuse(index, np.isinf(left), f"{low} is infinite", "Give the last event-free time.")
    swapped = "Are the columns swapped? A right-censored row has inf or nothing as its right end."
    columns.refuse(index, left > right, f"{low} exceeds {high}", swapped)
    at_risk = ~kept.more.get("maybe_prevalent", np.zeros(len(left), dtype=bool))
    at_zero = at_risk & (right == 0)
    columns.refuse(index, at_zero, f"{high} puts the event at time 0", _advice_at_zero(ends))
    if entry.any():
        late = "A subject must be free of the event on entry: correct or remove those rows."
        columns.refuse(index, at_risk & (right <= entry), f"{high} is not after {start}", late)
        early = "Set the left end to the entry time, or to 0 if the event came before any visit."
        columns.refuse(index, (left > 0) & (left < entry), f"{low} is before {start}", early)
    return replace(kept, left=np.maximum(left, entry), right=right, entry=entry)


def _advice_at_zero(ends: Ends) -> str:
    prevalent = (
        "Those who had had it by the start are prevalent cases, who were never at risk: leave "
        "them out and report their number, or model them with prevalent=True."
    )
    if ends.clock.unit is not None:
        return (
            "If the origin's own date is day 1, as in CDISC's AVAL, add first_day=1 to the "
            f"response. {prevalent}"
        )
    return f"{prevalent} If it came just after the start, give the interval from 0 that holds it."
