"""Data replicated from the model, against the data that were seen."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ic.arrays import Array, chunks
from bayes_ic.checks.check import Check, checked, groups_of, new_check, require_intervals
from bayes_ic.data import columns
from bayes_ic.data.columns import Table
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.errors import DataError, whole_number
from bayes_ic.inference.resampling import Seed
from bayes_ic.progress import waiting
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.populations import of_population
from bayes_ic.results.result import Result, internals
from bayes_ic.results.uncertainty import check_level
from bayes_ic.results.unknown_effects import with_effects_drawn
from bayes_ic.threads import each

TIMES = 40
_READING = (
    " A small p means that the model rarely makes data like these. Such a p is cautious: under a "
    "true model it is seldom small."
)

#: The cumulative hazard of some rows, for each draw, at times that broadcast against them.
type CumulativeHazard = Callable[[Rows, Array], Array]


class _EventCounts(NamedTuple):
    """One group's events by each of the ``times``. The other arrays are (draws, times)."""

    times: Array
    seen: Array
    replicated: Array
    expected: Array
    variance: Array

    def discrepancies(self) -> Array:
        """For each draw, that of the data and that of the replicate: (2, draws)."""
        differences = np.stack([self.seen, self.replicated]) - self.expected
        return (differences**2 / (self.variance + 1)).sum(axis=-1)


@with_shared_text
def check_predictive(
    result: Result,
    by: str | None = None,
    *,
    visits: ArrayLike | Table | None = None,
    ids: ArrayLike | None = None,
    draws: int = 500,
    subjects: int = 5000,
    level: float = 0.95,
    random_seed: Seed = None,
) -> Check:
    r"""Check whether the model could have produced the data: a posterior predictive check.

    For each draw of the parameters, the events up to each of about 40 times :math:`t` are counted,
    in the data and in a replicate from the model. Each set of counts :math:`N` has the discrepancy

    .. math:: D = \sum_t \frac{\{N(t) - E(t)\}^2}{V(t) + 1},

    where :math:`E` and :math:`V` are the mean and variance of the count under that draw. If the
    replicate is at least as discrepant as the data in :math:`k` of :math:`B` draws, then
    :math:`p = (k + 1) / (B + 1)`. The data serve twice, so this p-value is conservative.

    By default the data's event times are imputed inside their intervals, which leans towards the
    model. With ``visits`` nothing is imputed: the counts are of events found at those visits. A fit
    draws its parameters from its normal approximation or its resamples, and a step curve is used as
    estimated.

    Parameters
    ----------
    $result
    $by
    visits : sequence of float or DataFrame, optional
        A schedule that every subject kept, or a table with ``id`` and ``time`` for each visit that
        had a result. Visits after the event are not needed. Not for data with exact times.
    ids : sequence, optional
        For a table of visits, the id of each row of the model's data. By default the model's ``id``
        column, or else the row's position from 0.
    draws : int, default 500
        The number of replicated data sets; at least 20.
    subjects : int, default 5000
        Larger data are checked on a random sample of this size, and the ``note`` says so.
    level : float, default 0.95
        The share of the draws that the plotted bands hold.
    $random_seed

    Returns
    -------
    Check
        A DataFrame indexed by ``group``, with the number of subjects ``n`` and ``p``. With several
        groups, a last row "overall" sums their discrepancies. Its ``plot`` draws the data's curve
        over the band of the replicates.

    References
    ----------
    Gelman, A., Meng, X.-L. and Stern, H. (1996). Posterior predictive assessment of model fitness
    via realized discrepancies. *Statistica Sinica* 6, 733-760.

    Examples
    --------
    $example_posterior
    >>> check = bi.check_predictive(post, random_seed=1)
    >>> check["n"].to_dict()
    {'treatment = RT': 46, 'treatment = RCT': 48, 'overall': 94}
    >>> bool(check.loc["overall", "p"] > 0.05)
    True
    """
    check_level(level)
    fitted = internals(checked(result))
    require_intervals(result, "The predictive check")
    data = fitted.data
    data.refuse_survey("The predictive check", "check_survival allows for it.")
    rng = np.random.default_rng(random_seed)
    if ids is not None and np.ndim(cast(Any, visits)) != 2 and not isinstance(visits, dict):
        raise ValueError("ids= links the rows to a table of visits, and there is none.")
    thetas = fitted.uncertainty.sample(whole_number("draws", draws, 20), rng)
    with_effects, thetas = with_effects_drawn(fitted.curves, thetas, rng)
    curves = of_population(with_effects)
    rows = data.standardised
    copies = np.where(data.informative, rows.weight, 0).astype(np.int64)
    sampling_note = ""
    if copies.sum() > whole_number("subjects", subjects, 1):
        sampling_note = f" Checked on a random {subjects:,} of the {copies.sum():,} subjects."
        copies = rng.multivariate_hypergeometric(copies, subjects)
    gaps = None if visits is None else _gaps(data, visits, ids)

    def hazard(who: Rows, times: Array) -> Array:
        return curves.cumulative_hazard(thetas, who, times)

    sizes = {}
    discrepancies = []
    tables = []
    with waiting("Replicating the data", True), np.errstate(all="ignore"):
        for name, members in groups_of(data, by).items():
            members = np.repeat(members, copies[members])
            if not len(members):
                continue
            if gaps is None:
                counts = _imputed(hazard, rows.take(members), len(thetas), rng)
            else:
                own = gaps.loc[members]
                steps = replace(
                    rows.take(own.index.to_numpy()),
                    left=own["left"].to_numpy(),
                    right=own["right"].to_numpy(),
                )
                counts = _found(hazard, steps, own["event"].to_numpy(), len(thetas), rng)
            sizes[name] = len(members)
            discrepancies.append(counts.discrepancies())
            shares = np.stack([counts.seen, counts.replicated]) / len(members)
            if gaps is None:  # drawn as survival
                shares = 1 - shares
            tables.append(_bands(name, counts.times, shares, level))
    if len(sizes) > 1:
        sizes["overall"] = sum(sizes.values())
        discrepancies.append(np.sum(discrepancies, axis=0))
    p = [(1 + (again >= seen).sum()) / (1 + len(thetas)) for seen, again in discrepancies]
    table = pd.DataFrame({"n": sizes.values(), "p": p}, pd.Index(sizes, name="group"))

    if gaps is None:
        what = "Event times imputed inside the intervals"
        labels = {"ylabel": "Survival", "seen": "Imputed"}
    else:
        what = "The events found at the visits"
        labels = {"ylabel": "Events found per subject", "seen": "Observed"}
    note = f"{what}, against {len(thetas):,} replicates from the model.{_READING}{sampling_note}"
    details = pd.concat(tables, ignore_index=True)
    return new_check(table, note, details, "replicates", level=level, **labels)


