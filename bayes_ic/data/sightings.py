"""What a row can say beyond its interval: a cutoff, prevalence, an origin's window, or tests.

Each function takes the kept rows, checks its own part, and returns them with that among ``more``.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array
from bayes_ic.data import columns
from bayes_ic.data.dates import Clock
from bayes_ic.data.kept import Kept
from bayes_ic.data.path_arrays import ragged
from bayes_ic.errors import DataError, listed

#: An origin's window is a point if it is narrower than this share of the time that follows.
_POINT = 1e-8


def by_result(kept: Kept) -> Kept:
    """A row of counts becomes one for its negatives and one for its positives."""
    counts = kept.more["counts"]
    used = (counts > 0) | [True, False] & (counts.sum(axis=1, keepdims=True) == 0)
    row, positive = np.nonzero(used)
    kept = kept.take(row)
    return replace(
        kept.without("counts"),
        left=np.where(positive, np.nan, kept.left),
        right=np.where(positive, kept.left, np.nan),
        weight=kept.weight * counts[row, positive],
    )


def with_tests(kept: Kept, name: str, id: str | None, weights: str | None) -> Kept:
    """A row for each subject, with its tests' times and results in order. Padding is inf."""
    time, index = np.fmax(kept.left, kept.right), kept.frame.index
    remedy = "Times count from the origin, and no test can precede it. Correct or remove them."
    columns.refuse(index, time < 0, f"{name!r} is before the origin", remedy)
    columns.refuse(index, np.isinf(time), f"{name!r} is infinite", "Give the time of the test.")
    remedy = "A subject is known to be free of the event on entry. Remove the earlier tests."
    columns.refuse(index, time < kept.entry, f"{name!r} is before the entry", remedy)
    subject = np.arange(len(time)) if id is None else pd.factorize(kept.frame[id])[0]
    if id is not None:
        held = kept.frame.assign(**{"the entry": kept.entry, str(weights): kept.weight})
        require_constant(
            held, id, "Give each subject one; or give a covariate that changes as paths=."
        )
    order = np.lexsort((time, subject))
    times = padded(subject[order], time[order], np.inf)
    results = padded(subject[order], 1.0 * ~np.isnan(kept.right[order]), 0.0)
    return kept.take(np.unique(subject, return_index=True)[1]).having(tests=times, results=results)


def padded(subject: Array, values: Array, padding: float) -> Array:
    """A row of values for each subject. They are given in order of subject."""
    count = np.bincount(subject)
    found = np.full((len(count), count.max()), padding, values.dtype)
    found[ragged(count)] = values
    return found


def require_constant(frame: pd.DataFrame, id: str, remedy: str) -> None:
    for name, varies in (frame.groupby(id, observed=True).nunique() > 1).items():
        if varies.any():
            raise DataError(
                f"{id} {listed(varies.index[varies], 5)} has more than one value of {name!r}. "
                + remedy
            )


def check_origins(ids: pd.Series, clock: Clock) -> None:
    """All of a subject's rows must be on one clock."""
    if isinstance(clock.origin, pd.Series):
        both = pd.DataFrame({ids.name: ids.array, clock.origin.name: clock.starts.array})
        require_constant(both, str(ids.name), "Give each subject one origin.")


def tests_believed(kept: Kept, id: str) -> Kept:
    """The interval from the last negative result to the first positive one."""
    times, positive = kept.more["tests"], kept.more["results"] > 0
    left = np.where(~positive & (times < np.inf), times, -1.0).max(axis=1)
    right = np.where(positive, times, np.inf).min(axis=1)
    if (reverses := left >= right).any():
        raise DataError(
            f"{id} {listed(kept.frame[id][reverses], 5)} has a negative result at or after a "
            "positive one. If the test can err, give its sensitivity= and specificity=."
        )
    return replace(
        kept.without("tests", "results"), left=np.where(left < 0, np.nan, left), right=right
    )


def tests_doubted(kept: Kept) -> Kept:
    """The tests stay. The rough interval is the one that contradicts the fewest of them."""
    times, results, each = kept.more["tests"], kept.more["results"], np.arange(len(kept.left))
    edges = np.column_stack([kept.entry, times, np.full(len(times), np.inf)])
    wrong = np.pad((2 * results - 1).cumsum(axis=1), [(0, 0), (1, 0)])
    cell = np.where(edges[:, 1:] > edges[:, :-1], wrong, np.inf).argmin(axis=1)
    return replace(kept, left=edges[each, cell], right=edges[each, cell + 1])


