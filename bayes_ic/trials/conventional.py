"""The analyses that take an interval for one time, beside the one that does not."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from bayes_ic.arrays import Array
from bayes_ic.checks.rank_sums import classical_sums, permutation_sums
from bayes_ic.data import columns
from bayes_ic.data.columns import Table
from bayes_ic.data.observations import Observations
from bayes_ic.data.rows import Rows
from bayes_ic.data.times import merged
from bayes_ic.engine.model import Model, data_of
from bayes_ic.errors import DataError, DataWarning, choose, warn
from bayes_ic.families.cox.model import CoxPH
from bayes_ic.results.at_risk import changes_over_time
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.groups import grouping
from bayes_ic.results.result import Result
from bayes_ic.trials.subgroups import MAX_LEVELS

INTERVAL, RIGHT_END, MIDPOINT = ANALYSES = "interval", "right end", "midpoint"
#: Arms' intervals differ if one's are so much wider, in logs, at this level of significance.
_WIDER, _LEVEL = 0.1, 0.001


class Conventional(pd.DataFrame):
    """The outcome of ``conventional``: a DataFrame that keeps its fits.

    Tables made from it, by selecting or rounding, are plain DataFrames.

    Attributes
    ----------
    fits : dict
        The ``Fit`` of each analysis, by its name.
    arm : str or None
        The covariate of the log-rank tests.
    """

    _metadata = ["fits", "arm"]  # noqa: RUF012 - pandas wants a list
    arm: str | None
    fits: dict[str, Result]


def as_analysed(rows: Rows, analysis: str) -> Rows:
    if analysis == INTERVAL:
        return rows
    time = rows.ends if analysis == RIGHT_END else rows.midpoints
    left, right = merged(time, np.where(rows.right < np.inf, time, np.inf))
    return replace(rows, left=left, right=right)


def logrank(rows: Rows, arm: Array, closed_left: bool = False) -> tuple[float, Array]:
    """The p-value, and the arms' excess events. Without intervals it is the classical test."""
    count = int(arm.max()) + 1
    if rows.bounded.any():
        found = permutation_sums(rows, arm, count, closed_left)
    else:
        found = classical_sums(rows, arm, count)
    statistic, df, _ = found.tested(np.eye(count))
    return float(special.chdtrc(df, statistic)), found.sums


def _logrank_p(data: Observations, arm: str | None) -> float:
    rows = data.table.where(data.informative)[1]
    if arm is None or not rows.simple or (rows.bounded.any() and rows.entry.any()):
        return np.nan
    codes = columns.categories(data.frame[arm]).cat.codes.to_numpy()[data.informative]
    return logrank(replace(rows, path=None, paths=None), codes, data.roles.closed == "both")[0]


def _check_schedules(data: Observations, arm: str) -> None:
    """Visits thin out over time, so each interval is set against the others that overlap it."""
    at, rows = data.table.where(data.table.bounded & data.informative)
    arms = columns.categories(data.frame[arm].iloc[at]).cat
    count, weight = len(arms.categories), rows.copies
    if count < 2 or weight.sum() <= count:
        return
    width, times = (
        np.log(rows.right - rows.left),
        np.quantile(rows.midpoints, np.linspace(0, 1, 41)),
    )
    holds = (rows.left[:, None] < times) & (times <= rows.right[:, None])
    usual = (weight * width) @ holds / np.maximum(weight @ holds, 1)
    excess = (holds * (width[:, None] - usual)).sum(axis=1) / np.maximum(holds.sum(axis=1), 1)
    sizes = np.bincount(arms.codes, weight)
    means = np.bincount(arms.codes, weight * excess) / sizes
    between = sizes @ (means - sizes @ means / sizes.sum()) ** 2 / (count - 1)
    within = weight @ (excess - means[arms.codes]) ** 2 / (spare := weight.sum() - count)
    if (
        np.ptp(means) > _WIDER
        and special.fdtrc(count - 1, spare, between / max(within, 1e-12)) < _LEVEL
    ):
        narrow, wide = arms.categories[[means.argmin(), means.argmax()]].tolist()
        warn(
            f"The arms' visit schedules differ: at the same times, events are placed in wider "
            f"intervals where {arm!r} is {wide!r} than where it is {narrow!r}. Right ends then "
            f"favour {wide!r}, and midpoints and log-rank tests may be biased too. Rely on the "
            "interval analysis's ratio.",
            DataWarning,
        )