def _imputed(
    hazard: CumulativeHazard, rows: Rows, draws: int, rng: np.random.Generator
) -> _EventCounts:
    """Count the events, with the data's times imputed inside their intervals."""
    times = np.linspace(rows.entry.min(), rows.last, TIMES + 1)

    @np.errstate(all="ignore")
    def counts(task: tuple[slice, np.random.Generator]) -> Array:
        own, rng = rows.take(task[0]), task[1]
        ends = hazard(own, np.column_stack([own.entry, own.left, own.ends])[None])
        entry, low, high = np.split(ends, 3, axis=-1)
        left, right = own.left[:, None], own.right[:, None]
        total = hazard(own, times[None, None])
        chance = -np.expm1(low - high)
        # An event comes when the cumulative hazard reaches an exponential level.
        share = rng.uniform(size=low.shape) * np.where(np.isinf(right), 1.0, chance)
        imputed = (times >= right) | ((times > left) & (total > low - np.log1p(-share)))
        total = np.fmax(total - entry, 0.0)
        failed = -np.expm1(-total)
        replicated = total > rng.exponential(size=low.shape)
        expected = failed.sum(axis=1)
        variance = expected - np.einsum("drt,drt->dt", failed, failed)
        return np.array([imputed.sum(axis=1), replicated.sum(axis=1), expected, variance])

    parts = list(chunks(len(rows), draws * len(times), 1 << 19))
    tasks = list(zip(parts, rng.spawn(len(parts)), strict=True))
    batches = (sum(each(counts, tasks[batch])) for batch in chunks(len(tasks), size=16))
    return _EventCounts(times, *np.asarray(sum(batches)))


