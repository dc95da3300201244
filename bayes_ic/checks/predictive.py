"""Data replicated from the model, against the data that were seen.

Both checks compare a curve made from the data with its expected value under each draw of the
parameters. The discrepancy is the sum over times of their squared difference over its variance, and
p is the share of draws in which a replicate is at least as discrepant as the data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ic.arrays import Array, chunks
from bayes_ic.checks.check import Check, checked, groups_of
from bayes_ic.data import columns
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError, whole_number
from bayes_ic.inference.resampling import Seed
from bayes_ic.progress import waiting
from bayes_ic.results.derived import AlongPaths
from bayes_ic.results.result import Result
from bayes_ic.results.uncertainty import check_level

TIMES = 40
_READING = (
    " A small p means that the model rarely makes data like these. Such a p is cautious: under a "
    "true model it is seldom small."
)

#: The cumulative hazard of some rows, for each draw, at times that broadcast against them.
type Hazard = Callable[[Rows, Array], Array]


def check_predictive(
    result: Result,
    by: str | None = None,
    *,
    visits: Any = None,
    ids: Any = None,
    draws: int = 500,
    subjects: int = 5000,
    level: float = 0.95,
    random_seed: Seed = None,
) -> Check:
    """A posterior predictive check, with a ``p`` for each group and overall.

    It compares the survival of event times imputed inside the intervals with that of times
    replicated from the model. Given ``visits``, it imputes nothing: it compares the events found at
    those visits with those that replicates would have shown there. A fit stands in for a posterior
    through its normal approximation or its resamples.

    Parameters
    ----------
    by : str, optional
        As for ``check_survival``.
    visits : sequence or table, optional
        A schedule that all kept, or a table of ``id`` and ``time`` for the visits with a result.
    ids : sequence, optional
        The id of each row of the model's data. By default the model's ``id``, or else 0, 1, 2, ...
    draws : int
        The number of replicated data sets.
    subjects : int
        Larger data are checked on a random sample of this size, and the note says so.
    """
    check_level(level)
    data, rng = checked(result)._data, np.random.default_rng(random_seed)
    if ids is not None and np.ndim(visits) != 2 and not isinstance(visits, dict):
        raise ValueError("ids= links the rows to a table of visits, and there is none.")
    thetas = result._uncertainty.sample(whole_number("draws", draws, 20), rng)
    curves, rows = AlongPaths(result._layout.curves), data.standardised
    count, note = (rows.weight * data.informative).astype(np.int64), ""
    if count.sum() > whole_number("subjects", subjects, 1):
        note = f" Checked on a random {subjects:,} of the {count.sum():,} subjects."
        count = rng.multivariate_hypergeometric(count, subjects)
    gaps = None if visits is None else _gaps(data, visits, ids)

    def hazard(who: Rows, times: Array) -> Array:
        return curves.cumulative_hazard(thetas, who, times)

    sizes, scores, tables = {}, [], []
    with waiting("Replicating the data", True), np.errstate(all="ignore"):
        for name, members in groups_of(data, by).items():
            if not len(members := np.repeat(members, count[members])):
                continue
            if gaps is None:
                times, counts = _imputed(hazard, rows.take(members), len(thetas), rng)
            else:
                own = gaps.loc[members]
                steps = replace(
                    rows.take(own.index.to_numpy()),
                    left=own["left"].to_numpy(),
                    right=own["right"].to_numpy(),
                )
                times, counts = _found(hazard, steps, own["event"].to_numpy(), len(thetas), rng)
            expected, variance = counts[2:]
            scores.append(((counts[:2] - expected) ** 2 / (variance + 1)).sum(axis=-1))
            sizes[name] = len(members)
            shares = counts[:2] / len(members)
            tables.append(_bands(name, times, shares if gaps is not None else 1 - shares, level))
    if len(sizes) > 1:
        sizes["overall"] = sum(sizes.values())
        scores.append(sum(scores))
    p = [(1 + (again >= seen).sum()) / (1 + len(thetas)) for seen, again in scores]
    table = pd.DataFrame({"n": sizes.values(), "p": p}, pd.Index(sizes, name="group"))
    what, ylabel, seen = (
        ("Event times imputed inside the intervals", "Survival", "Imputed")
        if gaps is None
        else ("The events found at the visits", "Events found per subject", "Observed")
    )
    note = f"{what}, against {len(thetas):,} replicates from the model.{_READING}{note}"
    details = pd.concat(tables, ignore_index=True)
    return Check._of(table, note, details, "replicates", ylabel=ylabel, seen=seen, level=level)


def _imputed(
    hazard: Hazard, rows: Rows, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Events by each time: imputed, replicated, their mean and variance. (4, draws, times)."""
    times = np.linspace(rows.entry.min(), rows.last, TIMES + 1)
    counts = np.zeros((4, draws, len(times)))
    for part in chunks(len(rows), draws * len(times), 1 << 19):
        own = rows.take(part)
        ends = hazard(own, np.column_stack([own.entry, own.left, own.ends])[None])
        entry, low, high = np.split(ends, 3, axis=-1)
        left, right = own.left[:, None], own.right[:, None]
        total, chance = hazard(own, times[None, None]), -np.expm1(low - high)
        # An event comes when the cumulative hazard reaches an exponential level.
        share = rng.uniform(size=low.shape) * np.where(np.isinf(right), 1.0, chance)
        imputed = (times >= right) | ((times > left) & (total > low - np.log1p(-share)))
        total = np.fmax(total - entry, 0.0)
        failed = -np.expm1(-total)
        each = imputed, total > rng.exponential(size=low.shape), failed, failed * (1 - failed)
        counts += [values.sum(axis=1) for values in each]
    return times, counts


