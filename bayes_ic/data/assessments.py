"""What a visit's result says of the event, and the rules that make intervals of many results."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns, marks
from bayes_ic.data.states import label_of, several
from bayes_ic.data.times import TOLERANCE
from bayes_ic.errors import DataError, DataWarning, listed, warn

_WORDS = dict.fromkeys(("positive", "pos", "+"), "1") | dict.fromkeys(("negative", "neg", "-"), "0")
_WORDS |= dict.fromkeys(("unknown", "indeterminate", "equivocal", "?"), "")
#: Beside the codes of an event, those that need no declaring: from RECIST and CDISC.
_UNKNOWN = {"ne", "not evaluable", "not evaluated", "nd", "not done", "unk"}
_NEGATIVE = {"cr", "pr", "sd", "non-cr/non-pd", "ned", "0", "no", "n", "false"}
_NEGATIVE |= {"complete response", "partial response", "stable disease"}

REASONS = (
    *("event", "death", "censored", "event after a long gap", "death after a long gap"),
    *("no assessment", "event at baseline"),
)


def positive_results(results: pd.Series) -> Array:
    """1.0, 0.0 or NaN. Labels that are not among the known words are read by their codes."""
    if columns.is_number(results):
        return columns.flags(results)
    try:
        return columns.flags(columns.text(results).replace(_WORDS))
    except DataError:
        if not marks.codes_of(results, str(results.name)):
            raise
        return columns.flags(results)


def _among(results: pd.Series, codes: Any) -> Array:
    """Whether each result is one of these, whatever its case. A label matches by its code too."""
    wanted = {label_of(own).lower() for own in several(codes)}
    labelled = marks.codes_of(results, str(results.name))
    place, distinct = pd.factorize(results)
    found = [
        label_of(own).lower() in wanted or label_of(labelled.get(own, own)).lower() in wanted
        for own in distinct
    ]
    return np.append(np.array(found, dtype=bool), False)[place]


def coded_results(results: pd.Series, positive: Any, negative: Any, unknown: Any) -> Array:
    """The same, for results whose codes the user names."""
    declared = [_among(results, own) for own in (positive, negative, unknown)]
    twice = np.sum(declared, axis=0) > 1
    columns.refuse_values(results, twice, "has a code with two meanings", "Give it one.")
    if positive is None:
        if negative is not None:
            raise ValueError("negative= goes with positive=, the codes that mean the event.")
        return positive_results(results if unknown is None else results.mask(declared[2]))
    empty = results.isna().to_numpy() | _among(results, columns.MISSING - {"none"})
    usual = [[word for word, own in _WORDS.items() if own == mark] for mark in ("", "0")]
    rules = [*declared, empty | _among(results, [*_UNKNOWN, *usual[0]])]
    found = np.select(rules, [1.0, 0.0, np.nan, np.nan], 0.0)
    others = ~np.any(rules, axis=0)
    if negative is not None:
        remedy = "Add them to positive=, negative= or unknown=."
        columns.refuse_values(results, others, "has other codes", remedy)
    elif (others := others & ~_among(results, [*_NEGATIVE, *usual[1]])).any():
        warn(
            f"{results.name!r} has the codes {listed(results[others].unique())}, which are taken "
            "as no event. Add them to positive= or unknown=, or list all such in negative=.",
            DataWarning,
        )
    if not declared[0].any():
        warn(f"{results.name!r} is never {listed(several(positive))}.", DataWarning)
    return found


@dataclass(frozen=True)
class Assessments:
    """Each visit's subject, by its number among ``ids``; its time; and 1, 0 or NaN."""

    ids: pd.Series
    subject: Array
    time: Array
    status: Array

    def named(self, subjects: Array) -> str:
        return f"{self.ids.name} {listed(self.ids[subjects], 5)}"

    def _extreme(self, which: np.ufunc, visits: Array, empty: float) -> Array:
        """Each subject's earliest or latest time among these visits; ``empty`` if it has none."""
        values = np.full(len(self.ids), empty)
        which.at(values, self.subject[visits], self.time[visits])
        return values

    def count(self, visits: Array) -> Array:
        return np.bincount(self.subject[visits], minlength=len(self.ids))

    def ends(self, reversals: str, remedy: str) -> tuple[Array, Array]:
        """The last negative result and the first positive one."""
        negative, positive = self.status == 0, self.status == 1
        left = self._extreme(np.maximum, negative, -1.0)
        right = self._extreme(np.minimum, positive, np.inf)
        if reversals == "raise" and (left >= right).any():
            raise DataError(
                f"{self.named(left >= right)} has a negative result at or after a positive one. "
                "Correct it, or choose reversals='first' (believe the positive) or 'last' (the "
                f"negative). {remedy}"
            )
        if reversals == "first":
            left = self._extreme(np.maximum, negative & (self.time < right[self.subject]), 0.0)
        else:
            right = self._extreme(np.minimum, positive & (self.time > left[self.subject]), np.inf)
        return np.maximum(left, 0.0), right

    def deaths(self, death: Array, day: float) -> Array:
        """Checked. One that is dated less than a ``day`` before a result moves up to that."""
        if (early := death < 0).any():
            raise DataError(f"{self.named(early)} dies before the origin. Correct the dates.")
        last = self._extreme(np.maximum, ~np.isnan(self.status), 0.0)
        if (later := last > death + 0.9999 * day).any():
            raise DataError(
                f"{self.named(later)} has a result after its death. Correct the dates; for "
                "someone who is alive, leave the death empty."
            )
        if (death == 0).any():
            warn(
                f"{self.named(death == 0)} dies at time 0, which no model takes. With dates, count "
                "that day by first_day=1.",
                DataWarning,
            )
        return np.asarray(np.maximum(death, last))


def derived(
    left: Array, right: Array, death: Array, start: float, max_gap: float
) -> dict[str, Any]:
    """The ends once deaths and gaps are allowed for, and the reason for each pair.

    ``death`` is inf for the living, and ``start`` is the time of the origin's own date.
    """
    found, dies = right < np.inf, (right == np.inf) & (death < np.inf)
    gap = np.minimum(right, death) - np.maximum(left, start)
    late = (found | dies) & (gap > max_gap * (1 + TOLERANCE))
    rules = {
        "event at baseline": right == start,
        "event after a long gap": found & late,
        "death after a long gap": dies & late,
        "event": found,
        "death": dies,
        "no assessment": left <= start,
    }
    reason = pd.Categorical(np.select([*rules.values()], [*rules], "censored"), REASONS)
    return {
        "left": np.where(dies & ~late, death, left),
        "right": np.where(late, np.inf, np.minimum(right, death)),
        "reason": reason.remove_unused_categories(),
    }