def _found(
    hazard: CumulativeHazard, gaps: Rows, event: Array, draws: int, rng: np.random.Generator
) -> _EventCounts:
    """Count the events that are found at visits.

    Each gap between two visits is replicated for those who were truly event-free at its start.
    That needs no visits after the event, which most studies lack.
    """
    times = np.unique(np.quantile(gaps.right, np.linspace(0, 1, TIMES), method="nearest"))
    times = np.append(gaps.left.min(), times)
    seen, replicated, expected, variance = np.zeros((4, draws, len(times)))
    for part in chunks(len(gaps), 2 * draws, 1 << 19):
        own = gaps.take(part)
        ends = hazard(own, np.column_stack([own.left, own.right])[None])
        chance = -np.expm1(ends[..., 0] - ends[..., 1])
        by_then = (own.right[:, None] <= times).astype(float)
        seen += event[part] @ by_then
        replicated += (rng.uniform(size=chance.shape) < chance) @ by_then
        expected += chance @ by_then
        variance += (chance * (1 - chance)) @ by_then
    return _EventCounts(times, seen, replicated, expected, variance)


def _bands(group: str, times: Array, shares: Array, level: float) -> pd.DataFrame:
    table: dict[str, Any] = {"group": group, "time": times}
    for name, own in zip(("data", "replicated"), shares, strict=True):
        found = np.quantile(own, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
        table |= dict(zip((name, f"{name}_lower", f"{name}_upper"), found, strict=True))
    return pd.DataFrame(table)


def _gaps(data: Observations, visits: Any, ids: Any) -> pd.DataFrame:
    """By kept row: the gaps between visits up to the event, and whether each held it."""
    rows = data.table
    index = data.frame.index
    exact = "Check these data without visits=."
    columns.refuse(index, rows.exact, "The event was not found at a visit", exact)
    if np.ndim(visits) == 1:
        schedule = np.asarray(visits, dtype=float)
        owner = np.repeat(np.arange(len(rows)), len(schedule))
        time = np.tile(schedule, len(rows))
    else:
        owner, time = _linked(data, columns.as_frame(visits, "visits"), ids)
    if not np.isfinite(time).all():
        raise DataError("Every visit needs a finite time.")
    at_left = np.isclose(time, rows.left[owner], rtol=1e-9, atol=0)
    at_right = np.isclose(time, rows.right[owner], rtol=1e-9, atol=0)
    time = np.select([at_left, at_right], [rows.left[owner], rows.right[owner]], time)

    def anyone(flags: Array) -> Array:
        return np.bincount(owner, flags, len(rows)) > 0

    absent = ((rows.left > rows.entry) & ~anyone(at_left)) | (rows.bounded & ~anyone(at_right))
    remedy = "Give every visit, in the unit of the response; for a table, check ids=."
    columns.refuse(index, absent, "An end of the interval is not among the visits", remedy)
    inside = anyone((time > rows.left[owner]) & (time < rows.ends[owner]))
    remedy = "Give a table of only the visits that were attended and had a result."
    columns.refuse(index, inside, "A visit lies inside the interval", remedy)
    used = (time > rows.entry[owner]) & (time <= rows.ends[owner])
    gaps = pd.DataFrame({"row": owner[used], "right": time[used]}).drop_duplicates()
    gaps = gaps.sort_values(["row", "right"])
    whose = gaps["row"].to_numpy()
    before = gaps.groupby("row")["right"].shift()
    left = np.where(before.isna(), rows.entry[whose], before)
    return gaps.assign(left=left, event=gaps["right"] == rows.right[whose]).set_index("row")


def _linked(data: Observations, visits: pd.DataFrame, ids: Any) -> tuple[Array, Array]:
    """Each visit's kept row and time. Those of subjects whom the model lacks are not needed."""
    if ids is not None and len(ids) != data.source.rows:
        raise DataError(f"ids has {len(ids):,} values, for {data.source.rows:,} rows of data.")
    if ids is not None:
        known = pd.Index(np.asarray(ids)[data.position])
    elif data.roles.id is not None:
        known = pd.Index(data.frame[data.roles.id])
    else:
        known = pd.Index(data.position)
    columns.refuse(data.frame.index, known.duplicated(), "The id is repeated", "Give each row one.")
    name = data.roles.id if data.roles.id in visits.columns else "id"
    owner = known.get_indexer(pd.Index(columns.column(visits, str(name), "In visits, the check")))
    time = columns.numbers(columns.column(visits, "time", "In visits, the check"))
    return owner[owner >= 0], time[owner >= 0]