def _found(
    hazard: Hazard, gaps: Rows, event: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As ``_imputed``, for events found at visits.

    Each gap between two visits is replicated for those who were truly event-free at its start.
    That needs no visits after the event, which most studies lack.
    """
    times = np.unique(np.quantile(gaps.right, np.linspace(0, 1, TIMES), method="nearest"))
    times = np.append(gaps.left.min(), times)
    counts = np.zeros((4, draws, len(times)))
    for part in chunks(len(gaps), 2 * draws, 1 << 19):
        own = gaps.take(part)
        ends = hazard(own, np.column_stack([own.left, own.right])[None])
        chance = -np.expm1(ends[..., 0] - ends[..., 1])
        by_then = (own.right[:, None] <= times) * 1.0
        counts[0] += event[part] @ by_then
        counts[1:] += [
            values @ by_then
            for values in (rng.uniform(size=chance.shape) < chance, chance, chance * (1 - chance))
        ]
    return times, counts


def _bands(group: str, times: Array, shares: Array, level: float) -> pd.DataFrame:
    table: dict[str, Any] = {"group": group, "time": times}
    for name, own in zip(("data", "replicated"), shares, strict=True):
        found = np.quantile(own, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
        table |= dict(zip((name, f"{name}_lower", f"{name}_upper"), found, strict=True))
    return pd.DataFrame(table)


def _gaps(data: Observations, visits: Any, ids: Any) -> pd.DataFrame:
    """By kept row: the gaps between visits up to the event, and whether each held it."""
    rows, index = data.table, data.frame.index
    exact = "Check these data without visits=."
    columns.refuse(index, rows.exact, "The event was not found at a visit", exact)
    if np.ndim(visits) == 1:
        schedule = np.asarray(visits, dtype=float)
        owner, time = np.repeat(np.arange(len(rows)), len(schedule)), np.tile(schedule, len(rows))
    else:
        owner, time = _linked(data, columns.as_frame(visits, "visits"), ids)
    if not np.isfinite(time).all():
        raise DataError("Every visit needs a finite time.")
    at = [np.isclose(time, end[owner], rtol=1e-9, atol=0) for end in (rows.left, rows.right)]
    time = np.select(at, [rows.left[owner], rows.right[owner]], time)

    def anyone(flags: Array) -> Array:
        return np.bincount(owner, flags, len(rows)) > 0

    absent = (rows.left > rows.entry) & ~anyone(at[0]) | rows.bounded & ~anyone(at[1])
    remedy = "Give every visit, in the unit of the response; for a table, check ids=."
    columns.refuse(index, absent, "An end of the interval is not among the visits", remedy)
    inside = anyone((time > rows.left[owner]) & (time < rows.ends[owner]))
    remedy = "Give a table of only the visits that were attended and had a result."
    columns.refuse(index, inside, "A visit lies inside the interval", remedy)
    used = (time > rows.entry[owner]) & (time <= rows.ends[owner])
    gaps = pd.DataFrame({"row": owner[used], "right": time[used]}).drop_duplicates()
    gaps = gaps.sort_values(["row", "right"])
    whose, before = gaps["row"].to_numpy(), gaps.groupby("row")["right"].shift()
    left = np.where(before.isna(), rows.entry[whose], before)
    return gaps.assign(left=left, event=gaps["right"] == rows.right[whose]).set_index("row")


def _linked(data: Observations, visits: pd.DataFrame, ids: Any) -> tuple[Array, Array]:
    """Each visit's kept row and time. Those of subjects whom the model lacks are not needed."""
    if ids is not None and len(ids) != len(data.source):
        raise DataError(f"ids has {len(ids):,} values, for {len(data.source):,} rows of data.")
    own = data.position if data.roles.id is None else data.frame[data.roles.id]
    known = pd.Index(own if ids is None else np.asarray(ids)[data.position])
    columns.refuse(data.frame.index, known.duplicated(), "The id is repeated", "Give each row one.")
    name = data.roles.id if data.roles.id in visits.columns else "id"
    owner = known.get_indexer(pd.Index(columns.column(visits, str(name), "In visits, the check")))
    time = columns.numbers(columns.column(visits, "time", "In visits, the check"))
    return owner[owner >= 0], time[owner >= 0]