def check_tests(kept: Kept, rates: dict[str, Any], id: str | None) -> list[str]:
    """Refuse results that the rates cannot give, and note any that may be there twice."""
    times, results = kept.more["tests"], kept.more["results"]
    if rates["specificity"] == 1:
        at_entry = ((times == kept.entry[:, None]) & (results > 0)).any(axis=1)
        columns.refuse(
            kept.frame.index,
            at_entry & ~kept.more.get("maybe_prevalent", np.False_),
            "A subject tests positive on entry, which a specificity of 1 cannot explain,",
            "Model cases at time 0 with prevalent=True, give specificity=, or leave them out.",
        )
    if not (twice := ((times[:, 1:] == times[:, :-1]) & (times[:, 1:] < np.inf)).any(axis=1)).any():
        return []
    return [
        f"{id} {listed(kept.frame[id][twice], 5)} has several tests at one time. Each counts as an "
        "independent test, so remove any rows that are copies."
    ]


def with_prevalence(kept: Kept) -> Kept:
    """An empty left end means that nobody looked at time 0; a 0, that they found no event."""
    unseen = np.isnan(kept.left) | (kept.right == 0) | ("tests" in kept.more)
    return kept.having(maybe_prevalent=unseen & (kept.entry == 0))


def from_first_origin(kept: Kept, names: tuple[str, str]) -> Kept:
    """Times count from the start of the origin's window, before which nothing can have happened."""
    index, width = kept.frame.index, kept.more["width"]
    remedy = "Give origin=(first, last), the earliest and the latest time that it can have been."
    columns.refuse(index, (width < 0) | np.isinf(width), "The origin's window is reversed", remedy)
    remedy = (
        "All the columns must be on one clock. If a date stands for its whole day, add a day to "
        "the right end, and to the last origin."
    )
    columns.refuse(index, kept.right <= 0, f"{names[1]!r} is not after the first origin", remedy)
    return replace(kept, left=np.maximum(kept.left, 0.0), entry=np.maximum(kept.entry, 0.0))


def with_window(kept: Kept) -> Kept:
    """The rough interval holds every delay that is possible."""
    end = np.where(np.isinf(kept.right), kept.left, kept.right)
    width = np.where(kept.more["width"] < _POINT * end, 0.0, kept.more["width"])
    window = np.column_stack([width, kept.left, kept.entry])
    left, entry = (np.maximum(times - width, 0.0) for times in (kept.left, kept.entry))
    return replace(kept.without("width").having(window=window), left=left, entry=entry)


def within_cutoff(kept: Kept, name: str) -> tuple[Kept, list[str]]:
    """An interval that runs past its cutoff ends there, since its event is known to precede it."""
    index, cutoff = kept.frame.index, kept.more["cutoff"]
    columns.refuse(
        index,
        (kept.left >= cutoff) & (kept.right > cutoff),
        f"The event comes after its cutoff {name!r}",
        "Under right truncation a row is in the data only if its event came by then. Give the "
        "cutoff on the clock of the response, or remove those rows.",
    )
    if not (past := kept.right > cutoff).any():
        return kept, []
    where = columns.where(index, past)
    note = f"The interval runs past {name!r} in {where}, and is taken to end there."
    return replace(kept, right=np.minimum(kept.right, cutoff)), [note]


def counted(positive: pd.Series, trials: pd.Series) -> Array:
    """Each row's negatives and positives; NaN if either column is missing."""
    found = columns.numbers(positive), columns.numbers(trials)
    for values, own in zip((positive, trials), found, strict=True):
        bad = ~np.isnan(own) & ((own < 0) | (own != np.round(own)) | np.isinf(own))
        remedy = "With trials=, give the numbers of subjects, and not their shares."
        columns.refuse_values(values, bad, "is negative or not a whole number", remedy)
    problem = f"{positive.name!r} exceeds {trials.name!r}"
    remedy = "There cannot be more positives than were tested. Are the columns swapped?"
    columns.refuse(positive.index, found[0] > found[1], problem, remedy)
    return np.column_stack([found[1] - found[0], found[0]])