@with_shared_text
def conventional(
    model: Model, arm: str | None = None, *, level: float = 0.95, **options: Any
) -> Conventional:
    """Fit a model, and beside it Cox's model to the intervals' right ends and to their midpoints.

    Those two have the model's terms, strata and weights, and Efron's rule for ties. A subject
    without an event is censored at its left end. A ``DataWarning`` says if the arms' intervals
    differ in width, since different visit schedules bias the conventional analyses.

    Parameters
    ----------
    model : Model
        Such as ``bi.CoxPH(formula, data)``, not yet fitted.
    arm : str, optional
        The covariate whose groups are tested, and whose schedules are compared. By default, the
        first category, or else the first covariate with two values.
    $level
    **options
        For the model's own ``fit``.

    Returns
    -------
    Conventional
        A DataFrame with a row for each ``analysis`` ("interval", "right end" or "midpoint") and
        ``term``: its ``effect``, the columns of ``summary``, and ``converged``. On the arm's rows,
        ``logrank_p`` is the log-rank test within the strata: Sun's for intervals, and otherwise the
        classical one. It is NaN with clusters or a sampling design, and for intervals with late
        entry. The attribute ``fits`` has the three fits.

    Examples
    --------
    >>> import bayes_ic as bi
    >>> model = bi.CoxPH("Interval(left, right) ~ treatment", bi.datasets.load("cosmesis"))
    >>> bi.conventional(model)[["analysis", "ratio", "p", "logrank_p"]].round(3)
        analysis  ratio      p  logrank_p
    0   interval  2.208  0.006      0.008
    1  right end  2.171  0.007      0.005
    2   midpoint  2.452  0.002      0.001
    """
    data = data_of(model)
    data.refuse_outcomes("A conventional analysis", "Give a model of plain intervals.")
    if kinds := data.design.terms.special_kinds:
        raise DataError(f"A conventional analysis takes no {kinds[0]}. Give a model without them.")
    if not data.design.names:
        raise DataError("This model has no coefficients. Give a regression, such as CoxPH.")
    if arm is not None:
        choose("arm", arm, data.design.terms.variables)
        if data.frame[arm].nunique() > MAX_LEVELS or changes_over_time(data, arm):
            raise DataError(f"arm must name a few fixed groups, which {arm!r} does not.")
    elif (arm := grouping(data)) is not None and changes_over_time(data, arm):
        arm = None
    if arm is not None:
        _check_schedules(data, arm)
    tested = [] if arm is None else [data.design.names[at] for at in data.design.own_columns()[arm]]
    fits, tables = {}, []
    for name in ANALYSES:
        own = replace(data, table=as_analysed(data.table, name))
        if name == INTERVAL:
            fit = model.fit(**options)
        else:
            note = f"Each event in an interval is taken to be at its {name}."
            own = replace(own, notes=(*own.notes, note))
            fit = CoxPH(model.formula, cast(Table, own), ties="efron").fit()
        fits[name], table = fit, fit.summary(level).reset_index()
        about = pd.DataFrame({"analysis": name, "term": table.pop("term"), "effect": fit.effect})
        table["logrank_p"] = np.where(about["term"].isin(tested), _logrank_p(own, arm), np.nan)
        tables.append(about.join(table).assign(converged=fit.converged))
    made = Conventional(pd.concat(tables, ignore_index=True))
    made.fits, made.arm = dict(fits), arm
    return made
